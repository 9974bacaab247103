"""Hypotheses about one event alone, of which there are too many to keep: the best is adopted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....filters.gaussian import Array
from .likelihood import Residual, inflation, regressed

Gaussian = tuple[Array, Array]  # a mean, and a square root of the covariance

_ROUNDS = 2  # of regressing a residual, and then scaling its errors
_STEPS = 3


@dataclass(frozen=True)
class Alternatives:
    """Each adds its shift to a residual, and its two columns times standard normal unknowns.

    The second only refines the first, and is left out while the best is sought.
    """

    labels: Sequence[Any]
    shifts: Array  # (rows, alternatives)
    columns: Array  # (2, rows, alternatives)
    odds: Array


def most_probable(
    residual: Residual,
    alternatives: Alternatives,
    priors: Mapping[float, Gaussian],
    coherence: float,
) -> Any:
    """The label of the best, if it is more probable than the residual as it is; or None.

    `priors` are of the shared unknowns, by their odds. Each side may take the one that suits it.
    """
    prices = -2 * np.log(alternatives.odds)
    tried: list[tuple[float, float, Residual, Any]] = []
    for odds, prior in priors.items():
        cost, scaled = _marginal(residual, prior)
        if not tried and cost - len(residual.table) < prices.min():  # Only noise is left.
            return None
        tried.append((cost, -2 * np.log(odds), scaled, None))
        for _ in range(_ROUNDS):  # The best is plainer to see once the errors no longer hold it.
            plain = replace(scaled, table=residual.table)
            best = int(np.argmin(_costs(plain, alternatives, prior) + prices))
            table = np.c_[residual.table, alternatives.columns[..., best].T]
            table[:, 0] += alternatives.shifts[:, best]
            cost, scaled = _marginal(replace(scaled, table=table), prior)
        tried.append((cost, prices[best] - 2 * np.log(odds), scaled, alternatives.labels[best]))
    tempering = inflation([min(tried, key=lambda each: each[0])[2]], coherence)
    return min(tried, key=lambda each: each[0] / tempering + each[1])[3]


def _marginal(residual: Residual, prior: Gaussian) -> tuple[float, Residual]:
    """Its cost with the shared unknowns integrated out, at the scales that suit it."""
    centre, spread = prior
    standardised = np.block([[1, np.zeros(spread.shape[1])], [centre[:, None], spread]])
    for scalings_left in range(_ROUNDS, -1, -1):
        mean, root = regressed(residual.rows @ standardised, np.ones(spread.shape[1]))
        x = centre + spread @ mean
        if scalings_left:
            residual = residual.rescaled(x, np.empty((len(x), 0)), _STEPS)
    return residual.cost(x) + float(mean @ mean - 2 * np.log(root.diagonal()).sum()), residual


def _costs(residual: Residual, alternatives: Alternatives, prior: Gaussian) -> Array:
    """Of each alternative at the residual's present scales, but for a constant."""
    value, slopes, own = np.hsplit(residual.table, [1, residual.shared])
    value, slopes = value + slopes @ prior[0][:, None], slopes @ prior[1]
    table = np.c_[value + alternatives.shifts, alternatives.columns[0], slopes, own]
    white, count = residual.errors.whitened(table, residual.log_scales)[0], len(alternatives.odds)
    tried, known = np.hsplit(white, [2 * count])
    left = np.linalg.inv(known @ known.T + np.eye(len(known))) @ tried
    squares = np.vecdot(tried.T, left.T)
    products, sizes = np.vecdot(tried.T[:count], left.T[count:]), 1 + squares[count:]
    return squares[:count] - products**2 / sizes + np.log(sizes)
