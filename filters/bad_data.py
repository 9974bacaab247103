"""The test for a bad reading, for any estimator that can state its residuals' variances."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from .gaussian import Array

# A residual with less of its reading's variance than this tells nothing: the reading is critical.
_LEAST_REDUNDANCY = 1e-6
_SINGLE_SHARE = 0.9  # of the false alarms; against one error, that test is by far the keener


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves over. Arrays are (..., m), with NaN for a reading that took no part."""

    values: Array
    variances: Array  # of the residuals, not of the readings
    sigma: Array
    misfit: Array | float  # (...): the weighted sum of squares, which is χ² distributed
    freedom: Array | int  # its degrees of freedom

    @property
    def normalised(self) -> Array:
        """Each residual in its own deviations; 0 for one that cannot be tested."""
        testable = (self.variances > _LEAST_REDUNDANCY * self.sigma**2) & ~np.isnan(self.values)
        return np.where(testable, np.abs(self.values) / np.sqrt(np.abs(self.variances) + 1e-300), 0)

    def suspect(self, false_alarm: float) -> Array:
        """The reading with the largest normalised residual if the frame fails, and -1 if not.

        The χ² test sees errors that are spread out, but loses a single one among thousands of
        good readings. So the largest residual is tested too, against a threshold that rises with
        their number. The two tests share the `false_alarm` rate, which is per frame.
        """
        normalised = self.normalised
        tested = np.count_nonzero(normalised, axis=-1)
        one_as_large = 2 * ndtr(-normalised.max(axis=-1))
        any_as_large = 1 - (1 - one_as_large) ** tested
        sum_as_large = chdtrc(np.maximum(self.freedom, 1), self.misfit)
        chance = np.minimum(any_as_large / _SINGLE_SHARE, sum_as_large / (1 - _SINGLE_SHARE))
        alarm = (tested > 0) & (chance < false_alarm)
        return np.where(alarm, normalised.argmax(axis=-1), -1)


def posterior_residuals(
    values: Array, jacobian: Array, cov: Array, sigma: Array, prior_misfit: Array | float
) -> Residuals:
    """Residuals after a filter's update, whose variances are R − H·P·Hᵀ with P the posterior's.

    `prior_misfit` is the update's squared length in the prior's deviations.
    """
    variances = sigma**2 - np.sum((jacobian @ cov) * jacobian, axis=-1)
    misfit = np.nansum((values / sigma) ** 2, axis=-1) + prior_misfit
    return Residuals(values, variances, sigma, misfit, np.sum(~np.isnan(values), axis=-1))
