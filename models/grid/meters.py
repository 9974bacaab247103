"""Meters on a network: what each would read at given bus voltages, and its derivatives.

A state is (θ, V) for each bus in turn. Every measurement is a function of one bus's voltage and of
one current, which is a sparse row of admittances times the voltages.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ...filters.compiled import compiled
from ...filters.gaussian import Array, wrap
from ..errors import InputError
from .network import Network

QUANTITIES = ("v_mag", "v_ang", "p", "q", "i_mag", "i_ang")
V_MAG, V_ANG, P, Q, I_MAG, I_ANG = range(6)
WEAK_CURRENT = 5.0  # standard deviations of its magnitude


@dataclass(frozen=True)
class Meters:
    """One entry a meter. `rows` always holds an entry for the meter's own `bus`."""

    network: Network
    names: list[str]
    kind: Array  # index into QUANTITIES
    bus: Array
    branch: Array  # −1 for a meter at a bus
    rows: sparse.csr_array
    rejectable: Array  # False for a zero injection, which is knowledge and not a measurement

    @classmethod
    def named(cls, network: Network, names: Sequence[str], empty_buses: Sequence[int] = ()) -> Self:
        """The meters `bus4.p`, `line2-4.i_ang` and so on, then p and q of the `empty_buses`."""
        rejectable = np.arange(len(names) + 2 * len(empty_buses)) < len(names)
        names = [*names, *(f"bus{number}.{q}" for number in empty_buses for q in "pq")]
        kind, bus, branch = np.array([_locate(network, name) for name in names]).T.copy()
        return cls._placed(network, names, kind, bus, branch, rejectable)

    @classmethod
    def _placed(
        cls,
        network: Network,
        names: list[str],
        kind: Array,
        bus: Array,
        branch: Array,
        rejectable: Array,
    ) -> Self:
        n, ends = len(network.numbers), np.c_[network.branches.start, network.branches.end]
        # Each meter's row among all injections and branch ends, or else the last, which is empty
        source, on_branch = np.where(kind >= P, bus, -1), branch >= 0
        source[on_branch] = (
            n + 2 * branch[on_branch] + (bus[on_branch] != ends[branch[on_branch], 0])
        )
        into_ends = sparse.csr_array(
            (
                network.branches.two_ports().ravel(),
                (np.repeat(np.arange(ends.size), 2), np.tile(ends, 2).ravel()),
            ),
            (ends.size, n),
        )
        currents = sparse.vstack(
            [network.admittance(), into_ends, sparse.csr_array((1, n))]
        ).tocsr()
        currents.eliminate_zeros()
        picked = currents[source].tocoo()
        places = (np.r_[picked.row, np.arange(len(bus))], np.r_[picked.col, bus])
        rows = sparse.csr_array((np.r_[picked.data, 0 * bus], places), (len(bus), n))
        return cls(network, names, kind, bus, branch, rows, rejectable)

    def within(self, closed: Array, live: Array, kept: Array) -> Self:
        """The `kept` meters, on the `live` buses and with these branches `closed`."""
        network, branches = self.network.switched(closed), self.network.branches
        inside = np.r_[np.cumsum(live[branches.start] & live[branches.end]) - 1, -1]
        return self._placed(
            network if live.all() else network.only(live),
            [self.names[m] for m in kept],
            self.kind[kept],
            (np.cumsum(live) - 1)[self.bus[kept]],
            inside[self.branch[kept]],
            self.rejectable[kept],
        )

    def with_states(self) -> Self:
        """These meters, and then one that cannot be rejected for each state."""
        n, numbers = len(self.network.numbers), self.network.numbers
        return self._placed(
            self.network,
            self.names + [f"bus{number}.{q}" for number in numbers for q in ("v_ang", "v_mag")],
            np.r_[self.kind, [V_ANG, V_MAG] * n],
            np.r_[self.bus, np.arange(2 * n) // 2],
            np.r_[self.branch, [-1] * 2 * n],
            np.r_[self.rejectable, [False] * 2 * n],
        )

    @cached_property
    def far_bus(self) -> Array:
        """The other end of each meter's branch, or else its own bus."""
        branches = self.network.branches
        both = np.r_[branches.start + branches.end, 0][self.branch]
        return np.where(self.branch >= 0, both - self.bus, self.bus)

    @cached_property
    def pattern(self) -> tuple[Array, Array, int]:
        """The Jacobian's CSR pointers and columns, and its width."""
        columns = (2 * self.rows.indices[:, None] + [0, 1]).ravel()
        return 2 * self.rows.indptr, columns, 2 * self.rows.shape[1]

    @cached_property
    def is_angle(self) -> Array:
        return (self.kind == V_ANG) | (self.kind == I_ANG)

    @cached_property
    def partner(self) -> Array:
        """For each half of a current phasor, the meter of the other half; -1 for the rest."""
        index, other = (
            {name: k for k, name in enumerate(self.names)},
            {"i_mag": "i_ang", "i_ang": "i_mag"},
        )
        parts = (name.rpartition(".") for name in self.names)
        return np.array(
            [index.get(f"{site}.{other.get(q[:5])}{q[5:]}", -1) for site, _, q in parts]
        )

    def read(self, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        """The measurements (..., m) at states (..., 2n), and the Jacobians' values on `pattern`.

        Polar currents bend sharply close to zero. Where `near` (..., m) holds a phasor and not
        NaN, a current's magnitude and angle are instead taken along and across that phasor.
        """
        flat = np.ascontiguousarray(states).reshape(-1, states.shape[-1])
        shape = (len(flat), len(self.kind))
        around = np.full(shape, np.nan + 0j) if near is None else near.reshape(shape)
        rows = self.rows
        values, jacobian = _read(
            flat, self.kind, self.bus, rows.indptr, rows.indices, rows.data, around
        )
        return values.reshape(*states.shape[:-1], -1), jacobian.reshape(*states.shape[:-1], -1)

    def as_sparse(self, jacobian: Array) -> sparse.csr_array:
        indptr, columns, width = self.pattern
        return sparse.csr_array((jacobian, columns, indptr), (len(self.kind), width))

    def dense(self, jacobian: Array) -> Array:
        """Jacobians (..., m, 2n) from their values."""
        indptr, columns, width = self.pattern
        matrix = np.zeros((*jacobian.shape[:-1], len(self.kind), width))
        matrix[..., np.repeat(np.arange(len(self.kind)), np.diff(indptr)), columns] = jacobian
        return matrix

    def phasors(self, measurements: Array) -> Array:
        """The measured current at both meters of each whole phasor (..., m); NaN elsewhere."""
        other = np.where(self.partner >= 0, measurements[..., self.partner], np.nan)
        size, angle = np.where(self.kind == I_MAG, [measurements, other], [other, measurements])
        return np.maximum(size, 1e-9) * np.exp(1j * angle)

    def phasor_sigma(self, near: Array, sigma: Array) -> Array:
        """`sigma`, but the angle of a current lost in the noise says only that it is small."""
        size, size_sigma = np.abs(near), sigma[self.partner]
        blurred = (self.kind == I_ANG) & (size < WEAK_CURRENT * size_sigma)
        return np.where(blurred, size_sigma / size, sigma)

    def residuals(self, measurements: Array, values: Array, near: Array | None) -> Array:
        """Measurements less the `values` that `read` gave, with angles compared the short way."""
        residuals = measurements - values
        residuals[..., self.is_angle] = wrap(residuals[..., self.is_angle])
        if near is None:
            return residuals
        return np.where(self.is_angle & ~np.isnan(near), np.angle(near) - values, residuals)


def all_meters(network: Network) -> list[str]:
    """V, p and q at every bus, and p and q at the start of every closed branch."""
    lines = [
        name for name, on in zip(network.branch_names, network.branches.closed, strict=True) if on
    ]
    buses = [f"bus{number}.{q}" for number in network.numbers for q in ("v_mag", "p", "q")]
    return buses + [f"line{name}.{q}" for name in lines for q in "pq"]


def to_state(voltage: Array) -> Array:
    return np.stack([np.angle(voltage), np.abs(voltage)], axis=-1).reshape(*voltage.shape[:-1], -1)


def to_voltage(state: Array) -> Array:
    return state[..., 1::2] * np.exp(1j * state[..., 0::2])


def _locate(network: Network, name: str) -> tuple[int, int, int]:
    """A meter's kind, bus and branch. A second meter of `bus4.p` is `bus4.p_2`."""
    site, _, quantity = name.rpartition(".")
    quantity = quantity.rstrip("_0123456789")
    kind = QUANTITIES.index(quantity) if quantity in QUANTITIES else -1
    if site.startswith("bus") and V_MAG <= kind <= Q:
        return kind, network.bus_index(int(site[3:])), -1
    if site.startswith("line") and kind >= P:
        branch, side = network.branch_index(site)
        bus = (network.branches.start, network.branches.end)[side][branch]
        return kind, bus, branch
    raise InputError(
        f"{name} is no meter; a bus has v_mag, v_ang, p and q, and a line p, q, i_mag and i_ang"
    )


@compiled
def _read(
    states: Array, kind: Array, bus: Array, indptr: Array, columns: Array, data: Array, near: Array
) -> tuple[Array, Array]:
    values, jacobian = np.empty(near.shape), np.zeros((len(states), 2 * len(data)))
    for b, state in enumerate(states):
        unit = np.cos(state[0::2]) + 1j * np.sin(state[0::2])
        voltage = state[1::2] * unit
        for m, own in enumerate(bus):
            if kind[m] <= V_ANG:
                values[b, m] = state[2 * own + 1 - kind[m]]
                jacobian[b, 2 * indptr[m] + 1 - kind[m]] = 1.0
                continue
            current = 0j
            for k in range(indptr[m], indptr[m + 1]):
                current += data[k] * voltage[columns[k]]
            # A change dI of the current changes the measurement by Re(lever·dI).
            if kind[m] <= Q:
                lever = voltage[own].conjugate() * (1 if kind[m] == P else 1j)
                values[b, m] = (lever * current).real
            else:
                base = current if math.isnan(near[b, m].real) else near[b, m]
                size = max(abs(base), 1e-12)
                lever = base.conjugate() / size * (1 if kind[m] == I_MAG else -1j / size)
                offset = 0.0 if kind[m] == I_MAG else math.atan2(base.imag, base.real)
                values[b, m] = offset + (lever * current).real
            for k in range(indptr[m], indptr[m + 1]):
                change = lever * data[k] * unit[columns[k]]
                by_angle, by_size = -state[2 * columns[k] + 1] * change.imag, change.real
                if kind[m] <= Q and columns[k] == own:  # Power moves with its own voltage, too.
                    by_angle += (lever * current).imag
                    by_size += values[b, m] / state[2 * own + 1]
                jacobian[b, 2 * k], jacobian[b, 2 * k + 1] = by_angle, by_size
    return values, jacobian
