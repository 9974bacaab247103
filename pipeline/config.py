"""The configuration's types. Hydra composes it from `conf/`, which also holds the defaults."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ..data.files.schema import Schema
from ..data.recordings.channel_map import ChannelMap, read_channel_map
from ..data.recordings.recording import Recording, load_recording, load_recordings
from ..data.simulation.events import Event
from ..data.simulation.sensor_faults import SensorFault
from ..data.simulation.sensors import Noise, Quantity
from ..models.errors import InputError

Location = Annotated[Path, AfterValidator(Path.expanduser)]
Learned = Literal["gp_ukf", "gp_ukf_network"]
Physics = Literal["ekf", "iekf", "ukf", "information"]
NetworkName = Literal["wls", "network_iekf", "tracking", "bus_dynamics", "bus_dynamics_augmented"]
WideAreaName = Literal["two_stage_kf", "two_stage_rkf", "two_stage_innova", "remedyse"]
EstimatorName = Literal[Learned, Physics, "no_filter", NetworkName, WideAreaName]


class Scenario(Schema):
    """A test transient. Its `noise` comes on top of the sensors'."""

    name: str
    duration: PositiveFloat
    events: list[Event]
    noise: dict[str, dict[Quantity, NonNegativeFloat]] = {}
    sensor_faults: list[SensorFault] = []
    process_variance: PositiveFloat | None = None  # what the two-stage filters assume here


class Case(Schema):
    name: str
    scenarios: list[str]
    order: Literal[2, 5, 6] | None = None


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


class WideAreaOptions(Schema):
    process_variance: PositiveFloat
    threshold: PositiveFloat
    decay_time: PositiveFloat
    speed_noise: PositiveFloat
    readings: PositiveInt
    background: bool


class MonteCarlo(Schema):
    seeds: PositiveInt
    passes: PositiveInt
    cases: dict[str, Annotated[int, Field(ge=200)] | None]


class StreamOptions(Schema):
    id_code: int = Field(ge=0, le=65535)
    frames: PositiveInt | None
    patience: PositiveFloat | None


class ReplayOptions(Schema):
    protocol: Literal["tcp", "udp"]
    speed: PositiveFloat
    skip: NonNegativeFloat


class Parallel(Schema):
    backend: Literal["local", "dask"]
    address: str | None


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
    skip_unknown_models: bool
    scenario: Scenario | None = None
    scenarios: Annotated[list[str], Field(min_length=1)] | None
    recording: Location | None
    recordings: Location | None
    inputs: Location | None
    channel_map: Location | None
    model_uri: str | None

    estimator: EstimatorName | None
    estimators: Annotated[list[EstimatorName], Field(min_length=1)] | None
    noise: Noise
    sensor_faults: list[SensorFault]
    pmus: list[int] | Literal["all"]
    screening: bool
    smooth: bool
    variants: list[Literal["unscreened", "smoothed"]]
    training: Training
    physics: PhysicsOptions
    network: NetworkOptions
    wide_area: WideAreaOptions
    study: Literal["bus_dynamics", "bad_data"] | None
    monte_carlo: MonteCarlo
    published: dict[str, float]

    source: str | None
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] | None
    stream: StreamOptions
    replay: ReplayOptions

    register_as: Annotated[str, Field(pattern=r"^[^/:@]+$")] | None = Field(alias="register")
    alias: Annotated[str, Field(pattern=r"^[\w-]+$")] | None
    tracking: Tracking
    cache: Location | None
    parallel: Parallel
    workers: PositiveInt | None

    def estimator_names(self, usual: Sequence[str]) -> list[str]:
        chosen = [self.estimator] if self.estimator else self.estimators
        if self.command == "estimate" and len(chosen or []) > 1:
            raise InputError("estimate runs one estimator; name it with estimator=")
        return list(dict.fromkeys(chosen or usual))

    @property
    def family(self) -> Literal["machine", "network", "wide_area"]:
        """The kind of estimator that is asked for. Each kind has its own commands."""
        names = set(self.estimator_names([]))
        if self.study or (names and names <= set(get_args(NetworkName)) and not self.model_uri):
            return "network"
        if names and names <= set(get_args(WideAreaName)) and not self.model_uri:
            return "wide_area"
        if names & {*get_args(NetworkName), *get_args(WideAreaName)}:
            raise InputError("estimators of different kinds do not mix; run each kind on its own")
        return "machine"

    @model_validator(mode="after")
    def _can_register(self) -> Self:
        if (self.alias and not self.register_as) or (
            self.register_as and not self.tracking.enabled
        ):
            raise ValueError("alias= needs register=, and register= needs tracking.enabled=true")
        return self

    def read_channel_map(self) -> ChannelMap | None:
        return read_channel_map(self.channel_map) if self.channel_map else None

    def read_recording(self) -> Recording:
        recording = load_recording(self.required("recording"), self.read_channel_map())
        self.noise.require_sites_in(recording.frames.columns, recording.source)
        return recording

    def read_recordings(self) -> dict[str, Recording]:
        return load_recordings(self.required("recordings"), self.read_channel_map())

    def required(self, key: Literal["recording", "recordings"]) -> Path:
        """A path that the command needs. One recording will do for a folder of them."""
        if path := getattr(self, key) or self.recording:
            return path
        raise InputError(
            f"{self.command} needs {key}={'FILE' if key == 'recording' else 'DIR'}; add it"
        )
