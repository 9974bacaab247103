"""How much white noise a recorded signal carries."""

import math
from collections.abc import Sequence

import numpy as np

from ....filters.compiled import equation
from ....filters.gaussian import Array, wrap

_SWING = 2 * np.pi / 60  # rad a frame: 1 Hz at 60 frames/s


def noise_level(series: Sequence[Array]) -> Array:
    """The deviation of white noise on smooth series (frames, ...), unmoved by a few jumps."""
    third = np.abs(np.concatenate([np.diff(wrap(np.diff(x, axis=0)), 2, axis=0) for x in series]))
    typical = np.ma.median(np.ma.masked_invalid(third), axis=0)
    return np.ma.filled(typical, 0.0) / (0.6745 * np.sqrt(20))


@equation
def slow_gain(correlation: float) -> float:
    """How much stronger than white noise first-order noise is, at a swing's frequency."""
    spectrum = (1 - correlation**2) / (1 - 2 * correlation * math.cos(_SWING) + correlation**2)
    return math.sqrt(spectrum)
