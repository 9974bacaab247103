"""What is taken of a machine's governor, which no PMU records.

It is a damping, and a valve of three lags before a turbine that is any sum of lags. To give the
fast part more freedom than that would let it stand in for the inertia and the q axis.
"""

from dataclasses import dataclass

import numpy as np

from ...filters.gaussian import Array

TURBINE_LAGS = (0.0, 0.8, 2.0, 5.0, 12.0)  # s
GAIN_DEVIATIONS = np.array([1.0, 8.0, 8.0, 10.0, 15.0, 15.0])  # pu: the damping's, then each lag's
_STATED_DEVIATION = 0.4


@dataclass(frozen=True)
class Valve:
    """Its lags in s, of which the second acts twice, and the deviation of their logarithms."""

    lags: tuple[float, float] = (0.12, 0.03)
    deviation: float = 1.2

    @classmethod
    def of(cls, stated: tuple[float, float] | None) -> "Valve":
        """As a governor's record gives it, or else a typical one."""
        return cls(stated, _STATED_DEVIATION) if stated else cls()

    def at(self, logarithms: Array) -> Array:
        return np.multiply(self.lags, np.exp(logarithms))
