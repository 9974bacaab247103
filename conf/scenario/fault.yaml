name: fault
duration: 20
events:
  - {kind: fault, time: 1, bus: 4, reactance: 0.05, duration: 0.0833333}  # 5 cycles
