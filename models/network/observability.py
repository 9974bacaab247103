"""Which voltages a set of measurements determines, and which measurements nothing else can check.

The analysis is numerical, on the decoupled model (Abur and Expósito, 2004, chapter 4): active
powers and angles against θ, reactive powers and magnitudes against V. Branches get random weights
near 1, so that the answer depends on the topology and not on the grid's conditioning.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...filters.gaussian import Array
from ...filters.sparse import NormalEquations
from ..grid.meters import I_ANG, I_MAG, V_ANG, Meters, P

_ZERO_PIVOT = 1e-10
_SAME = 1e-6


@dataclass(frozen=True)
class Observability:
    """For one set of present measurements. States are (θ, V) for each bus in turn."""

    islands: Array  # a label a bus; the angles within an island are known against each other
    known: Array  # a flag a state; an angle counts only if its island has a reference
    held: Array  # the states to keep fixed, so that the rest have one solution
    usable: Array  # a flag a measurement: present, and wholly inside an island
    critical: Array  # a flag a measurement: without it, less would be known


class ObservabilityAnalysis:
    def __init__(self, meters: Meters, equations: NormalEquations) -> None:
        self._meters, self._equations = meters, equations
        rows = meters.rows
        self._row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        self._own = rows.indices == meters.bus[self._row]
        self._jacobian = self._decoupled_jacobian()
        self._random = np.random.default_rng(0).uniform(1, 2, 2 * rows.shape[1])

    def of(self, present: Array) -> Observability:
        meters, columns = self._meters, self._meters.rows.indices
        usable = present & ((np.diff(meters.rows.indptr) > 1) | (meters.kind <= V_ANG))
        while True:
            # Half a phasor leaves a sign open, so it refines an estimate but determines nothing.
            counted = usable & (
                (meters.kind < I_MAG) | (meters.partner >= 0) & usable[meters.partner]
            )
            held, loose = self._null_vector(counted)
            angle, magnitude = loose[0::2], loose[1::2]
            islands, known = self._islands(angle), np.abs(loose) <= _SAME
            self._set_references(islands, usable, known, held)
            apart = np.abs(angle[columns] - angle[meters.bus[self._row]]) > _SAME
            straddles = np.bincount(self._row, apart | (np.abs(magnitude[columns]) > _SAME)) > 0
            unreferenced = (meters.kind == I_ANG) & ~known[2 * meters.bus]
            useless = usable & (meters.kind > V_ANG) & (straddles | unreferenced)
            if not useless.any():
                break
            usable = usable & ~useless
        leverage = self._equations.variances(self._jacobian)[1]
        return Observability(islands, known, held, usable, counted & (leverage > 1 - 1e-8))

    def _null_vector(self, counted: Array) -> tuple[Array, Array]:
        """States that must be held, and a random change of state that no meter would notice."""
        free = np.zeros(len(self._random), dtype=bool)
        held = self._equations.factorise(self._jacobian, counted.astype(float), free, _ZERO_PIVOT)
        loose = np.where(held, self._random, 0.0)
        indptr, columns, _ = self._meters.pattern
        for _ in range(2):  # The second pass removes the first one's rounding.
            noticed = np.add.reduceat(self._jacobian * loose[columns], indptr[:-1])
            loose -= self._equations.solve(self._jacobian, counted * noticed)
        return held, loose

    def _islands(self, angle: Array) -> Array:
        branches, n = self._meters.network.branches, len(angle)
        joined = branches.closed & (np.abs(angle[branches.start] - angle[branches.end]) <= _SAME)
        links = (branches.start[joined], branches.end[joined])
        graph = sparse.coo_array((np.ones(joined.sum()), links), (n, n))
        return connected_components(graph, directed=False)[1]

    def _set_references(self, islands: Array, usable: Array, known: Array, held: Array) -> None:
        """Where no voltage angle is read, anchor islands by currents' angles or by a slack bus."""
        meters, sizes = self._meters, np.bincount(islands)

        def count(kind: int) -> Array:
            return np.bincount(
                islands[meters.bus[usable & (meters.kind == kind)]], minlength=len(sizes)
            )

        # A current's angle anchors an island only if the powers place that current in it.
        by_current = ~known[0::2] & ((count(I_ANG) > 0) & (count(P) >= sizes))[islands]
        known[0::2] |= by_current
        held[0::2] &= ~by_current
        if not (usable & meters.is_angle).any():
            slacks = np.flatnonzero(~np.isnan(meters.network.slack_angle))
            slacks = slacks[sizes[islands[slacks]] > 1]
            labels, first = np.unique(islands[slacks], return_index=True)
            anchored = np.isin(islands, labels)
            known[0::2] |= anchored
            held[0::2] &= ~anchored
            held[2 * slacks[first]] = True

    def _decoupled_jacobian(self) -> Array:
        meters, columns = self._meters, self._meters.rows.indices
        own_bus = meters.bus[self._row]
        # One weight for each pair of buses, whichever meter sees it and from whichever end.
        salt = np.random.default_rng(1).random(meters.rows.shape[1])
        weight = np.where(self._own, 0.0, 1 + (97 * salt[columns] * salt[own_bus]) % 1)
        total = np.bincount(self._row, weight)[self._row]
        entries = np.where(self._own, np.where(total > 0, total, 1.0), -weight)
        on_angle = np.isin(meters.kind, (V_ANG, P, I_ANG))[self._row]
        return np.c_[entries * on_angle, entries * ~on_angle].ravel()
