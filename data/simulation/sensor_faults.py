"""Ways in which sensors go wrong, on any channels, for any stretch of a recording."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files.schema import Schema
from ..recordings.channels import ANGLES, MEASURED, split
from .sensors import Noise, random_stream

Share = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True)
class Stretch:
    """What a fault acts on: the frames, and for its channels, their noise and which are angles."""

    time: Array
    during: Array
    sigma: Array
    is_angle: Array
    rng: np.random.Generator


class _Fault(Schema):
    """`channels` are names or patterns such as `gen2.*`. No `duration` means to the end."""

    channels: list[str] = ["*"]
    time: NonNegativeFloat = 0.0
    duration: PositiveFloat | None = None

    @abstractmethod
    def spoil(self, values: Array, at: Stretch) -> Array:
        """The measurements (frames, channels) as they would be if the fault never ended."""

    def __str__(self) -> str:
        span = f" for {self.duration:g} s" if self.duration else ""
        return f"sensor fault, {self.model_dump()['kind']} on {' '.join(self.channels)}{span}"


class Bias(_Fault):
    kind: Literal["bias"]
    value: float

    def spoil(self, values: Array, at: Stretch) -> Array:
        return values + self.value


class Burst(_Fault):
    """More noise, normal or uniform, of this standard deviation."""

    kind: Literal["burst"]
    sigma: PositiveFloat
    uniform: bool = False

    def spoil(self, values: Array, at: Stretch) -> Array:
        draw = (
            at.rng.uniform(-(3**0.5), 3**0.5, values.shape)
            if self.uniform
            else at.rng.normal(size=values.shape)
        )
        return values + self.sigma * draw


class Spikes(_Fault):
    """A `share` of the measurements is off, either way, by between two multiples of the noise."""

    kind: Literal["spikes"]
    share: Share
    sigmas: tuple[PositiveFloat, PositiveFloat] = (20, 100)

    def spoil(self, values: Array, at: Stretch) -> Array:
        size = at.rng.uniform(min(self.sigmas), max(self.sigmas), values.shape) * at.rng.choice(
            [-1, 1], values.shape
        )
        return values + at.sigma * size * (at.rng.random(values.shape) < self.share)


class Frozen(_Fault):
    kind: Literal["frozen"]

    def spoil(self, values: Array, at: Stretch) -> Array:
        return values[np.argmax(at.during)] + np.zeros_like(values)


class Dropped(_Fault):
    """A `share` of the frames does not arrive."""

    kind: Literal["dropped"]
    share: Share = 1.0

    def spoil(self, values: Array, at: Stretch) -> Array:
        return np.where(at.rng.random((len(values), 1)) < self.share, np.nan, values)


class Clock(_Fault):
    """The clock is `offset` seconds slow: measurements are of a later moment, and angles turn."""

    kind: Literal["clock"]
    offset: float
    frequency: PositiveFloat = 60.0

    def spoil(self, values: Array, at: Stretch) -> Array:
        later = np.array([np.interp(at.time + self.offset, at.time, each) for each in values.T]).T
        return later + 2 * np.pi * self.frequency * self.offset * at.is_angle


SensorFault = Annotated[
    Bias | Burst | Spikes | Frozen | Dropped | Clock, Field(discriminator="kind")
]


def with_faults(
    recording: pd.DataFrame, faults: Sequence[SensorFault], noise: Noise, seed: int, name: str
) -> pd.DataFrame:
    """The recording after each fault in turn. True states are never touched."""
    recording, time = recording.copy(), recording["time"].to_numpy()
    measured = [channel for channel in recording.columns if split(channel)[1] in MEASURED]
    for number, fault in enumerate(faults):
        names = [c for c in measured if any(fnmatchcase(c, pattern) for pattern in fault.channels)]
        if not names:
            raise InputError(
                f"no channel matches {fault.channels} in a sensor fault;"
                f" name one such as {measured[0]}"
            )
        since = time - fault.time + 1e-9
        at = Stretch(
            time=time,
            during=(since >= 0) & (since < (fault.duration or np.inf)),
            sigma=np.array([noise.of(channel) for channel in names]),
            is_angle=np.array([split(channel)[1] in ANGLES for channel in names]),
            rng=random_stream(seed, f"{name}/fault {number}"),
        )
        values = recording[names].to_numpy()
        recording[names] = np.where(at.during[:, None], fault.spoil(values, at), values)
    return recording
