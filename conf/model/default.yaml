# The settings whose worth has been measured. `FilterSettings` has the others that model.NAME= takes.
mean: linear  # under the GP; or equations, which are a data sheet's
accelerating_frame: true  # whether vd and vq allow for the rotor's acceleration within the frame
inertia_noise: 0.3  # process noise on the speed, as a share of its change
unread_power_gain: 5  # an unmeasured p or q may move this many times as far as the measured values
coloured_noise: true  # whether noise is first-order in the filter, or else white and as strong at 1 Hz
colour_confidence: 0.9  # that the correlation is no larger than noise=auto takes it to be
switch_seconds: 0.005  # by which a PMU's window may misplace a change of p, for the speed's band

# Gaps and starts
unseen_speed: 0.006  # pu: the deviation by which the speed may stray in 0.1 s that nobody saw
unseen_flux: 0.15  # pu: the same for each flux
start_bands: 1  # the share of those variances that is in the bands for 0.4 s after a start
fading_rate: 1.5  # 1/s at which a belief that had to be widened forgets, for some seconds
recovery_vf: 0.5  # its process noise on vf meanwhile, in vf's usual distances from rest

# Screening
gate: 6  # deviations about its prediction beyond which a measurement is questioned
quiet_sigmas: 2  # in that gate, a calm terminal's move counts as at most this many of its noise
activity_gate: 2.5  # and beyond that, this many times the channel's recent changes
stator_chi2: 25  # the χ² of the stator equations below which a jump is an event
jump_share: 0.6  # a jump is believed if another that is believed is this share of it
spike_share: 0.4  # of the model's miss, that may be left with a hidden spike taken out; 0: none is
most_consistent_frames: 600  # for which a lasting contradiction is blamed on the sensor
frozen_chance: 1e-7  # a run of repeats less probable than this is a frozen channel; 0: none is

# Misfit
misfit_rate: 0.1  # the weight of a frame in the factor on the model's noise; 0: no adaptation
joint_gate: 10  # the stator's χ² beyond which a frame counts only as much as one at it
misfit_alarm: 3  # a SITE.misfit above this for a second is warned of
