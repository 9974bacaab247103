"""Finding and rejecting bad measurements, for any estimator that knows its residuals' variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Literal, Self, TypeVar

import numpy as np
from scipy.special import chdtrc, ndtr

from .gaussian import Array

T = TypeVar("T")

# A residual with less of its measurement's variance than this tells nothing: the measurement is
# critical.
_LEAST_REDUNDANCY = 1e-6
_SINGLE_SHARE = 0.9  # of the false alarms; against one error, that test is by far the keener


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves over. Arrays are (..., m), with NaN for a measurement that took no part."""

    values: Array
    variances: Array  # of the residuals, not of the measurements
    sigma: Array
    chi2: Array | float  # (...): the weighted sum of squares, which is χ² distributed
    freedom: Array | int  # its degrees of freedom

    @property
    def normalised(self) -> Array:
        """Each residual in its own deviations; 0 for one that cannot be tested."""
        testable = (self.variances > _LEAST_REDUNDANCY * self.sigma**2) & ~np.isnan(self.values)
        return np.where(testable, np.abs(self.values) / np.sqrt(np.abs(self.variances) + 1e-300), 0)

    def error(self, index: int) -> Array:
        """How far a measurement lies from what all the others predict of it."""
        return (self.values * self.sigma**2)[..., index] / self.variances[..., index]

    def suspect(self, false_alarm: float) -> Array:
        """The measurement with the largest normalised residual if the frame fails, and -1 if not.

        The χ² test sees errors that are spread out, but loses a single one among thousands of
        good measurements. So the largest residual is tested too, against a threshold that rises
        with their number. The two tests share the `false_alarm` rate, which is per frame.
        """
        normalised = self.normalised
        tested = np.count_nonzero(normalised, axis=-1)
        one_as_large = 2 * ndtr(-normalised.max(axis=-1))
        any_as_large = 1 - (1 - one_as_large) ** tested
        sum_as_large = chdtrc(np.maximum(self.freedom, 1), self.chi2)
        chance = np.minimum(any_as_large / _SINGLE_SHARE, sum_as_large / (1 - _SINGLE_SHARE))
        alarm = (tested > 0) & (chance < false_alarm)
        return np.where(alarm, normalised.argmax(axis=-1), -1)


def posterior_residuals(
    values: Array, jacobian: Array, cov: Array, sigma: Array, prior_chi2: Array | float
) -> Residuals:
    """Residuals after a filter's update, whose variances are R − H·P·Hᵀ with P the posterior's.

    `prior_chi2` is the update's squared length in the prior's deviations.
    """
    variances = sigma**2 - np.sum((jacobian @ cov) * jacobian, axis=-1)
    chi2 = np.nansum((values / sigma) ** 2, axis=-1) + prior_chi2
    return Residuals(values, variances, sigma, chi2, np.sum(~np.isnan(values), axis=-1))


@dataclass(frozen=True)
class Screening:
    """How bad data is dealt with: the test, the remedy, and the most that a frame may lose.

    A `threshold` on the largest normalised residual takes the place of the `false_alarm` rate.
    """

    false_alarm: float = 0.05
    remedy: Literal["remove", "correct", "keep"] = "remove"
    most: int = 20
    threshold: float | None = None

    def suspect(self, residuals: Residuals) -> Array:
        """As `Residuals.suspect`, by whichever test is set."""
        if self.threshold is None:
            return residuals.suspect(self.false_alarm)
        normalised = residuals.normalised
        alarm = (normalised.max(axis=-1) > self.threshold) | np.isinf(residuals.chi2)
        return np.where(alarm & normalised.any(axis=-1), normalised.argmax(axis=-1), -1)

    def for_a_filter(self) -> Self:
        """To a filter, a measurement that is corrected to its prediction is the same as none."""
        return replace(self, remedy="remove") if self.remedy == "correct" else self


@dataclass(frozen=True)
class Screened(Generic[T]):
    """The last fit and its residuals, what was rejected on the way, and whether it still fails."""

    fit: T
    residuals: Residuals
    rejected: list[int]
    failing: bool


def reject_and_refit(
    fit: Callable[[Array, T | None], tuple[T, Residuals]], measurements: Array, screening: Screening
) -> Screened[T]:
    """Fit one frame, and reject its worst measurement for as long as it fails the test.

    `fit` takes the measurements and the fit before, if any. An infinite χ² says that it did not
    converge, and so predicts nothing to correct a measurement to.
    """
    measurements, last = measurements.copy(), None
    rejected: list[int] = []
    while True:
        last, residuals = fit(measurements, last)
        suspect = int(screening.suspect(residuals).item())
        if suspect < 0 or screening.remedy == "keep" or len(rejected) >= screening.most:
            return Screened(last, residuals, list(dict.fromkeys(rejected)), suspect >= 0)
        rejected.append(suspect)
        correcting = screening.remedy == "correct" and np.isfinite(residuals.chi2)
        measurements[..., suspect] -= residuals.error(suspect) if correcting else np.nan
