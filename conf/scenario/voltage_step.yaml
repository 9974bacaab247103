# On a data sheet's test bench, the AVR's set point rises by 5 %, as in a plant's own test.
name: voltage_step
duration: 10
events:
  - {kind: set_point, time: 1, voltage: 0.05}
