"""The settings of the machine filters. `conf/model/default.yaml` explains each."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Count = Annotated[int, Field(ge=0)]


class FilterSettings(BaseModel):
    """The defaults here are those of model format 1, which stores none. Never change one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # The terminal model
    quiet_step: Positive = 0.003
    unread_power_gain: Positive = 1.0
    switch_sigmas: Positive = 4.0
    input_step_sigmas: Positive = 6.0
    inertia_noise: NonNegative = 0.3
    governor_noise: NonNegative = 0.0
    droop_noise: NonNegative = 0.0
    exciter_noise: NonNegative = 0.0
    gap_noise: NonNegative = 3.0
    accelerating_frame: bool = False
    most_missed: Count = 2
    least_current_variance: Positive = 1e-08

    # Restarts
    restart_std: Positive = 0.3
    give_up_std: Positive = 100.0
    drift_sigmas: Positive = 1.5
    linear_range: Positive = 0.15

    # Screening
    gate: Positive = 6.0
    quiet_sigmas: Positive = 1e9
    activity_gate: NonNegative = 2.5
    activity_memory: Share = 0.8
    noise_in_activity: NonNegative = 3.0
    stator_chi2: Positive = 25.0
    flux_slack: NonNegative = 0.12
    lasting_low: Positive = 0.6
    lasting_high: Positive = 3.0
    dead_voltage: NonNegative = 0.02
    most_consistent_frames: Count = 600
    disturbed_activity: NonNegative = 0.005
    disturbed_consistent_frames: Count = 40
    angle_contradiction: NonNegative = 20.0
    frozen_chance: Share = 0.0
    least_found_noise: Positive = 5e-5

    # Misfit
    misfit_rate: Share = 0.0
    misfit_tolerance: Positive = 2.0
    misfit_gate: Positive = 16.0
    least_inflation: Annotated[float, Field(gt=0, le=1)] = 1.0
    lookahead: Count = 0
    misfit_alarm: Positive = 3.0
    misfit_seconds: Positive = 1.0
