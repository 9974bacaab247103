# What a data sheet's models use unless told otherwise. Chosen on the test bench's random trials.
defaults:
  - default

mean: equations
inertia_noise: 0.02  # sheet_error= stands for a wrong inertia, which should show as a misfit
governor_noise: 10  # process noise on pm, as a multiple of the speed's change
droop_noise: 1.5  # and of the speed's offset from nominal, in each √s
exciter_noise: 150  # process noise on vf, as a multiple of the d-axis flux's change
misfit_tolerance: 1.1  # the factor on the noise grows while the squared innovations exceed this
misfit_error: 0.1  # the bands allow for a sheet this far off, for each unit of misfit past the alarm
least_inflation: 0.15  # the factor's floor; below 1, a calm machine narrows its bands
lookahead: 6  # frames by which a smoother raises the factor before the filter has to
