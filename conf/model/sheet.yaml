# What a data sheet's models use unless told otherwise. Chosen on the test bench's random trials.
defaults:
  - default

inertia_noise: 0.02  # sheet_error= stands for a wrong inertia, which should show as a misfit
governor_noise: 10
droop_noise: 1.5
exciter_noise: 150
misfit_tolerance: 1.1
misfit_gate: 32
least_inflation: 0.15
lookahead: 6
