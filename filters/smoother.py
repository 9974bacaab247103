"""Smoothers: Rauch-Tung-Striebel for any filter on any model, and its information form."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from .gaussian import Array, Gaussian, choose, symmetric
from .information import Information
from .kalman import Prediction

S = TypeVar("S")
T = TypeVar("T")
Step = tuple[Gaussian, Prediction | None]  # a frame's belief, and the prediction that it updated


def smoothed(steps: Iterable[Step], lag: int = 1000) -> Iterator[Gaussian]:
    """Each frame's belief given the frames after it as well: at least `lag` of them, or all.

    The lag bounds the memory on a long recording. A prediction that is None, or whose `cross` is
    zero, marks a fresh start, across which nothing is carried back. Means may have one more leading
    axis than their covariances, as a mean with its sensitivities has.
    """
    return _in_windows(steps, lag, _backwards)


def smoothed_information(
    steps: Iterable[tuple[Information, Information]], matrix: Array, noise_gain: Array, lag: int
) -> Iterator[Information]:
    """The same for the information filter, from each frame's result and its own evidence.

    A second filter carries the later frames' evidence backwards, so nothing need be known yet.
    """

    def backwards(window: list[tuple[Information, Information]]) -> list[Information]:
        later, results = Information.none(len(matrix)), []
        for filtered, evidence in reversed(window):
            results.append(filtered.add(later.root, later.vector))
            later = later.add(evidence.root, evidence.vector).retrodict(matrix, noise_gain)
        return results[::-1]

    return _in_windows(steps, lag, backwards)


def _in_windows(
    steps: Iterable[S], lag: int, backwards: Callable[[list[S]], list[T]]
) -> Iterator[T]:
    waiting: list[S] = []
    for step in steps:
        waiting.append(step)
        if len(waiting) == 4 * lag:
            yield from backwards(waiting)[:-lag]
            waiting = waiting[-lag:]
    yield from backwards(waiting)


def _backwards(steps: list[Step]) -> list[Gaussian]:
    beliefs = [belief for belief, _ in steps]
    for k in range(len(steps) - 2, -1, -1):
        now, later, predicted = beliefs[k], beliefs[k + 1], steps[k + 1][1]
        if predicted is not None:
            gain = np.linalg.solve(predicted.cov, predicted.cross.mT).mT
            mean = now.mean + np.matvec(gain, later.mean - predicted.mean)
            cov = now.cov + symmetric(gain @ (later.cov - predicted.cov) @ gain.mT)
            sound = np.isfinite(mean).all(axis=-1).reshape(-1, *cov.shape[:-2]).all(axis=0)
            beliefs[k] = choose(sound, Gaussian(mean, cov), now)
    return beliefs
