"""The linear model of Blood (2011): a rotating mass at every bus, coupled through the network.

All quantities are deviations from an operating point. The inputs are the loads at the buses, and
the outputs the angles against the reference bus, that bus's own left out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from ...filters.gaussian import Array
from ..grid.network import Network

_DAMPING = 1.5
_GOVERNOR_LAG = 0.2  # s


@dataclass(frozen=True)
class Component:
    """A mass of `inertia` M, and for a generator the rate of its turbine and its droop."""

    inertia: float
    turbine: float | None = None
    droop: float = np.inf


MAIN_GENERATOR, GENERATOR = Component(10, 0.2, 0.05), Component(5, 0.3, 0.04)
CONDENSER, LOAD = Component(5), Component(1)


def typical_components(network: Network) -> list[Component]:
    """Generators at the slack and at the largest other unit, condensers at the other units."""
    components = [LOAD if np.isnan(v_set) else CONDENSER for v_set in network.v_set]
    output = np.where(np.isnan(network.slack_angle), network.generation.real, 0.0)
    if output.max() > 0:
        components[int(np.argmax(output))] = GENERATOR
    components[reference_bus(network)] = MAIN_GENERATOR
    return components


def reference_bus(network: Network) -> int:
    return int(np.argmax(~np.isnan(network.slack_angle)))


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = a·x + b·u, and y = c·x + d·u."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def coupled(cls, components: Sequence[Component], stiffness: Array, reference: int) -> Self:
        """The grid's model. `stiffness` (n, n − 1) takes the angles to the injections.

        The state is the angles, the speeds, then each generator's valve and turbine. Signs are
        those of the thesis's worked example, equations 3.3 to 3.5.
        """
        n = len(components)
        generators = [(bus, each) for bus, each in enumerate(components) if each.turbine]
        size = 2 * n - 1 + 2 * len(generators)
        angles, speeds = np.arange(n - 1), np.arange(n - 1, 2 * n - 1)
        a, b = np.zeros((size, size)), np.zeros((size, n))
        b[speeds] = -np.diag([1 / each.inertia for each in components])
        a[angles, np.delete(speeds, reference)], a[angles, speeds[reference]] = 1.0, -1.0
        a[:, angles] += b @ stiffness
        a[:, speeds] += b * _DAMPING
        for valve, (bus, each) in zip(range(2 * n - 1, size, 2), generators, strict=True):
            a[valve, [valve, speeds[bus]]] = np.array([-1, 1 / each.droop]) / _GOVERNOR_LAG
            a[valve + 1, [valve, valve + 1]] = np.array([1, -1]) * each.turbine
            a[:, valve + 1] += b[:, bus]
        return cls(a, b, np.eye(n - 1, size), np.zeros((n - 1, n)))

    def reduced(self, keep: Callable[[complex], bool]) -> Self:
        """The model in which each mode that is not kept settles at once.

        The steady state stays exact, and unlike a truncated SVD, `a` stays invertible.
        """
        form, basis, k = linalg.schur(self.a, sort=lambda re, im: keep(complex(re, im)))
        if k == len(form):
            return self
        slow, fast = form[:k, :k], form[k:, k:]
        link = linalg.solve_sylvester(slow, -fast, -form[:k, k:])
        b, c = basis.T @ self.b, self.c @ basis
        settled = (c[:, :k] @ link + c[:, k:]) @ np.linalg.solve(-fast, b[k:])
        return type(self)(slow, b[:k] - link @ b[k:], c[:, :k], self.d + settled)

    def sampled(self, period: float, first_order: bool) -> tuple[Array, Array]:
        """F and G of (x, u)⁺ = F·(x, u) + G·(u⁺ − u), with u held or moving in a straight line.

        One exponential of an augmented matrix gives both, so `a` need not be invertible.
        """
        n, m = self.b.shape
        rates = np.zeros((n + 2 * m, n + 2 * m))
        rates[:n, : n + m] = period * np.c_[self.a, self.b]
        rates[n : n + m, n + m :] = np.eye(m)
        flow = linalg.expm(rates)[: n + m]
        return flow[:, : n + m], flow[:, n + m :] if first_order else np.eye(n + m, m, -n)


def observable_rank(a: Array, c: Array) -> int:
    """The rank of the observability matrix (c, c·a, c·a², …), built in an orthonormal basis.

    The powers themselves would overflow the precision within a dozen states.
    """
    basis, fresh = np.zeros((0, len(a))), c / np.linalg.norm(c, 2)
    while len(fresh):
        for _ in range(2):
            fresh = fresh - fresh @ basis.T @ basis
        _, values, directions = np.linalg.svd(fresh, full_matrices=False)
        basis = np.r_[basis, directions[values > 1e-10]]
        fresh = directions[values > 1e-10] @ a / np.linalg.norm(a, 2)
    return len(basis)
