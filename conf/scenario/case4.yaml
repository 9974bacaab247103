# A large Q, and four kinds of interference in turn. The third is uniform from 0 to 10.
defaults: [fault29, _self_]
duration: 5
name: case4
process_variance: 1
sensor_faults:
  - {kind: bias, channels: ["bus22.v_*"], time: 1, duration: 0.1, value: 4}
  - {kind: burst, channels: ["bus23.v_*"], time: 2, duration: 0.2, sigma: 5}
  - {kind: bias, channels: [line22-21.i_mag], time: 3, duration: 0.3, value: 5}
  - {kind: burst, channels: [line22-21.i_mag], time: 3, duration: 0.3, sigma: 2.887, uniform: true}
  - {kind: bias, channels: [line23-22.i_mag], time: 4, duration: 0.4, value: -15}
