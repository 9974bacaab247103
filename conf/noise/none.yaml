defaults:
  - pmu

sigma: 0
