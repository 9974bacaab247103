"""Using only the readings that tell most: ReMeDySE, of Zhang, Welch, Bishop and Huang."""

from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace

import numpy as np

from .gaussian import Array
from .linearise import Line

_POWER_STEPS = 3  # enough, since the last frame's direction is nearly this one's


def leading_direction(cov: Array, start: Array) -> Array:
    """A few steps of the power method towards the direction of greatest uncertainty."""
    for _ in range(_POWER_STEPS):
        start = cov @ start
    return start / np.linalg.norm(start)


@dataclass
class Selector:
    """Ranks readings by (H·u)²/R along the leading direction u, which it keeps between frames.

    With an `executor`, ranking runs there, and a frame uses the latest ranking that is ready.
    """

    count: int
    direction: Array
    executor: Executor | None = None
    _ranking: Array | None = field(default=None, init=False)
    _pending: Future[Array] | None = field(default=None, init=False)

    def choose(self, cov: Array, jacobian: Array, variances: Array, present: Array) -> Array:
        """The indices of the best readings among those `present`."""
        if self.executor is None or self._ranking is None:
            self._ranking = self._rank(cov, jacobian, variances)
        elif self._pending is None or self._pending.done():
            self._ranking = self._pending.result() if self._pending else self._ranking
            self._pending = self.executor.submit(self._rank, cov, jacobian, variances)
        return self._ranking[present[self._ranking]][: self.count]

    def _rank(self, cov: Array, jacobian: Array, variances: Array) -> Array:
        self.direction = leading_direction(cov, self.direction)
        return np.argsort(-((jacobian @ self.direction) ** 2) / variances)


def only(chosen: Array, line: Line, innovation: Array) -> tuple[Line, Array]:
    """An `Adjustment`, once `chosen` is bound, that leaves just those independent readings."""
    kept = replace(line, mean=line.mean[chosen], slope=line.slope[chosen], noise=line.noise[chosen])
    return kept, innovation[chosen]
