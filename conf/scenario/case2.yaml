# A small Q, and a failed PMU.
defaults: [fault29, _self_]
duration: 5
name: case2
process_variance: 2.5e-5
sensor_faults:
  - {kind: bias, channels: ["bus22.v_*"], value: 1}
  - {kind: burst, channels: ["bus22.v_*"], sigma: 0.1}
