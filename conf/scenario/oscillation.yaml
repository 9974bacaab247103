# On a data sheet's test bench, the grid swings at 0.7 Hz.
name: oscillation
duration: 10
events:
  - {kind: oscillation, time: 1, frequency: 0.7, angle: 3, voltage: 0.01}
