"""Two ways to linearise a map: Taylor's and the unscented one.

Both work in whitened coordinates. With x = centre + root·ε and ε ~ N(0, I), they return

    y ≈ mean + jacobian·(ε, η) + N(0, noise)

where η ~ N(0, I) stands for the map's own noises and for its curvature. So nothing is ever
inverted, and each covariance downstream is a sum of squares.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .gaussian import Array, Map, diagonal

# In standard deviations: curvature is 1e-6 of its effect on the belief, rounding far less.
DIFFERENCE_STEP = 1e-3
KURTOSIS_WEIGHT = 2.0  # β of the scaled unscented transform, exact for a Gaussian


@dataclass(frozen=True)
class Linearisation:
    """A linearised map: `mean` (..., m), whitened `jacobian` (..., m, k), and the map's `noise`."""

    mean: Array
    jacobian: Array
    noise: Array
    independent: bool

    @property
    def cov(self) -> Array:
        """The covariance of the output: for an observation, that of the innovation."""
        return self.jacobian @ self.jacobian.mT + (
            diagonal(self.noise) if self.independent else self.noise
        )


Lineariser = Callable[[Map, Array, Array], Linearisation]


def taylor(model: Map, centre: Array, root: Array) -> Linearisation:
    """The Jacobian at `centre`."""
    if model.jacobian is None:
        middle, ahead, behind, noise = _probe(model, centre, root, DIFFERENCE_STEP)
        jacobian = (ahead - behind).mT / (2 * DIFFERENCE_STEP)
    else:
        centre, root = _with_noises(centre, root, model.noises)
        means, noise = model.function(centre[..., None, :])
        middle, jacobian = means[..., 0, :], model.jacobian(centre) @ root
    return Linearisation(middle, jacobian, noise, model.independent)


def unscented(model: Map, centre: Array, root: Array, spread: float = 1.0) -> Linearisation:
    """The linear regression through the 2n + 1 sigma points of the scaled unscented transform.

    `spread` is its α, in (0, 1]: the points lie α·√n standard deviations out. The usual weighted
    sums are regrouped by opposite pairs, whose differences give the jacobian and whose midpoints
    give the curvature. No weight is then negative, however small the spread.
    """
    reach = spread * np.sqrt(centre.shape[-1] + model.noises)
    middle, ahead, behind, noise = _probe(model, centre, root, reach)
    curvature = (0.5 * (ahead + behind) - middle[..., None, :]) / reach
    shift = curvature.sum(axis=-2, keepdims=True) / reach
    rows = [(ahead - behind) / (2 * reach), curvature, np.sqrt(KURTOSIS_WEIGHT - spread**2) * shift]
    return Linearisation(
        middle + shift[..., 0, :], np.concatenate(rows, -2).mT, noise, model.independent
    )


def _probe(
    model: Map, centre: Array, root: Array, reach: float
) -> tuple[Array, Array, Array, Array]:
    """The map at the centre, `reach` deviations ahead and behind on each axis, and its noise."""
    centre, root = _with_noises(centre, root, model.noises)
    n = centre.shape[-1]
    steps = reach * root.mT
    offsets = np.concatenate([np.zeros_like(steps[..., :1, :]), steps, -steps], axis=-2)
    means, noise = model.function(centre[..., None, :] + offsets)
    return means[..., 0, :], means[..., 1 : n + 1, :], means[..., n + 1 :, :], noise


def _with_noises(centre: Array, root: Array, noises: int) -> tuple[Array, Array]:
    if not noises:
        return centre, root
    n = centre.shape[-1]
    wide = np.zeros((*root.shape[:-2], n + noises, n + noises))
    wide[..., :n, :n] = root
    wide[..., n:, n:] = np.eye(noises)
    return np.concatenate([centre, np.zeros((*centre.shape[:-1], noises))], axis=-1), wide
