"""Trained Gaussian processes, predicting from cached factors with no need of torch."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import factorial
from typing import NamedTuple, Self

import numpy as np

from ...filters.compiled import compiled, inlined
from ...filters.gaussian import Array, diagonal

_FAR = 1e3  # lengthscales
_EXP_SERIES = tuple(1 / factorial(k) for k in range(7, -1, -1))


class Factors(NamedTuple):
    """What prediction needs, for features as they come. With K = L·Lᵀ at the points:"""

    centre: Array
    weights: Array  # (g, o, d)
    bias: Array
    inverse_lengths: Array
    points: Array  # (g, o, d, n), in lengthscales
    alpha: Array  # σf²·K⁻¹·y
    whiten: Array  # σf²·L⁻¹
    prior_variance: Array
    floor: Array
    shared: Array  # (g,): whether all outputs have the same lengthscales, and so one kernel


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
        mean, variance = _predict(
            self.factors, np.array(features, order="C").reshape(-1, *features.shape[-3:])
        )
        return mean.reshape(*features.shape[:-1], -1), variance.reshape(*features.shape[:-2], -1)

    def select(self, groups: Array) -> Self:
        chosen = replace(self, **{f.name: getattr(self, f.name)[groups] for f in fields(self)})
        if "factors" in vars(self):  # They are far quicker to copy than to find again.
            vars(chosen)["factors"] = Factors(*(part[groups] for part in self.factors))
        return chosen

    def padded(self, count: int) -> Self:
        """The same GPs on so many points, of which the added ones are too far away to matter."""
        groups, n, dimensions = self.points.shape
        far = _FAR * self.lengthscales.max() * np.arange(1, 1 + count - n)[:, None]
        points = np.concatenate([self.points, far + np.zeros((groups, 1, dimensions))], axis=1)
        residuals = np.pad(self.residuals, ((0, 0), (0, count - n), (0, 0)))
        return replace(self, points=points, residuals=residuals)

    @cached_property
    def factors(self) -> Factors:
        scaled = self.points[:, None] / self.lengthscales[:, :, None]
        distance = sum((x[..., :, None] - x[..., None, :]) ** 2 for x in np.moveaxis(scaled, -1, 0))
        jitter = diagonal(np.repeat((self.noise / self.signal)[..., None], scaled.shape[2], -1))
        whiten = np.linalg.inv(np.linalg.cholesky(np.exp(-0.5 * distance) + jitter))
        alpha = np.matvec(whiten.mT, np.matvec(whiten, self.residuals.mT))
        parts = (
            self.centre,
            (self.weights / self.scale[..., None]).mT,
            self.bias,
            1 / (self.lengthscales * self.scale[:, None]),
            scaled.mT,
            alpha,
            whiten * np.sqrt(self.signal)[..., None, None],
            self.signal + self.noise,
            self.floor,
            (self.lengthscales == self.lengthscales[:, :1]).all(axis=(1, 2)),
        )
        return Factors(*map(np.ascontiguousarray, parts))


@inlined
def _decay(x: float) -> float:
    """exp(−x) for x ≥ 0, to 1e-13, as a series squared six times. Unlike `exp`, it vectorises."""
    small = min(x, 40.0) * (-1 / 64)
    value = _EXP_SERIES[0]
    for coefficient in _EXP_SERIES[1:]:
        value = value * small + coefficient
    for _ in range(6):
        value *= value
    return value


@compiled
def predict_group(
    gp: Factors, g: int, features: Array, queries: int, mean: Array, variance: Array, kernel: Array
) -> None:
    """One group at the first `queries` rows of `features`, into the arrays that are given."""
    outputs, dimensions, n = gp.points.shape[1:]
    points, alpha = gp.points[g], gp.alpha[g]
    for s in range(queries):
        if s and _same_as_first(features, s, dimensions):
            for o in range(outputs):
                mean[s, o] = mean[0, o]
            continue
        for o in range(outputs):
            if o == 0 or not gp.shared[g]:
                for j in range(n):
                    kernel[j] = 0.0
                for d in range(dimensions):
                    x = (features[s, d] - gp.centre[g, d]) * gp.inverse_lengths[g, o, d]
                    for j in range(n):
                        kernel[j] += (x - points[o, d, j]) ** 2
                for j in range(n):
                    kernel[j] = _decay(0.5 * kernel[j])
            total = gp.bias[g, o]
            for d in range(dimensions):
                total += gp.weights[g, o, d] * (features[s, d] - gp.centre[g, d])
            for j in range(n):
                total += kernel[j] * alpha[o, j]
            mean[s, o] = total
            if s == 0:
                explained = _squared_norm(gp.whiten[g, o], kernel)
                variance[o] = max(gp.prior_variance[g, o] - explained, gp.floor[g, o])


@inlined
def _same_as_first(features: Array, row: int, dimensions: int) -> bool:
    """Sigma points along an axis that the GP does not see have the centre's features."""
    same = True
    for d in range(dimensions):
        same &= features[row, d] == features[0, d]
    return same


@inlined
def _squared_norm(matrix: Array, vector: Array) -> float:
    """|matrix·vector|²."""
    norm = 0.0
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(matrix)):
            total += matrix[i, j] * vector[j]
        norm += total**2
    return norm


@compiled
def _predict(gp: Factors, features: Array) -> tuple[Array, Array]:
    batch, groups, queries, _ = features.shape
    outputs, kernel = gp.bias.shape[1], np.empty(gp.alpha.shape[2])
    mean, variance = np.empty((batch, groups, queries, outputs)), np.empty((batch, groups, outputs))
    for g in range(groups):
        for b in range(batch):
            predict_group(gp, g, features[b, g], queries, mean[b, g], variance[b, g], kernel)
    return mean, variance
