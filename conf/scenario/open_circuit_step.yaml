# On a data sheet's test bench, the AVR's set point rises by 2 % with the breaker open.
name: open_circuit_step
duration: 12
events:
  - {kind: rejection, time: 0}
  - {kind: set_point, time: 1.5, voltage: 0.02}
