name: load_ramp
duration: 20
events:
  - {kind: load, time: 0, bus: 2, p: 0.217, duration: 1}
  - {kind: open, time: 1, line: 2-3}
  - {kind: open, time: 1, line: 2-4}
