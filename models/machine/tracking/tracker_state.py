"""What a tracker hands from one frame to the next."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from ....filters.compiled import record_type
from ....filters.gaussian import Array, Gaussian, diagonal
from ..layout import MEASUREMENTS, TERMINAL


class Start(IntEnum):
    """How far the last start is to be believed."""

    DOUBTED = -1  # The next frame contradicted it.
    CONFIRMED = 0
    ON_ONE_FRAME = 1


FLAGS = np.dtype((np.uint8, len(MEASUREMENTS)))  # numba has no boolean arrays in records
MEMORY = record_type(
    rejected=FLAGS,  # in the last frame
    rejected_jump=len(MEASUREMENTS),  # their jumps, and else 0
    activity=len(MEASUREMENTS),  # how much each channel has lately moved beyond its noise
    consistent_frames=(),  # that agreed with the belief, less those that kept contradicting it
    missed=(),  # frames in a row that have had no p
    angle_missed=(),  # and no θ
    start=np.dtype(int),  # a `Start`
    inflation=2,  # of the model's noise on the d and the q axis, after a misfit
    blind=(),  # frames in a row that have had neither V, p nor q
    on_trial=(),  # seconds for which a movement would still show that the start was not at rest
    first=len(TERMINAL),  # the measurements that it started from
    doubt=(),  # 1 when the belief has just been widened in full, and fading
    trend=len(MEASUREMENTS),  # each channel's last jump, unless that was noise or a switch
    reading=len(TERMINAL),  # the last frame's, with the angle on the state's own turn; or NaN
)


@dataclass(frozen=True)
class TrackerState:
    """A belief whose mean is NaN has not started. Each machine has a `MEMORY`."""

    belief: Gaussian
    memory: Array
    sensitivity: Array | None = None  # to each source of systematic error, if any is carried

    @classmethod
    def unstarted(cls, batch: tuple[int, ...], size: int, machines: tuple[int, ...]) -> Self:
        memory = np.zeros(machines, MEMORY)
        memory["inflation"], memory["reading"] = 1.0, np.nan
        return cls(
            Gaussian(np.full((*batch, size), np.nan), diagonal(np.ones((*batch, size)))), memory
        )
