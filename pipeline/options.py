"""The typed options that several estimators share. `conf/` holds their defaults."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from ..data.files.schema import Schema


class Training(Schema):
    transients: int = Field(ge=2)
    duration: float = Field(ge=1)
    validation_share: float = Field(gt=0, lt=1)
    inputs: list[Literal["pm", "vf"]] | None
    points: list[Annotated[int, Field(ge=2)]] = Field(min_length=1)
    least_gain: float = Field(default=0.03, ge=0)
    steps: PositiveInt
    spreads: list[Annotated[float, Field(gt=0, le=1)]] = Field(min_length=1)
    network_scenario: str | None


class PhysicsOptions(Schema):
    parameter_error: float = Field(ge=0, lt=1)


class NetworkOptions(Schema):
    false_alarm: float = Field(gt=0, lt=1)
    bad_data: Literal["remove", "correct", "keep"]
    most_rejected: PositiveInt
    most_switched: NonNegativeInt
    threshold: PositiveFloat | None
    flat_start: bool
    zero_injection: list[int] | Literal["auto"]
    load_step: PositiveFloat
    voltage_step: PositiveFloat
    fixed_variance: PositiveFloat | None
    walk: PositiveFloat
    hold: Literal["zero_order", "first_order"]
    input_sigma: PositiveFloat


class WideAreaOptions(Schema):
    process_variance: PositiveFloat
    threshold: PositiveFloat
    decay_time: PositiveFloat
    speed_noise: PositiveFloat
    readings: PositiveInt
    background: bool
