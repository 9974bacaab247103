# On a data sheet's test bench, an under-excited unit at no power is cut off, with its AVR in manual.
name: reactive_rejection
duration: 12
events:
  - {kind: rejection, time: 1.5, q: -0.15, manual: true}
