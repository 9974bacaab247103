"""The settings of `oscillations`. `conf/config.yaml` explains each."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator


class OscillationOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    lowest: PositiveFloat = 0.1
    highest: PositiveFloat = 3.0
    shortest: float = Field(default=20.0, ge=10)
    confidence: float = Field(default=0.95, gt=0.5, lt=1)
    record_gain: float = Field(default=3.0, ge=1)
    record_lag: float = Field(default=15.0, ge=0, le=180)
    governor_gain: PositiveFloat = 33.0
    crossover: PositiveFloat = 3.0
    stabiliser_gain: PositiveFloat = 30.0
    # These two are accepted, and have no effect.
    contrast: float = Field(default=6.0, gt=1)
    proof: PositiveFloat = 4.0

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.lowest >= self.highest:
            raise ValueError("lowest must be below highest; swap them")
        return self
