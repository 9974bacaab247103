# The terminal model
quiet_step: 0.003  # pu or rad: how far an unmeasured terminal value may move in a frame
unread_power_gain: 5  # an unmeasured p or q may move this many times as far as the measured values
switch_sigmas: 4  # a terminal jump beyond this many deviations is a switch
input_step_sigmas: 6  # the same for a step in a measured pm or vf
inertia_noise: 0.3  # process noise on the speed, as a share of its change
governor_noise: 0  # process noise on pm, as a multiple of the speed's change
droop_noise: 0  # and of the speed's offset from nominal, in each √s
exciter_noise: 0  # process noise on vf, as a multiple of the d-axis flux's change
gap_noise: 3  # process noise in a gap, as a multiple of the rotor's change
accelerating_frame: true  # whether vd and vq allow for the rotor's acceleration within the frame
most_missed: 2  # frames without p or θ that a later one makes up for; more are a gap
least_current_variance: 1e-8  # pu²: of the stator equations

# Restarts
restart_std: 0.3  # rad: with δ less certain than this, the filter starts afresh
give_up_std: 100  # rad: with δ less certain than this, it stops estimating
drift_sigmas: 1.5  # δ and θ that share this many deviations mean that θ is unmeasured
linear_range: 0.15  # rad: an unmeasured θ that returns further off forces a restart

# Screening
gate: 6  # deviations about its prediction beyond which a measurement is questioned
quiet_sigmas: 2  # for that gate, quiet_step counts as at most this many deviations of the noise
activity_gate: 2.5  # and beyond that, this many times the channel's recent changes
activity_memory: 0.8  # the share of those changes that is remembered a frame later
noise_in_activity: 3  # deviations of a change that count as noise
stator_chi2: 25  # the χ² of the stator equations below which a jump is an event
flux_slack: 0.12  # of a jump in power: what the dampers undo within the frame
lasting_low: 0.6  # a jump lasts if, a frame later, it is between this
lasting_high: 3  # and this multiple of itself
dead_voltage: 0.02  # pu: below this the PMU has failed
most_consistent_frames: 600  # for which a lasting contradiction is blamed on the sensor
disturbed_activity: 0.005  # pu or rad: after a larger change, which may have been garbage,
disturbed_consistent_frames: 40  # it is blamed for only this many
angle_contradiction: 20  # frames that each rejected θ counts for, since δ drifts without it
frozen_chance: 1e-7  # a run of repeats less probable than this is a frozen channel; 0: none is
least_found_noise: 5e-5  # pu or rad: the least that noise=auto takes a channel to have

# Misfit, in squares of the stator equations' normalised innovations
misfit_rate: 0.1  # the weight of a frame in the factor on the model's noise; 0: no adaptation
misfit_tolerance: 2  # the factor grows while the innovations exceed this
misfit_gate: 16  # a frame beyond this counts only as much as one at it
least_inflation: 1  # the factor's floor; below 1, a calm machine narrows its bands
lookahead: 0  # frames by which a smoother raises the factor before the filter has to
misfit_alarm: 3  # a SITE.misfit above this
misfit_seconds: 1  # for this long is warned of
