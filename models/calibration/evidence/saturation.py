"""The GP on the saturation that a machine's equations leave out, as a few basis functions.

Each axis loses a share g(|E''|, id, iq) of its subtransient flux in excitation. A share that is the
same at every load is a smaller reactance or another curve, which the parameters already allow. So
the GP is taken less its mean over the recordings, and cut to its leading eigenfunctions there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ....filters.gaussian import Array

LENGTHS = np.array([0.35, 2.0, 2.0])  # pu. Iron saturates by its flux, and little by the currents.
FUNCTIONS = 6
_POINTS = 64


@dataclass(frozen=True)
class Basis:
    """Standard normal weights on it give a GP whose kernel has a variance of 1."""

    points: Array
    weights: Array  # (points, functions), on the kernel less its mean over the points
    centre: Array

    @classmethod
    def over(cls, features: Sequence[Array]) -> Self:
        """By Nyström's method, on frames that are evenly spread over these (frames, 3)."""
        frames = np.concatenate(features)
        points = frames[np.linspace(0, len(frames) - 1, _POINTS).astype(int)]
        kernel, centring = _kernel(points, points), np.eye(_POINTS) - 1 / _POINTS
        values, vectors = np.linalg.eigh(centring @ kernel @ centring)
        weights = centring @ vectors[:, -FUNCTIONS:] / np.sqrt(values[-FUNCTIONS:].clip(1e-9))
        return cls(points, weights, kernel.mean(axis=0))

    def at(self, features: Array) -> Array:
        """(functions, frames)."""
        return ((_kernel(features, self.points) - self.centre) @ self.weights).T


def _kernel(one: Array, other: Array) -> Array:
    return np.exp(-cdist(one / LENGTHS, other / LENGTHS, "sqeuclidean") / 2)
