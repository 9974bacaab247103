"""Pieces that make an update distrust its readings or its prediction. Readings are independent."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import LinearConstraint, milp

from .gaussian import Array, Gaussian
from .kalman import Adjustment, information_form, without_missing
from .linearise import Line


def drop_outliers(threshold: float) -> Adjustment:
    """Drop the largest normalised innovation, again and again while it is above `threshold`.

    Dropping one leaves the others' unchanged, so this drops all that are above it at once.
    """

    def adjust(line: Line, innovation: Array) -> tuple[Line, Array]:
        variances = np.sum(line.slope**2, axis=-1) + line.noise
        return line, np.where(innovation**2 > threshold**2 * variances, np.nan, innovation)

    return adjust


@dataclass
class Surprise:
    """Distrusts all readings alike when a frame as a whole cannot be fitted.

    `factor` is χ² over twice the number of readings, and at least 1; it stays for the caller to
    see. Variances grow by its square, so the worse a frame is, the less it moves the state.
    """

    factor: float = 1.0

    def __call__(self, line: Line, innovation: Array) -> tuple[Line, Array]:
        count, self.factor = np.count_nonzero(~np.isnan(innovation)), 1.0
        if np.nansum(innovation**2 / line.noise) > 2 * count:  # a cheap bound on χ²
            whole, misses = without_missing(line, innovation)
            step, _ = information_form(whole, misses, whole.slope.shape[-1])
            self.factor = max(
                1.0, misses / whole.noise @ (misses - whole.slope @ step) / (2 * count)
            )
        return replace(line, noise=self.factor**2 * line.noise), innovation


@dataclass(frozen=True)
class Inflation:
    """An update by InNoVa, with what it added to Q's diagonal and the factors that it put on R."""

    posterior: Gaussian
    process: Array
    readings: Array


def innova(
    prior: Gaussian,
    matrix: Array,
    readings: Array,
    variances: Array,
    threshold: float,
    update: Callable[[Gaussian, Array], Gaussian],
) -> Inflation:
    """Inflatable noise variances (Zhang, Welch, Bishop and Huang), for readings matrix·x.

    Outliers before the update are first blamed on the process. Those that are outliers after it,
    too, are blamed on their sensors instead. `update` takes a prior and the readings' variances.
    """

    def spread(belief: Gaussian) -> Array:
        return np.sum((matrix @ belief.cov) * matrix, axis=-1)

    def attempt(excess: Array, factors: Array) -> Inflation:
        extra = _least_inflation(matrix, excess)
        inflated = Gaussian(prior.mean, prior.cov + np.diag(extra))
        return Inflation(update(inflated, variances * factors), extra, factors)

    excess = ((readings - matrix @ prior.mean) / threshold) ** 2 - spread(prior) - variances
    first = attempt(excess, np.ones_like(variances))
    # R·S⁻¹·R, the covariance after the update, is also R − H·P·Hᵀ, which needs no inverse.
    after = np.maximum(variances - spread(first.posterior), 1e-9 * variances)
    factors = np.fmax(
        np.abs(readings - matrix @ first.posterior.mean) / (threshold * after**0.5), 1
    )
    return first if (factors == 1).all() else attempt(np.where(factors > 1, 0.0, excess), factors)


def _least_inflation(matrix: Array, excess: Array) -> Array:
    """The least Σ ΔQ that adds at least its `excess` to each innovation's variance."""
    extra, outliers = np.zeros(matrix.shape[1]), excess > 0
    if outliers.any():
        rows = matrix[outliers] ** 2 / excess[outliers, None]
        used = rows.any(axis=0)
        unit = 1 / rows.max(axis=1).min()  # The solver's tolerances are absolute.
        result = milp(np.ones(used.sum()), constraints=LinearConstraint(unit * rows[:, used], lb=1))
        extra[used] = unit * result.x.clip(0)
    return extra
