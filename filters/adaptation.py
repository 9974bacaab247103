"""Pieces that make an update distrust its prediction, or its independent measurements."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import LinearConstraint, milp

from .gaussian import Array, Gaussian
from .kalman import Adjustment, information_form, without_missing
from .linearise import Linearisation


def drop_outliers(threshold: float) -> Adjustment:
    """Drop the largest normalised innovation, again and again while it is above `threshold`.

    Dropping one leaves the others' unchanged, so this drops all that are above it at once.
    """

    def adjust(linear: Linearisation, innovation: Array) -> tuple[Linearisation, Array]:
        variances = np.sum(linear.jacobian**2, axis=-1) + linear.noise
        return linear, np.where(innovation**2 > threshold**2 * variances, np.nan, innovation)

    return adjust


@dataclass
class ChiSquareInflation:
    """Distrusts all measurements alike when a frame as a whole cannot be fitted.

    `factor` is χ² over twice the number of measurements, and at least 1; it stays for the caller to
    see. Variances grow by its square, so the worse a frame is, the less it moves the state.
    """

    factor: float = 1.0

    def __call__(self, linear: Linearisation, innovation: Array) -> tuple[Linearisation, Array]:
        count, self.factor = np.count_nonzero(~np.isnan(innovation)), 1.0
        if np.nansum(innovation**2 / linear.noise) > 2 * count:  # a cheap bound on χ²
            whole, present = without_missing(linear, innovation)
            step, _ = information_form(whole, present, whole.jacobian.shape[-1])
            self.factor = max(
                1.0, present / whole.noise @ (present - whole.jacobian @ step) / (2 * count)
            )
        return replace(linear, noise=self.factor**2 * linear.noise), innovation


@dataclass(frozen=True)
class Inflation:
    """An update by InNoVa, with what it added to Q's diagonal and the factors that it put on R."""

    posterior: Gaussian
    process: Array
    measurements: Array


def innova(
    prior: Gaussian,
    matrix: Array,
    measurements: Array,
    variances: Array,
    threshold: float,
    update: Callable[[Gaussian, Array], Gaussian],
) -> Inflation:
    """Inflatable noise variances (Zhang, Welch, Bishop and Huang), for measurements matrix·x.

    Outliers before the update are first blamed on the process. Those that are outliers after it,
    too, are blamed on their sensors instead. `update` takes a prior and the measurements'
    variances.
    """

    def spread(belief: Gaussian) -> Array:
        return np.sum((matrix @ belief.cov) * matrix, axis=-1)

    def attempt(excess: Array, factors: Array) -> Inflation:
        extra = _least_inflation(matrix, excess)
        inflated = Gaussian(prior.mean, prior.cov + np.diag(extra))
        return Inflation(update(inflated, variances * factors), extra, factors)

    excess = ((measurements - matrix @ prior.mean) / threshold) ** 2 - spread(prior) - variances
    first = attempt(excess, np.ones_like(variances))
    # R·S⁻¹·R, the covariance after the update, is also R − H·P·Hᵀ, which needs no inverse.
    after = np.maximum(variances - spread(first.posterior), 1e-9 * variances)
    factors = np.fmax(
        np.abs(measurements - matrix @ first.posterior.mean) / (threshold * after**0.5), 1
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
