sigma: 0.0056  # pu or rad: 45 dB
quantities: {v_mag: null, v_ang: null, p: null, q: null, i_mag: null, i_ang: null, pm: null, vf: null}
channels: {}  # as in +noise.channels.gen8.v_mag=0.001
