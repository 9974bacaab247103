defaults: [fault, _self_]
name: fault_spikes
sensor_faults:
  - {kind: spikes, share: 0.01, sigmas: [20, 100]}
  - {kind: dropped, share: 0.05}
