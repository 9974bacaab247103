"""Buses, branches and their admittances, in per unit on the system base."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ...filters.gaussian import Array
from ..errors import InputError

_BRANCH_NAME = re.compile(r"(?:line)?(\d+)-(\d+)(?:#(\d+))?")


@dataclass(frozen=True)
class Branches:
    """π sections, each behind an ideal transformer at its start. One entry a branch."""

    start: Array  # bus index
    end: Array
    impedance: Array
    start_shunt: Array  # admittance to ground, on the section's side of the transformer
    end_shunt: Array
    tap: Array  # complex ratio; 1 for a line
    closed: Array

    def two_ports(self) -> Array:
        """Admittances (branch, 2, 2) from the voltages at (start, end) to the currents there."""
        series = 1 / self.impedance
        blocks = [
            [(series + self.start_shunt) / np.abs(self.tap) ** 2, -series / self.tap.conj()],
            [-series / self.tap, series + self.end_shunt],
        ]
        return np.moveaxis(np.array(blocks) * self.closed, -1, 0)


@dataclass(frozen=True)
class VoltageControl:
    """What limits the generators that hold voltages, and where they hold them. One entry a bus.

    Attributes:
        q_min, q_max: of the reactive power that the bus generates.
        regulated: the index of the bus whose voltage is held at this one's `v_set`.
        share: of the reactive power, among the buses that regulate the same one.
        releases: whether a bus leaves its limit when the voltage comes back, as in PSS/E.
            MATPOWER and pandapower keep it there.
    """

    q_min: Array
    q_max: Array
    regulated: Array
    share: Array
    releases: bool


@dataclass(frozen=True)
class Network:
    """A grid at an operating point. Arrays have one entry a bus."""

    numbers: Array
    load: Array  # complex power drawn at 1 pu
    generation: Array  # complex power scheduled; the power flow finds what is not fixed
    shunt: Array  # admittance to ground
    v_set: Array  # the magnitude held by a generator; NaN at other buses
    slack_angle: Array  # the angle held at a slack bus; NaN at other buses
    branches: Branches
    base_mva: float
    complete: bool = True  # False if the file has devices that count as unknown injections
    # A line that is open at one end gets a bus of its own there, but keeps its name.
    stands_for: Mapping[int, int] = field(default_factory=dict)
    control: VoltageControl | None = None  # None: each generator holds its own bus, unlimited
    varying_load: Array | None = None  # (2, n): the parts of `load` that go with V and with V²
    stored: Array | None = None  # the voltages of the file's own solution
    merged: Mapping[int, int] = field(default_factory=dict)  # a bus, and the one it is switched to
    passive: frozenset[int] = frozenset()  # of the merged buses, those with no load or generator
    left_out: frozenset[int] = frozenset()  # the numbers of buses that the file has out of service

    def load_at(self, magnitude: Array) -> tuple[Array, Array]:
        """The power drawn at these voltages, and its derivative."""
        if self.varying_load is None:
            return self.load, 0 * self.load
        current, admittance = self.varying_load
        change = current * (magnitude - 1) + admittance * (magnitude**2 - 1)
        return self.load + change, current + 2 * admittance * magnitude

    def produced(self, voltage: Array) -> Array:
        """The power that each bus generates at these voltages."""
        return voltage * (self.admittance() @ voltage).conj() + self.load_at(np.abs(voltage))[0]

    def switched(self, closed: Array) -> Self:
        return replace(self, branches=replace(self.branches, closed=closed))

    def only(self, kept: Array) -> "Network":
        """The buses with these flags, and the branches between them."""
        inside, index = kept[self.branches.start] & kept[self.branches.end], np.cumsum(kept) - 1
        branches = Branches(*(part[inside] for part in vars(self.branches).values()))
        branches = replace(branches, start=index[branches.start], end=index[branches.end])
        buses = (self.numbers, self.load, self.generation, self.shunt, self.v_set, self.slack_angle)
        numbers, load, generation, shunt, v_set, slack_angle = (part[kept] for part in buses)
        return Network(
            numbers, load, generation, shunt, v_set, slack_angle, branches, self.base_mva
        )

    def admittance(self) -> sparse.csr_array:
        """The bus admittance matrix, without loads."""
        ends = np.stack([self.branches.start, self.branches.end], axis=-1)
        rows, columns = np.repeat(ends, 2, axis=-1).ravel(), np.tile(ends, 2).ravel()
        n = len(self.numbers)
        lines = sparse.coo_array((self.branches.two_ports().ravel(), (rows, columns)), (n, n))
        return sparse.csr_array(lines + sparse.diags_array(self.shunt))

    def islands(self) -> Array:
        """A label for each bus, shared by the buses that closed branches join."""
        closed, n = self.branches.closed, len(self.numbers)
        links = (self.branches.start[closed], self.branches.end[closed])
        graph = sparse.coo_array((np.ones(closed.sum()), links), (n, n))
        return connected_components(graph, directed=False)[1]

    def idle_voltage(self) -> Array:
        """The voltages that drive the least current through the transformers: a flat start.

        Without taps and phase shifts it is 1 pu everywhere, at the slack's angle.
        """
        branches, n = self.branches, len(self.numbers)
        ends, rows = np.r_[branches.start, branches.end], np.tile(np.arange(len(branches.tap)), 2)
        signs = np.repeat([1.0, -1.0], len(branches.tap))
        difference = sparse.csr_array((signs, (rows, ends)), (len(branches.tap), n))
        weighted = difference.T @ sparse.diags_array(branches.closed / np.abs(branches.impedance))
        stiffness, shifts = weighted @ difference, weighted @ np.log(branches.tap.astype(complex))
        held = ~np.isnan(self.slack_angle)
        pull = 1e8 * held + 1e-8
        angle = spsolve(
            sparse.csc_array(stiffness + sparse.diags_array(pull)),
            shifts.imag + pull * np.nan_to_num(self.slack_angle),
        )
        # Magnitudes are drawn to 1 pu, so that ratios along a path do not pile up.
        log_magnitude = spsolve(sparse.csc_array(stiffness + sparse.eye_array(n)), shifts.real)
        return np.exp(log_magnitude + 1j * np.where(held, self.slack_angle, angle))

    def bus_index(self, number: int) -> int:
        number = self.merged.get(number, number)
        if number not in self._bus_indices:
            raise InputError(f"the case has no bus {number}; check that it is the right case")
        return self._bus_indices[number]

    def branch_index(self, name: str) -> tuple[int, int]:
        """The branch `2-4`, `line4-2` or `2-4#2`, and which end (0 or 1) is named first."""
        if match := _BRANCH_NAME.fullmatch(name):
            key = f"{int(match[1])}-{int(match[2])}" + _circuit_suffix(int(match[3] or 1))
            if key in self._branch_indices:
                return self._branch_indices[key]
            start, end = (
                self.merged.get(int(number), int(number)) for number in match.groups()[:2]
            )
            is_alone = not match[3] and f"{start}-{end}#2" not in self._branch_indices
            if is_alone and f"{start}-{end}" in self._branch_indices:
                return self._branch_indices[f"{start}-{end}"]
        raise InputError(
            f"the case has no line {name.removeprefix('line')}; check that it is the right case,"
            " and name a line by its two buses, with #2 for the second of a parallel pair"
        )

    @cached_property
    def branch_names(self) -> list[str]:
        """`<from>-<to>`; parallel branches count up from `#2`, whichever way they point."""
        seen: Counter[frozenset[int]] = Counter()
        names = []
        for ends in self.numbers[np.c_[self.branches.start, self.branches.end]].tolist():
            start, end = (self.stands_for.get(number, number) for number in ends)
            pair = frozenset((start, end))
            seen[pair] += 1
            names.append(f"{start}-{end}{_circuit_suffix(seen[pair])}")
        return names

    @cached_property
    def _bus_indices(self) -> dict[int, int]:
        return {number: index for index, number in enumerate(self.numbers.tolist())}

    @cached_property
    def _branch_indices(self) -> dict[str, tuple[int, int]]:
        indices = {}
        for index, name in enumerate(self.branch_names):
            indices[name] = (index, 0)
            indices[re.sub(r"(\d+)-(\d+)", r"\2-\1", name)] = (index, 1)
        return indices


def _circuit_suffix(circuit: int) -> str:
    return "" if circuit == 1 else f"#{circuit}"
