# A small Q, and twice the noise that the filters are told of.
defaults: [fault29, _self_]
duration: 5
name: case1
process_variance: 2.5e-5
sensor_faults:
  - {kind: burst, sigma: 0.01732}
