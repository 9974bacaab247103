"""The posterior under a Gaussian likelihood and a prior of hypotheses: a mixture of Gaussians.

A record is mostly right, or wrong in a setting or two, or wrong all over. One wide prior would
spread a single error over every parameter that acts alike. So the prior is narrow, and each
hypothesis that holds widens or moves it. Sets of hypotheses are weighed by their evidence.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaincc, logsumexp, ndtr, softmax

from ....filters.gaussian import Array

Holding = frozenset[int]  # places among a prior's hypotheses

_NEGLIGIBLE = 1e-3  # beside the most probable set: the edge of Occam's window


class Hypothesis(NamedTuple):
    """If it holds, the unknowns gain mean + root·ε. Several may share a name."""

    name: str
    odds: float
    mean: Array
    root: Array


@dataclass(frozen=True)
class Prior:
    """`deviations` are the unknowns' while no hypothesis holds. Hypotheses are independent."""

    deviations: Array
    hypotheses: Sequence[Hypothesis]

    def named(self, names: Collection[str]) -> Holding:
        return frozenset(k for k, each in enumerate(self.hypotheses) if each.name in names)

    def given(self, holding: Iterable[int]) -> tuple[Array, Array]:
        """Its mean, and a square root of its covariance."""
        held = [self.hypotheses[k] for k in sorted(holding)]
        mean = sum((each.mean for each in held), np.zeros_like(self.deviations))
        return mean, np.hstack([np.diag(self.deviations), *(each.root for each in held)])


def conditioned(mean: Array, root: Array, likelihood: Array) -> tuple[Array, Array]:
    """The mean and the covariance of mean + root·ε, given the likelihood."""
    seen = likelihood[:, 1:] @ root
    factor = np.linalg.cholesky(seen @ seen.T + np.eye(len(seen)))
    columns = np.c_[likelihood @ np.r_[1, mean], seen @ root.T]
    white = solve_triangular(factor, columns, lower=True, check_finite=False)
    return mean - white[:, 0] @ white[:, 1:], root @ root.T - white[:, 1:].T @ white[:, 1:]


@dataclass(frozen=True)
class Posterior:
    """Its components, from the most probable down. `costs` are −2·log of prior odds × evidence."""

    prior: Prior
    likelihood: Array
    sets: Sequence[Holding]
    costs: Array

    @classmethod
    def of(cls, prior: Prior, likelihood: Array, starts: Iterable[Holding], breadth: int) -> Self:
        """By a climb from the best start, which tries all sets one hypothesis away from its own.

        It also tries those around the best's subsets, and around so many of the runners-up.
        """
        evidence = _Evidence(prior, likelihood)
        costs, explored = evidence.costs_of({frozenset(), *starts}), set[Holding]()
        while True:
            ranked = sorted(costs, key=costs.__getitem__)
            wanted = [*ranked[: 1 + breadth], *(ranked[0] - {k} for k in sorted(ranked[0]))]
            if not (pending := [each for each in wanted if each not in explored]):
                break
            explored.add(centre := pending[0])
            around = {centre ^ {k} for k in range(len(prior.hypotheses))}
            costs |= evidence.costs_of(around - costs.keys())
        kept = [each for each in ranked if costs[each] < costs[ranked[0]] - 2 * np.log(_NEGLIGIBLE)]
        return cls(prior, likelihood, kept, np.array([costs[each] for each in kept]))

    @property
    def cost(self) -> float:
        return float(-2 * logsumexp(-self.costs / 2))

    @cached_property
    def weights(self) -> Array:
        return softmax(-self.costs / 2)

    @cached_property
    def components(self) -> tuple[Array, Array]:
        """Each one's mean and covariance."""
        means, covs = zip(*map(self.given, self.sets), strict=True)
        return np.array(means), np.array(covs)

    def given(self, holding: Holding) -> tuple[Array, Array]:
        return conditioned(*self.prior.given(holding), self.likelihood)

    def supposing(self, names: Collection[str]) -> Self:
        """The most probable component alone, with these hypotheses taken to hold as well."""
        holding = self.sets[0] | self.prior.named(names)
        return type(self)(self.prior, self.likelihood, [holding], np.zeros(1))

    def chance_of(self, names: Collection[str]) -> float:
        """That any hypothesis of these names holds."""
        named = self.prior.named(names)
        return float(self.weights @ [bool(each & named) for each in self.sets])

    @cached_property
    def doubted(self) -> Array:
        """(components, unknowns): whether any of its hypotheses widens or moves that unknown."""
        touches = np.array([np.c_[h.mean, h.root].any(axis=1) for h in self.prior.hypotheses])
        return np.array([touches[sorted(each)].any(axis=0) for each in self.sets])

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.components[0]

    def spread_about(self, x: Array) -> Array:
        """The second moments of the unknowns' distances from x."""
        means, covs = self.components
        return np.tensordot(self.weights, covs, 1) + (means - x).T * self.weights @ (means - x)

    def beyond(self, measure: Array) -> Array:
        """In each component, the chance that ‖measure·x‖ exceeds 1.

        It is exact for one row. For more, a gamma distribution has the square's first two moments.
        """
        means, covs = self.components[0] @ measure.T, measure @ self.components[1] @ measure.T
        variance = np.maximum(np.trace(covs, axis1=1, axis2=2), 1e-12)
        if len(measure) == 1:
            return ndtr((np.array([means[:, 0], -means[:, 0]]) - 1) / np.sqrt(variance)).sum(axis=0)
        square = np.vecdot(means, means) + variance
        spread = 2 * np.sum(covs**2, axis=(1, 2)) + 4 * np.vecdot(means, np.matvec(covs, means))
        return gammaincc(square**2 / (spread + 1e-24), square / (spread + 1e-24))


class _Evidence:
    """Each hypothesis adds to the mean and to the covariance of the likelihood's y."""

    def __init__(self, prior: Prior, likelihood: Array) -> None:
        # With y as a last row and column, the Cholesky factor's last row is y whitened.
        self.y, slopes = likelihood[:, 0], likelihood[:, 1:]
        roots = [slopes @ each.root for each in prior.hypotheses]
        self.least = np.eye(len(slopes)) + slopes * prior.deviations**2 @ slopes.T
        self.covs = np.array([(root @ root.T).ravel() for root in roots])
        self.means = np.array([slopes @ each.mean for each in prior.hypotheses])
        self.prices = np.array([-2 * np.log(each.odds) for each in prior.hypotheses])

    def costs_of(self, sets: Collection[Holding]) -> dict[Holding, float]:
        ordered, size = sorted(sets, key=sorted), len(self.y)
        holds = np.zeros((len(ordered), len(self.prices)))
        for row, each in zip(holds, ordered, strict=True):
            row[list(each)] = 1.0
        bordered = np.empty((len(ordered), size + 1, size + 1))
        bordered[:, :-1, :-1] = self.least + (holds @ self.covs).reshape(len(ordered), size, size)
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = y = self.y + holds @ self.means
        bordered[:, -1, -1] = 1 + 2 * np.vecdot(y, y)
        factors = np.linalg.cholesky(bordered)
        volumes = 2 * np.log(factors.diagonal(0, 1, 2)[:, :-1]).sum(axis=1)
        costs = np.sum(factors[:, -1, :-1] ** 2, axis=1) + volumes + holds @ self.prices
        return dict(zip(ordered, costs.tolist(), strict=True))
