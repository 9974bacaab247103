"""All that a machine estimator carries from one frame to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Self

from ...filters.gaussian import Array
from .channel_noise import NoiseMemory
from .frozen import Repeats
from .tracker_state import TrackerState


@dataclass(frozen=True)
class State:
    """A part that the estimator has no use for is None."""

    tracker: TrackerState
    repeats: Repeats | None = None
    sensitivity: Array | None = None
    noise: NoiseMemory | None = None

    def arrays(self) -> list[Array]:
        sensitivity = [] if self.sensitivity is None else [self.sensitivity]
        return [*self.tracker.arrays(), *(self.repeats or ()), *sensitivity, *(self.noise or ())]

    def filled(self, arrays: Sequence[Array]) -> Self:
        """A state with the same parts, from its `arrays`."""
        rest = iter(arrays)
        return type(self)(
            TrackerState.of(list(islice(rest, len(self.tracker.arrays())))),
            Repeats(*islice(rest, len(self.repeats))) if self.repeats else None,
            None if self.sensitivity is None else next(rest),
            NoiseMemory(*rest) if self.noise else None,
        )
