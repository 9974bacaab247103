# On a data sheet's test bench, the grid loses 0.6 Hz in two seconds.
name: frequency_ramp
duration: 10
events:
  - {kind: source, time: 1, frequency: -0.6, duration: 2}
