# A machine estimator finds each channel's noise from the data.
defaults:
  - usual

sigma: auto
