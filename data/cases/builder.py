"""A network, gathered element by element. Every foreign case format is read into one of these."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...models.errors import InputError
from ...models.grid.case import Grid
from ...models.grid.network import Branches, Network

log = logging.getLogger(__name__)

LOAD_BUS, GENERATOR_BUS, SLACK_BUS, ISOLATED_BUS = 1, 2, 3, 4
_NO_IMPEDANCE = 1e-7  # pu; less is a stand-in for 0, or rounding in a star point's leg
_TIE_REACTANCE = 1e-4  # pu; PSS/E's threshold for a line of no impedance


@dataclass
class Bus:
    """Powers are in MW and Mvar, as every format gives them; `shunt` is drawn at 1 pu."""

    kind: int
    angle: float  # degrees
    base_kv: float = 0.0
    load: complex = 0j
    shunt: complex = 0j
    generation: complex = 0j
    v_set: float = np.nan


@dataclass
class CaseBuilder:
    path: Path
    base_mva: float
    frequency: float = 60.0
    buses: dict[int, Bus] = field(default_factory=dict)
    branches: list[tuple[int, int, complex, complex, complex, complex, bool]] = field(
        default_factory=list
    )
    complete: bool = True
    stands_for: dict[int, int] = field(default_factory=dict)

    def leave_out(self, devices: str) -> None:
        self.complete = False
        self.note(f"its {devices} are not modelled; they count as injections")

    def note(self, what: str) -> None:
        """Tell the user of something that the network cannot hold as the file has it."""
        log.warning("%s: %s", self.path, what)

    def add_bus(self, number: int, bus: Bus) -> None:
        if number in self.buses:
            raise InputError(f"{self.path}: bus {number} is listed twice; keep one entry")
        self.buses[number] = bus

    def bus(self, number: int) -> Bus:
        if number not in self.buses:
            raise InputError(f"{self.path}: bus {number} is used but not listed; add it")
        return self.buses[number]

    def add_generator(self, number: int, power: complex, v_set: float) -> None:
        bus = self.bus(number)
        bus.generation += power
        if bus.kind in (GENERATOR_BUS, SLACK_BUS):
            bus.v_set = v_set

    def add_branch(
        self,
        ends: tuple[int, int],
        impedance: complex,
        shunts: tuple[complex, complex],
        tap: complex,
        closed: bool,
    ) -> None:
        """A branch as `Branches` has it, in pu."""
        if any([self.bus(number).kind == ISOLATED_BUS for number in ends]):
            return
        if abs(impedance) < _NO_IMPEDANCE:
            self.note(f"line {ends[0]}-{ends[1]} has no impedance and gets x = {_TIE_REACTANCE} pu")
            impedance = 1j * _TIE_REACTANCE
        self.branches.append((*ends, impedance, *shunts, tap, closed))

    def grid(self) -> Grid:
        live = {number: bus for number, bus in self.buses.items() if bus.kind != ISOLATED_BUS}
        if dead := [number for number in self.buses if number not in live]:
            self.note(f"{len(dead)} isolated buses, such as {dead[0]}, are left out")
        if not self.branches or not self.base_mva > 0:
            raise InputError(f"{self.path} has no branches or no MVA base; give a whole case")
        index, buses = {number: k for k, number in enumerate(live)}, live.values()
        start, end, *electrical, closed = map(np.array, zip(*self.branches, strict=True))
        powers = np.array([[bus.load, bus.generation, bus.shunt.conjugate()] for bus in buses])
        if not (np.isfinite(powers).all() and np.isfinite(electrical).all()):
            raise InputError(f"{self.path} has a power or an impedance that is not finite; mend it")
        load, generation, shunt = powers.T / self.base_mva
        slack = np.array([bus.kind == SLACK_BUS for bus in buses])
        v_set = np.array([bus.v_set for bus in buses])
        impedance, start_shunt, end_shunt, tap = np.array(electrical, dtype=complex)
        start, end = (np.array([index[number] for number in side]) for side in (start, end))
        network = Network(
            np.array(list(live)),
            load,
            generation,
            shunt,
            np.where(slack & np.isnan(v_set), 1.0, v_set),
            np.where(slack, np.radians([bus.angle for bus in buses]), np.nan),
            Branches(start, end, impedance, start_shunt, end_shunt, tap, closed),
            self.base_mva,
            self.complete,
            self.stands_for,
        )
        return Grid(self.path.name, network, self.frequency)
