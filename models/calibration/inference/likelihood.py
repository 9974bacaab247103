"""From linearised residuals to a Gaussian likelihood of the unknowns that they share.

A likelihood is a table [y, R], and −2·log of it is ‖y + R·x‖². Tables are pooled by stacking them.

Least squares would claim too much of these residuals, for two reasons. The sensors' noise is in a
residual and in its derivatives alike, which pulls a fit towards parameters that pass less of it and
counts as information. Its expected products are taken off the normal equations, as in corrected
least squares. And a model's error does not average out, since a share of it looks like a change of
the parameters however many rows there are. That share widens the covariance of the gradient.

The grid also returns a wander to the residual's inputs, as a turbine's comes back in p. Where the
information is no more than that could give, all of the wander may look like a change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.linalg.lapack import dtrtri

from ....filters.gaussian import Array
from .error_model import MODEL, WANDER, ErrorModel

_NOISE_UNCERTAINTY = 0.3  # relative, of the power of the sensors' noise
_RETURNED = 0.5  # the information on an unknown, in its typical size, that a row of wander mimics
_RIDGE = 1e-3  # of information, which keeps the directions that no row sees apart


@dataclass(frozen=True)
class Residual:
    """One test's residual in one event, linearised. Unknowns are in their own typical sizes.

    Attributes:
        table: (rows, 1 + shared + own), with `value + slopes·[x, z]` as the residual.
        noise: (rows, 1 + shared), which the sensors' noise is expected to add to the table.
        at: the x about which it is linearised, and at which its `errors` hold.
        log_scales: of the sources of its `errors`.
    """

    table: Array
    noise: Array
    at: Array
    errors: ErrorModel
    log_scales: Array

    @property
    def shared(self) -> int:
        return self.noise.shape[1]

    def own_given(self, x: Array) -> Array:
        """The most probable z, whose prior is a standard normal."""
        return self._regression[1][:, : self.shared] @ np.r_[1, x]

    @property
    def rows(self) -> Array:
        """The whitened table, with z integrated out."""
        return self._regression[0][:, : self.shared]

    @property
    def noise_rows(self) -> Array:
        return self._regression[0][:, self.shared :]

    @cached_property
    def model_rows(self) -> float:
        return self.errors.rows_of(MODEL, self.log_scales)

    def cost(self, x: Array) -> float:
        """−2·log of its probability, but for a constant."""
        misfit = np.sum((self.rows @ np.r_[1, x]) ** 2 + (self.noise_rows @ self._withheld(x)) ** 2)
        return float(misfit + self.errors.excess_volume(self.log_scales) + self._regression[2])

    def rescaled(self, mean: Array, root: Array, steps: int) -> Self:
        """With the scales that suit x = mean + root·ε, which is a step of EM."""
        signal = np.c_[np.r_[1, mean], np.r_[np.zeros((1, root.shape[1])), root]]
        weights = block_diag(signal, self._withheld(mean)[:, None])
        kept, own = np.hsplit(self.table, [self.shared])
        columns = (np.c_[kept, self._noise] + own @ self._regression[1]) @ weights
        return replace(self, log_scales=self.errors.most_probable(columns, self.log_scales, steps))

    @property
    def _noise(self) -> Array:
        """A simulator's recording may have far less than was allowed for, as the residual shows."""
        return self.noise * min(1.0, 2 * np.exp(self.log_scales[0]))

    def _withheld(self, x: Array) -> Array:
        """Weights on `noise` that give back what x passes less of it, which explains nothing."""
        here, there = (np.sum((self.noise_rows @ np.r_[1, each]) ** 2) for each in (self.at, x))
        return np.r_[1, self.at] * np.sqrt(max(1 - there / here, 0.0))

    @cached_property
    def _regression(self) -> tuple[Array, Array, float]:
        """What the own columns leave of the others, their weights, and log|I + ZᵀZ|."""
        kept, own = np.hsplit(self.table, [self.shared])
        white = self.errors.whitened(np.c_[kept, self._noise, own], self.log_scales)[0]
        kept, own = np.hsplit(white, [2 * self.shared])
        normal = own.T @ own + np.eye(own.shape[1])
        weights = -np.linalg.solve(normal, own.T @ kept)
        return np.r_[kept + own @ weights, weights], weights, float(np.linalg.slogdet(normal)[1])


def regressed(rows: Array, deviations: Array) -> tuple[Array, Array]:
    """Plain least squares under a prior of zero mean: x, and a square root of its covariance."""
    slopes = rows[:, 1:] * deviations
    factor = np.linalg.cholesky(slopes.T @ slopes + np.eye(len(deviations)))
    root = dtrtri(factor, lower=True)[0].T
    return -deviations * (root @ (rows[:, 0] @ slopes @ root)), deviations[:, None] * root


def inflation(residuals: Sequence[Residual], coherence: float) -> float:
    """Of the gradient's variance, if the model's error has this correlation with a derivative."""
    return 1 + coherence**2 * sum(each.model_rows for each in residuals)


def likelihood_of(residuals: Sequence[Residual], coherence: float) -> Array:
    """Of one test's residuals in one group of events, which were linearised together."""
    x = residuals[0].at
    rows = np.concatenate([each.rows for each in residuals])
    noise = np.concatenate([each.noise_rows for each in residuals])
    seen = np.flatnonzero(rows[:, 1:].any(axis=0))
    value, slopes, noisy = rows @ np.r_[1, x], rows[:, 1 + seen], noise[:, 1 + seen]
    information = slopes.T @ slopes
    # In this basis the information is the identity, and each direction has its share of noise.
    shares, basis = eigh(noisy.T @ noisy, information + _RIDGE * np.eye(len(seen)))
    bias = noise @ np.r_[1, x] @ noisy @ basis
    gradient, curvature = value @ slopes @ basis - bias, np.zeros((len(seen), len(x)))
    curvature[:, seen] = (1 - shares.clip(0, 1))[:, None] * (basis.T @ information)
    # The record, at x = 0, is to be judged by the noise that it would pass (Fieller's problem).
    louder = max(np.sum(noise[:, 0] ** 2) / np.sum((noise @ np.r_[1, x]) ** 2) - 1, 0.0)
    doubt = (inflation(residuals, coherence) + louder) * np.eye(len(seen))
    doubt += _NOISE_UNCERTAINTY**2 * np.outer(bias, bias)
    wander = sum(each.errors.rows_of(WANDER, each.log_scales) for each in residuals)
    sizes, directions = np.linalg.eigh(information)
    mimicked = (sizes * _RETURNED * wander / (sizes + _RETURNED * wander + _RIDGE)).clip(0)
    doubt += wander * (basis.T @ directions * mimicked) @ directions.T @ basis
    return np.linalg.solve(np.linalg.cholesky(doubt), np.c_[gradient - curvature @ x, curvature])


def pooled(likelihoods: Sequence[Array]) -> Array:
    """Their product but for a constant, in as few rows as it has directions that are informed."""
    table = np.concatenate(likelihoods)
    left, sizes, _ = np.linalg.svd(table[:, 1:], full_matrices=False)
    return left[:, sizes**2 > _RIDGE].T @ table
