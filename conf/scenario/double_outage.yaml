name: double_outage
duration: 20
events:
  - {kind: open, time: 1, line: 2-3}
  - {kind: open, time: 1, line: 2-4}
