# A large Q, and a failed PMU.
defaults: [fault29, _self_]
duration: 5
name: case3
process_variance: 1
sensor_faults:
  - {kind: bias, channels: ["bus22.v_*"], value: 2.8}
  - {kind: burst, channels: ["bus22.v_*"], sigma: 0.1}
