sigma: usual  # what a model was trained for; auto for a data sheet's; else as pmu
quantities: {v_mag: null, v_ang: null, p: null, q: null, i_mag: null, i_ang: null, pm: null, vf: null}
channels: {}  # as in +noise.channels.gen8.v_mag=0.001
correlation: 0  # of one frame's noise with the next one's
window: 0  # seconds over which a simulated PMU averages
instrument_class: 0  # the most that a simulated voltage transformer errs; a current one, twice that
