"""Using only the measurements that tell most: ReMeDySE, of Zhang, Welch, Bishop and Huang."""

from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace

import numpy as np

from .gaussian import Array
from .linearise import Linearisation

_POWER_STEPS = 3  # enough, since the last frame's direction is nearly this one's


def leading_direction(cov: Array, start: Array) -> Array:
    """A few steps of the power method towards the direction of greatest uncertainty."""
    for _ in range(_POWER_STEPS):
        start = cov @ start
    return start / np.linalg.norm(start)


@dataclass(frozen=True)
class Ranking:
    """The measurements in order of worth along a `direction`, and the next one if it is begun."""

    direction: Array
    order: Array
    pending: "Future[Ranking] | None" = None


def rank(cov: Array, jacobian: Array, variances: Array, start: Array) -> Ranking:
    """By (H·u)²/R along the leading direction u."""
    direction = leading_direction(cov, start)
    return Ranking(direction, np.argsort(-((jacobian @ direction) ** 2) / variances))


@dataclass(frozen=True)
class Selector:
    """Picks `count` measurements a frame.

    With an `executor`, ranking runs there, and a frame uses the latest ranking that is ready.
    """

    count: int
    executor: Executor | None = None

    def choose(
        self, last: Ranking | None, cov: Array, jacobian: Array, variances: Array, present: Array
    ) -> tuple[Array, Ranking]:
        """The indices of the best among those `present`, and the ranking for the next frame."""
        if last is None or self.executor is None:
            last = rank(cov, jacobian, variances, last.direction if last else np.ones(len(cov)))
        elif last.pending is None or last.pending.done():
            last = last.pending.result() if last.pending else last
            pending = self.executor.submit(rank, cov, jacobian, variances, last.direction)
            last = replace(last, pending=pending)
        return last.order[present[last.order]][: self.count], last


def only(chosen: Array, linear: Linearisation, innovation: Array) -> tuple[Linearisation, Array]:
    """An `Adjustment`, once `chosen` is bound, that leaves just those independent measurements."""
    kept = replace(
        linear,
        mean=linear.mean[chosen],
        jacobian=linear.jacobian[chosen],
        noise=linear.noise[chosen],
    )
    return kept, innovation[chosen]
