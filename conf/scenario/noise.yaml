name: noise
duration: 20
events:
  - {kind: open, time: 1, line: 2-4}
  - {kind: open, time: 10, line: 2-3}
noise:
  gen8: {v_mag: 0.00056, v_ang: 0.00056}  # 65 dB
