# On a data sheet's test bench, the governor's set point rises by 0.05 pu.
name: governor_step
duration: 12
events:
  - {kind: set_point, time: 1.5, power: 0.05}
