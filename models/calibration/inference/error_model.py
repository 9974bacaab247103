"""How large a residual may be, as a small state-space model whose Kalman filter whitens it.

The residual is the sum of a level, two decaying errors and a white one. The level has a slope and a
curvature, so that an error in a rate or in an acceleration is integrated. Each source of error adds
variance to some of those in each row, and has a scale that the residual itself gives.
"""

from dataclasses import dataclass

import numpy as np

from ....filters.compiled import compiled, inlined
from ....filters.gaussian import Array

LEVEL, SLOPE, CURVATURE, SLOW, FAST, WHITE = range(6)
MODEL, WANDER = slice(1, None), slice(1, 2)  # among the sources
_SEEN = (LEVEL, SLOW, FAST)
# Of a source's log scale about its typical size. The sensors' is measured, and a model's is not.
_SENSORS_DEVIATION = 0.3
_MODELS_DEVIATION = 1.5
_LONGEST_STEP = 1.0  # in a log scale
_SETTLED = 0.1
_NUDGE = 1e-3


@dataclass(frozen=True)
class ErrorModel:
    """The variances are arrays (rows, 6): of what joins each of the five states, and `WHITE`.

    Attributes:
        transition: of the states from row to row, upper triangular.
        fixed: the variances that have no scale, among them the first row's.
        sources: those of each source at its typical size. The first is the sensors' noise,
            and the second a wander.
    """

    transition: Array
    fixed: Array
    sources: Array

    def whitened(self, columns: Array, log_scales: Array) -> tuple[Array, Array]:
        """The normalised innovations of each column, and each row's log-variance."""
        variances = np.exp(2 * log_scales) @ self.sources.reshape(len(log_scales), -1)
        variances = self.fixed + variances.reshape(self.fixed.shape)
        return _innovations(self.transition, variances, np.ascontiguousarray(columns))

    def excess_volume(self, log_scales: Array) -> float:
        """log|Σ| beyond the sensors' own, so that passing less of their noise gains nothing."""
        sensors, nothing = np.r_[0.0, np.full(len(log_scales) - 1, -np.inf)], self.fixed[:, :1]
        whole, least = (self.whitened(nothing, each)[1].sum() for each in (log_scales, sensors))
        return float(whole - least)

    def rows_of(self, sources: slice, log_scales: Array) -> float:
        """How many rows' worth of the residual these sources are: tr(Σ⁻¹·Σ_sources)."""
        larger, nothing = log_scales.copy(), self.fixed[:, :1]
        larger[sources] += _NUDGE
        after, before = (self.whitened(nothing, each)[1].sum() for each in (larger, log_scales))
        return max(float(after - before), 0.0) / (2 * _NUDGE)

    def most_probable(self, columns: Array, log_scales: Array, steps: int) -> Array:
        """The log scales for a residual, by so many steps of Fisher's scoring at most.

        Any columns after the first are a square root of the residual's own covariance.
        """
        precision = np.full(len(log_scales), 2 / _MODELS_DEVIATION**2)
        precision[0] = 2 / _SENSORS_DEVIATION**2
        for _ in range(steps):
            white, log_variance = self.whitened(columns, log_scales)
            cost, slopes, rows = np.vdot(white, white) + log_variance.sum(), [], []
            for nudge in _NUDGE * np.eye(len(log_scales)):
                moved, other = self.whitened(columns, log_scales + nudge)
                slopes.append(np.vdot(moved, moved) + other.sum() - cost)
                widening = other - log_variance
                shift = moved[:, 0] - white[:, 0] * (1 - widening / 2)
                rows.append(np.concatenate([widening, np.sqrt(2) * shift]))
            information = np.inner(rows, rows) / _NUDGE**2 + np.diag(precision)
            step = np.linalg.solve(information, np.divide(slopes, _NUDGE) + precision * log_scales)
            log_scales = log_scales - step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            if np.abs(step).max() < _SETTLED:
                break
        return log_scales


@compiled
def _innovations(transition: Array, variances: Array, columns: Array) -> tuple[Array, Array]:
    """The Kalman filter, on all the columns at once."""
    n, count = WHITE, columns.shape[1]
    whitened, log_variance = np.empty_like(columns), np.empty(len(columns))
    cov, means, gain = np.zeros((n, n)), np.zeros((n, count)), np.empty(n)
    for k in range(len(columns)):
        _advance(transition, means)
        _advance(transition, cov)
        for i in range(n):
            for j in range(i):
                cov[i, j], cov[j, i] = cov[j, i], cov[i, j]
        _advance(transition, cov)
        variance = variances[k, WHITE]
        for i in range(n):
            cov[i, i] += variances[k, i]
            for j in range(i):
                cov[j, i] = cov[i, j]
        for i in range(n):
            gain[i] = cov[i, LEVEL] + cov[i, SLOW] + cov[i, FAST]
            variance += gain[i] * (i in _SEEN)
        scale = 1 / np.sqrt(variance)
        for c in range(count):
            expected = means[LEVEL, c] + means[SLOW, c] + means[FAST, c]
            whitened[k, c] = (columns[k, c] - expected) * scale
        for i in range(n):
            for c in range(count):
                means[i, c] += gain[i] * scale * whitened[k, c]
            for j in range(n):
                cov[i, j] -= gain[i] / variance * gain[j]
        log_variance[k] = np.log(variance)
    return whitened, log_variance


@inlined
def _advance(transition: Array, columns: Array) -> None:
    """The transition is upper triangular, so each row may be replaced in turn."""
    for i in range(WHITE):
        for c in range(columns.shape[1]):
            columns[i, c] *= transition[i, i]
        for j in range(i + 1, WHITE):
            if transition[i, j]:
                for c in range(columns.shape[1]):
                    columns[i, c] += transition[i, j] * columns[j, c]
