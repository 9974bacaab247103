# On a data sheet's test bench, a unit at part load is cut off.
name: load_rejection
duration: 12
events:
  - {kind: rejection, time: 1.5, p: 0.15}
