name: ieee14
scenarios: [topology, parameters, load_ramp, fault]
