"""The configuration's types. Hydra composes it from `conf/`, which also holds the defaults."""

from collections.abc import Sequence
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
from ..models.errors import InputError

Location = Annotated[Path, AfterValidator(Path.expanduser)]
Learned = Literal["gp_ukf", "gp_ukf_network"]
Physics = Literal["ekf", "iekf", "ukf", "information"]
NetworkName = Literal["wls", "network_iekf", "tracking", "bus_dynamics", "bus_dynamics_augmented"]
EstimatorName = Literal[Learned, Physics, "no_filter", NetworkName]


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


class NetworkOptions(Schema):
    false_alarm: float = Field(gt=0, lt=1)
    bad_data: Literal["remove", "correct", "keep"]
    most_rejected: PositiveInt
    zero_injection: list[int] | Literal["auto"]
    load_step: PositiveFloat
    voltage_step: PositiveFloat
    fixed_variance: PositiveFloat | None
    walk: PositiveFloat
    hold: Literal["zero_order", "first_order"]
    input_sigma: PositiveFloat


class MonteCarlo(Schema):
    passes: PositiveInt
    cases: dict[str, Annotated[int, Field(ge=200)] | None]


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
    inputs: Location | None
    model_uri: str | None

    estimator: EstimatorName | None
    estimators: Annotated[list[EstimatorName], Field(min_length=1)] | None
    noise: Noise
    training: Training
    physics: PhysicsOptions
    network: NetworkOptions
    study: Literal["bus_dynamics", "bad_data"] | None
    monte_carlo: MonteCarlo
    published: dict[str, float]

    tracking: Tracking
    cache: Location | None
    workers: PositiveInt | None

    def estimator_names(self, usual: Sequence[str]) -> list[str]:
        chosen = [self.estimator] if self.estimator else self.estimators
        if self.command == "estimate" and len(chosen or []) > 1:
            raise InputError("estimate runs one estimator; name it with estimator=")
        return list(dict.fromkeys(chosen or usual))

    def required(self, key: Literal["recording", "recordings"]) -> Path:
        """A path that the command needs. One recording will do for a folder of them."""
        if path := getattr(self, key) or self.recording:
            return path
        raise InputError(
            f"{self.command} needs {key}={'FILE' if key == 'recording' else 'DIR'}; add it"
        )
