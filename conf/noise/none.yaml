defaults:
  - pmu

sigma: null
