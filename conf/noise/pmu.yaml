defaults:
  - usual

sigma: 0.0056  # pu or rad: 45 dB
