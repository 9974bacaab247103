# The 14-bus PSS/E case that comes with ANDES, which simulates it. Needs the andes extra.
name: andes14
scenarios: [topology, load_ramp, fault]
