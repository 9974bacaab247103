"""The Rauch-Tung-Striebel smoother, for the output of any filter on any model."""

from collections.abc import Iterable, Iterator

import numpy as np

from .gaussian import Gaussian, choose, symmetric
from .kalman import Prediction

Step = tuple[Gaussian, Prediction | None]  # a frame's belief, and the prediction that it updated


def smoothed(steps: Iterable[Step], lag: int = 1000) -> Iterator[Gaussian]:
    """Each frame's belief given the frames after it as well: at least `lag` of them, or all.

    The lag bounds the memory on a long recording. A prediction that is None, or whose `cross` is
    zero, marks a fresh start, across which nothing is carried back.
    """
    waiting: list[Step] = []
    for step in steps:
        waiting.append(step)
        if len(waiting) == 4 * lag:
            yield from _backwards(waiting)[:-lag]
            waiting = waiting[-lag:]
    yield from _backwards(waiting)


def _backwards(steps: list[Step]) -> list[Gaussian]:
    beliefs = [belief for belief, _ in steps]
    for k in range(len(steps) - 2, -1, -1):
        now, later, predicted = beliefs[k], beliefs[k + 1], steps[k + 1][1]
        if predicted is not None:
            gain = np.linalg.solve(predicted.cov, predicted.cross.mT).mT
            mean = now.mean + np.matvec(gain, later.mean - predicted.mean)
            cov = now.cov + symmetric(gain @ (later.cov - predicted.cov) @ gain.mT)
            beliefs[k] = choose(np.isfinite(mean).all(axis=-1), Gaussian(mean, cov), now)
    return beliefs
