"""Trained Gaussian processes, predicting from cached factors with no need of torch."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import factorial
from typing import Self

import numba
import numpy as np

from ..filters.compiled import compiled
from ..filters.gaussian import Array, diagonal

_EXP_SERIES = tuple(1 / factorial(k) for k in range(11, -1, -1))


@dataclass(frozen=True)
class GaussianProcesses:
    """Groups of GPs: a linear mean plus an ARD squared-exponential kernel for each output.

    A group, usually a machine, has its own features and points, which its outputs share.
    Axes are g groups, o outputs, d features and n points.
    """

    centre: Array  # (g, d); features are standardised as (x − centre) / scale
    scale: Array  # (g, d)
    weights: Array  # (g, d, o), on standardised features
    bias: Array  # (g, o)
    points: Array  # (g, n, d), standardised
    residuals: Array  # (g, n, o): the targets at the points, less the linear mean
    lengthscales: Array  # (g, o, d)
    signal: Array  # (g, o), a variance
    noise: Array  # (g, o), a variance
    floor: Array  # (g, o): the least variance that `predict` reports

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The means at features (..., g, s, d), and the variances (..., g, o) at the first of s.

        A sigma-point filter needs the variance at its centre only, and that is the costly part.
        """
        x = (features - self.centre[:, None]) / self.scale[:, None]
        mean = x @ self.weights + self.bias[:, None]
        explained = np.empty((*x.shape[:-2], self.bias.shape[-1]))
        _add_kernel_terms(
            np.ascontiguousarray(x).reshape(-1, *x.shape[-3:]),
            *self._factors,
            mean.reshape(-1, *mean.shape[-3:]),
            explained.reshape(-1, *self.bias.shape),
        )
        return mean, np.maximum(self.signal - explained + self.noise, self.floor)

    def select(self, groups: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[groups] for f in fields(self)})

    @cached_property
    def _factors(self) -> tuple[Array, ...]:
        """What prediction needs of K = L·Lᵀ: 1/ℓ, the scaled points, σf²·K⁻¹y and σf²·L⁻¹."""
        scaled = self.points[:, None] / self.lengthscales[:, :, None]
        distance = sum((x[..., :, None] - x[..., None, :]) ** 2 for x in np.moveaxis(scaled, -1, 0))
        jitter = diagonal(np.repeat((self.noise / self.signal)[..., None], scaled.shape[2], -1))
        whiten = np.linalg.inv(np.linalg.cholesky(np.exp(-0.5 * distance) + jitter))
        alpha = np.matvec(whiten.mT, np.matvec(whiten, self.residuals.mT))
        whiten *= np.sqrt(self.signal)[..., None, None]
        return tuple(map(np.ascontiguousarray, (1 / self.lengthscales, scaled.mT, alpha, whiten)))


@numba.njit(inline="always", fastmath={"contract"})
def _decay(x: float) -> float:
    """exp(−x) for x ≥ 0, to 1e-13, as a series squared seven times. Unlike `exp`, it vectorises."""
    small = min(x, 40.0) * (-1 / 128)
    value = 0.0
    for coefficient in _EXP_SERIES:
        value = value * small + coefficient
    for _ in range(7):
        value *= value
    return value


@compiled
def _add_kernel_terms(
    x: Array,
    inverse_lengths: Array,
    points: Array,
    alpha: Array,
    whiten: Array,
    mean: Array,
    explained: Array,
) -> None:
    """Add kᵀ·K⁻¹·y to `mean`, and set `explained` to kᵀ·K⁻¹·k at each first query."""
    batch, groups, queries, features = x.shape
    outputs, n = alpha.shape[1:]
    kernel = np.empty(n)
    for b, g, o in np.ndindex(batch, groups, outputs):
        for s in range(queries - 1, -1, -1):  # The first query comes last, and stays in `kernel`.
            kernel[:] = 0.0
            for d in range(features):
                here = x[b, g, s, d] * inverse_lengths[g, o, d]
                for j in range(n):
                    kernel[j] += (here - points[g, o, d, j]) ** 2
            total = 0.0
            for j in range(n):
                kernel[j] = _decay(0.5 * kernel[j])
                total += kernel[j] * alpha[g, o, j]
            mean[b, g, s, o] += total
        explained[b, g, o] = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += whiten[g, o, i, j] * kernel[j]
            explained[b, g, o] += total**2
