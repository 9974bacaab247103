"""Hypotheses about one event alone, of which there are too many to keep: the best is adopted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
    families: Sequence[Alternatives],
    priors: Mapping[float, Gaussian],
    coherence: float,
) -> tuple[Any, Array] | None:
    """The best's label, if it is more probable than the residual as it is, and all own unknowns.

    `priors` are of the shared unknowns, by their odds. Each side may take the one that suits it,
    but only an event's first alternative the least likely: several could stand in for any model.
    The best of each family is tried at its own errors' scales, at which alone it may stand out.
    """
    least_price = min(-2 * np.log(each.odds.max()) for each in families)
    own = residual.table.shape[1] - residual.shared
    tried: list[_Tried] = []
    for odds, prior in priors.items():
        cost, scaled = _marginal(residual, prior)
        if not tried and cost - len(residual.table) < least_price:  # Only noise is left.
            return None
        tried.append(plain := _Tried(cost, -2 * np.log(odds), scaled, None))
        if own == 1 or odds > min(priors):
            tried += [_with_the_best(plain, each, prior) for each in families]
    tempering = inflation([min(tried, key=lambda each: each.cost).residual], coherence)
    best = min(tried, key=lambda each: each.cost / tempering + each.price)
    if best.label is None:
        return None
    return best.label, best.residual.own_given(residual.at)[: own + 1]


class _Tried(NamedTuple):
    cost: float
    price: float  # −2·log of its prior odds
    residual: Residual
    label: Any


def _with_the_best(base: _Tried, alternatives: Alternatives, prior: Gaussian) -> _Tried:
    prices, scaled = -2 * np.log(alternatives.odds), base.residual
    last, cost = None, np.inf
    for _ in range(_ROUNDS):  # The best is plainer to see once the errors no longer hold it.
        plain = replace(scaled, table=base.residual.table)
        best = int(np.argmin(_costs(plain, alternatives, prior) + prices))
        if best == last and cost > base.cost - prices[best]:  # It will not pay.
            break
        table, last = np.c_[base.residual.table, alternatives.columns[..., best].T], best
        table[:, 0] += alternatives.shifts[:, best]
        cost, scaled = _marginal(replace(scaled, table=table), prior)
    return _Tried(cost, base.price + prices[best], scaled, alternatives.labels[best])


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
