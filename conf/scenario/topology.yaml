name: topology
duration: 20
events:
  - {kind: open, time: 1, line: 2-4}
  - {kind: open, time: 10, line: 2-3}
