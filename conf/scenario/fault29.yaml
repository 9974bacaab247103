name: fault29
duration: 10
events:
  - {kind: fault, time: 1.1, bus: 29, reactance: 0.0001, duration: 0.05}
