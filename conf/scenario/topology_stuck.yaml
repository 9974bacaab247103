defaults: [topology, _self_]
name: topology_stuck
sensor_faults:
  - {kind: bias, channels: [gen2.v_mag], time: 4, duration: 2, value: 0.1}
  - {kind: frozen, channels: [gen3.p], time: 9.5, duration: 1.5}
  - {kind: burst, channels: [gen6.*], time: 13, duration: 0.5, sigma: 0.2}
  - {kind: clock, channels: [gen8.*], time: 16, duration: 0.25, offset: 0.0005}
