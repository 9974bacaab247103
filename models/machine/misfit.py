"""Noticing that a machine is not its model: the stator equations' innovations are too large.

The model's noise is then inflated until they are not, which widens every band. `SITE.misfit` is
the square root of that inflation, so 1 means that the machine fits.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numba.extending import register_jitable

from ...filters.gaussian import Array
from ...filters.linearise import Line

_STATOR = slice(2, 4)  # of the observation's outputs
_MOST_GROWTH, _MOST_INFLATION = 10.0, 1e8


@register_jitable
def next_inflation(inflation: Array, mean_square: Array, rate: float, tolerance: float) -> Array:
    """The inflation after a frame whose normalised innovations have this mean square."""
    growth = np.minimum(1 + rate * (mean_square / tolerance - 1), _MOST_GROWTH)
    return np.minimum(np.maximum(inflation * growth, 1.0), _MOST_INFLATION)


@dataclass
class InnovationGate:
    """An `Adjustment` that adds noise to the stator equations until they are within the gate.

    `mean_square` stays for the caller to see. An iterated filter's first innovation decides.
    """

    gate: float
    mean_square: Array = field(init=False)
    _added: Array | None = None

    def __call__(self, line: Line, innovation: Array) -> tuple[Line, Array]:
        if self._added is None:
            cov, stator = line.cov[..., _STATOR, _STATOR], innovation[..., _STATOR]
            weighted = np.linalg.solve(cov, stator[..., None])[..., 0]
            self.mean_square = np.nan_to_num(np.mean(stator * weighted, axis=-1))
            excess = np.maximum(self.mean_square / self.gate - 1, 0.0)
            self._added = np.zeros_like(line.noise)
            self._added[..., _STATOR, _STATOR] = excess[..., None, None] * cov
        return replace(line, noise=line.noise + self._added), innovation


def lasting(misfit: Array, alarm: float, frames: int) -> Array:
    """Which frames end a stretch of so many in which the misfit is nearly always above `alarm`."""
    above = np.r_[0, np.cumsum(misfit > alarm)]
    starts = np.maximum(np.arange(1, len(above)) - frames, 0)
    return above[1:] - above[starts] > 0.9 * frames
