"""The settings of the machine filters."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Count = Annotated[int, Field(ge=0)]


class FilterSettings(BaseModel):
    """A model that was stored without a setting gets its default here, so never change one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # These are in view in `conf/model/`, which explains them.
    mean: Literal["linear", "equations"] = "linear"
    accelerating_frame: bool = False
    inertia_noise: NonNegative = 0.3
    governor_noise: NonNegative = 0.0
    droop_noise: NonNegative = 0.0
    exciter_noise: NonNegative = 0.0
    unread_power_gain: Positive = 1.0
    gate: Positive = 6.0
    quiet_sigmas: Positive = 1e9
    activity_gate: NonNegative = 2.5
    stator_chi2: Positive = 25.0
    most_consistent_frames: Count = 600
    frozen_chance: Share = 0.0
    misfit_rate: Share = 0.0
    misfit_tolerance: Positive = 2.0
    joint_gate: Positive = 1e300
    switch_seconds: NonNegative = 0.0
    misfit_error: NonNegative = 0.0
    least_inflation: Annotated[float, Field(gt=0, le=1)] = 1.0
    lookahead: Count = 0
    misfit_alarm: Positive = 3.0
    coloured_noise: bool = False
    colour_confidence: Share = 0.0
    jump_share: NonNegative = 0.6
    spike_share: NonNegative = 0.4
    unseen_speed: NonNegative = 0.006
    unseen_flux: NonNegative = 0.15
    start_bands: NonNegative = 0.0
    fading_rate: NonNegative = 1.5
    recovery_vf: NonNegative = 0.5

    # No other value of these has been seen to pay. Stored models and commands may still give one.
    gap_noise: NonNegative = 3.0  # process noise while p alone is missing, in the rotor's changes
    noise_in_activity: NonNegative = 3.0  # deviations of a channel's change that count as noise
    flux_slack: NonNegative = 0.12  # of a jump in power: what the dampers undo within the frame
    recovery_pm: NonNegative = 0.05  # as recovery_vf, for pm
    quiet_step: Positive = 0.003  # pu or rad: how far an unmeasured terminal value moves in a frame
    switch_sigmas: Positive = 4.0  # a terminal jump beyond this many deviations is a switch
    input_step_sigmas: Positive = 6.0  # the same for a step in a measured pm or vf
    most_missed: Count = 2  # frames without p or θ that a later one makes up for; more are a gap
    least_current_variance: Positive = 1e-08  # pu²: of the stator equations
    give_up_std: Positive = 100.0  # rad: with δ less certain than this, it stops estimating
    longest_fault: Positive = 0.1  # s in which a machine may stray by all that is `unseen_`
    unseen_input: NonNegative = 4.0  # for pm and vf, times their usual distances from rest
    unseen_angle: NonNegative = 0.1  # rad: for the load angle
    full_movement: Positive = 0.1  # pu of power: a terminal that moved so far may have seen a fault
    start_movement: NonNegative = 0.3  # the share of its square that shows a start to be restless
    trial_seconds: NonNegative = 0.4  # after a start, in which that is looked for
    low_voltage: NonNegative = 0.9  # pu: a start below this is in a fault
    recovery_seconds: Positive = 2.0  # in which the doubt after a widening falls to 1/e
    least_spike: NonNegative = 0.02  # pu of power that a spike in a swing must put the model off
    activity_memory: Share = 0.8  # the share of a channel's changes that is remembered a frame on
    lasting_low: Positive = 0.6  # a jump lasts if, a frame later, it is between this
    lasting_high: Positive = 3.0  # and this multiple of itself
    dead_voltage: NonNegative = 0.02  # pu: below this the PMU has failed
    disturbed_activity: NonNegative = 0.005  # pu or rad: after a larger change, perhaps garbage,
    disturbed_consistent_frames: Count = 40  # a sensor is blamed for only this many frames
    angle_contradiction: NonNegative = 20.0  # frames that each rejected θ counts for
    colour_margin: NonNegative = 0.0  # with no colour_confidence; see `channel_noise.Finding`
    least_found_noise: Positive = 5e-5  # pu or rad: the least that noise=auto finds
    misfit_gate: Positive = 16.0  # as joint_gate, but for each axis alone
    misfit_seconds: Positive = 1.0  # for which a misfit must last to be warned of

    # These do nothing. Stored models hold them.
    restart_std: Positive = 0.3
    drift_sigmas: Positive = 1.5
    linear_range: Positive = 0.15
