"""The settings of validation and calibration. `conf/config.yaml` explains each."""

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt


class CalibrationOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    confidence: float = Field(default=0.97, gt=0.5, lt=1)
    parameter_tolerance: PositiveFloat = 0.12
    gain_tolerance: PositiveFloat = 0.2
    misfit_share: PositiveFloat = 0.2
    determined_share: float = Field(default=0.5, gt=0, le=1)
    error_coherence: float = Field(default=0.3, ge=0, le=1)
    rotor_zero: PositiveFloat = 0.003
    saturation_error: PositiveFloat = 0.3
    least_change: PositiveFloat = 0.003
    longest_event: float = Field(default=20.0, ge=3)
    most_events: PositiveInt = 8
    low_voltage: float = Field(default=0.8, ge=0, lt=1)
    least_swing: PositiveFloat = 0.003
    underexcited: float = -0.1
    full_load: PositiveFloat = 0.95
