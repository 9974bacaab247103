"""The configuration's types. Hydra composes it from `conf/`, which also holds the defaults."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

from ..data.events import Event
from ..data.schema import Schema
from ..data.sensors import Noise, Quantity

Location = Annotated[Path, AfterValidator(Path.expanduser)]
Learned = Literal["gp_ukf", "gp_ukf_network"]
Physics = Literal["ekf", "iekf", "ukf", "information"]
EstimatorName = Literal[Learned, Physics, "no_filter"]


class Scenario(Schema):
    """A test transient. Its `noise` comes on top of the sensors'."""

    name: str
    duration: PositiveFloat
    events: list[Event]
    noise: dict[str, dict[Quantity, NonNegativeFloat]] = {}


class Case(Schema):
    name: str
    scenarios: list[str]


class Training(Schema):
    transients: int = Field(ge=2)
    duration: float = Field(ge=1)
    validation_share: float = Field(gt=0, lt=1)
    inputs: list[Literal["pm", "vf"]] | None
    points: list[Annotated[int, Field(ge=2)]] = Field(min_length=1)
    steps: PositiveInt
    spreads: list[Annotated[float, Field(gt=0, le=1)]] = Field(min_length=1)
    network_scenario: str | None


class PhysicsOptions(Schema):
    parameter_error: float = Field(ge=0, lt=1)


class Tracking(Schema):
    enabled: bool
    uri: str | None
    experiment: str = Field(min_length=1)


class Config(Schema):
    command: str
    out: Location | None
    seed: NonNegativeInt
    frame_rate: PositiveFloat

    case: Case
    case_file: Location | None
    dynamics_file: Location | None
    scenario: Scenario | None = None
    scenarios: Annotated[list[str], Field(min_length=1)] | None
    recording: Location | None
    recordings: Location | None
    model_uri: str | None

    estimator: EstimatorName | None
    estimators: Annotated[list[EstimatorName], Field(min_length=1)] | None
    noise: Noise
    training: Training
    physics: PhysicsOptions
    published: dict[str, float]

    tracking: Tracking
    cache: Location | None
    workers: PositiveInt | None
