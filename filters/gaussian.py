"""Gaussian beliefs, the maps that act on them, and the array algebra both need.

Every array may carry leading batch axes, written `...` in the shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

Array = NDArray[Any]


@dataclass(frozen=True)
class Gaussian:
    """A belief about a state: `mean` (..., n) and `cov` (..., n, n)."""

    mean: Array
    cov: Array

    @property
    def std(self) -> Array:
        return np.sqrt(self.cov.diagonal(0, -2, -1))


@dataclass(frozen=True)
class Map:
    """One half of a model: a transition or an observation, as a conditional Gaussian.

    Attributes:
        function: takes points (..., s, n + noises) and returns their means (..., s, m) and the
            covariance (..., m, m) of the additive noise at the first point, the centre.
        noises: how many standard normal variables follow the state in each point. They carry
            noise that does not simply add to the output, such as that on a measured input.
        angles: which of the m outputs are compared with measurements modulo 2π.
        independent: whether the noise is given as variances (..., m) alone. Many such
            measurements cost far less than a full covariance does.
        jacobian: takes the centre (..., n + noises) and returns the derivative of the mean,
            (..., m, n + noises). Without it, Taylor linearisation takes central differences.
    """

    function: Callable[[Array], tuple[Array, Array]]
    noises: int = 0
    angles: Array | None = None
    independent: bool = False
    jacobian: Callable[[Array], Array] | None = None


def linear_map(matrix: Array, cov: Array, offset: Array | float = 0.0) -> Map:
    """The map y = matrix·x + offset + N(0, cov)."""
    shift = np.atleast_1d(offset)[..., None, :]
    return Map(lambda points: (points @ matrix.mT + shift, cov), jacobian=lambda _: matrix)


def choose(mask: ArrayLike, chosen: Gaussian, other: Gaussian) -> Gaussian:
    """`chosen` for the members of the batch where `mask` (...) holds, `other` for the rest."""
    mask = np.asarray(mask)
    return Gaussian(
        np.where(mask[..., None], chosen.mean, other.mean),
        np.where(mask[..., None, None], chosen.cov, other.cov),
    )


def wrap(angle: Array) -> Array:
    """The same angle within [-π, π]. One that is there already keeps every digit."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def circular_median(angles: Array) -> Array:
    """The median along the last axis, of angles that mostly lie close together, on any turn."""
    centre = np.angle(np.exp(1j * angles).sum(axis=-1))
    return centre + np.median(wrap(angles - centre[..., None]), axis=-1)


def rms(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The root mean square of the values that are not NaN."""
    count = np.sum(~np.isnan(values), axis=axis)
    return np.sqrt(np.nansum(values**2, axis=axis) / np.where(count, count, np.nan))


@cache
def identity(size: int) -> Array:
    """A shared, read-only `np.eye`, which costs as much to make as a small product does."""
    return np.broadcast_to(np.eye(size), (size, size))


def diagonal(variances: Array) -> Array:
    """Matrices (..., n, n) with `variances` (..., n) on their diagonals."""
    return variances[..., None] * identity(variances.shape[-1])


def symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.mT)


def square_root(cov: Array) -> Array:
    """A matrix L with L·Lᵀ = cov: the Cholesky factor wherever that exists."""
    if cov.ndim > 2:
        try:
            return np.linalg.cholesky(cov)
        except np.linalg.LinAlgError:  # One singular member must not change the others' results.
            return np.stack([square_root(member) for member in cov])
    root, failed = lapack.dpotrf(cov.T, lower=True)  # For one matrix, numpy's checks cost more.
    if not failed or not np.isfinite(cov).all():
        return root
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def inverse_root(matrix: Array) -> Array:
    """L⁻¹ for the Cholesky factor L of a positive definite matrix."""
    if matrix.ndim > 2:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    return lapack.dtrtri(lapack.dpotrf(matrix.T, lower=True)[0], lower=True)[0]
