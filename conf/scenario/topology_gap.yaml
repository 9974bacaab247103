# The second line opens during the gap.
defaults: [topology, _self_]
name: topology_gap
sensor_faults:
  - {kind: dropped, time: 9, duration: 2}
