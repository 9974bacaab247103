"""The unknowns that a unit's events share, and the records that they stand for.

Each is 0 where the records and the recordings are right. A parameter's is the logarithm of its
value over its record's. In an array x, each is counted in its own typical size.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple, cast

import numpy as np

from ....filters.gaussian import Array
from ...plant.controls.parameters import Parameter
from ...plant.controls.table import Control
from ...plant.machines import Machines
from ...plant.sheet import IN_ORDER, Sheet
from ...plant.unit import PARTS, Part
from ..inference.posterior import Hypothesis
from .other_dynamics import SHAPES
from .saturation import FUNCTIONS

Parts = Mapping[Part, Sequence[Control]]
Kind = Literal["parameter", "gain", "limit", "dynamics", "nuisance"]

MACHINE, RECORDING = "machine", "recording"
LATE_FREQUENCY = "frequency.skew"  # s by which a frequency that stands for the angle is late
MACHINE_SIZE = 0.2
CONTROL_SIZE = 0.3
_FITTED = ("h", "xd", "xq", "xd1", "xq1", "xd2", "xl", "td1", "td2", "tq1", "tq2", "s10", "s12")
_NEAREST = np.log(0.95)  # that a fit may bring a reactance or a lag to the one above it
_LEAST_CURVE = np.log(1.3)  # S(1.2) over S(1.0); below 1.2, no quadratic passes through both
_OF_THE_TERMINAL = {
    "base": 0.3,  # the logarithm of the factor that p and q lack
    "transformer": 0.06,  # pu between the PMU and the terminal
    "skew": 0.015,  # s by which p and q are late
    "frequency": 0.1,  # the logarithm of the nominal one over that which was given
    "voltage_ratio": 0.003,
    "phase": 0.003,  # rad between the two instrument transformers
    "speed": 0.5,  # its share in the stator's voltage, less a half: 1 in iron, 0 in PSS/E
}
_OF_A_CHANNEL = {  # Scales are logarithms, and skews are in s.
    "vf": {"vf.scale": 0.3, "vf.skew": 0.02},
    "ifd": {"ifd.scale": 0.3, "ifd.skew": 0.02},
    "rotor_angle": {"rotor_angle.zero": 0.05, "rotor_angle.skew": 0.003},
}


class Unknown(NamedTuple):
    """`name` is as in `parameters.csv`. `part` is a control's, `MACHINE` or `RECORDING`."""

    name: str
    part: str
    kind: Kind
    size: float
    about: Parameter | None = None  # a control's
    is_usual: bool = True  # in its record


class Named:
    """Unknowns, by their names and by their places in x."""

    @cached_property
    def each(self) -> list[Unknown]:
        raise NotImplementedError

    @cached_property
    def sizes(self) -> Array:
        return np.array([each.size for each in self.each])

    @cached_property
    def places(self) -> dict[str, int]:
        return {each.name: k for k, each in enumerate(self.each)}

    def of(self, *parts: str, kinds: Collection[Kind] = ()) -> list[int]:
        """The places of those of these parts, and of any of these kinds."""
        chosen = [k for k, each in enumerate(self.each) if each.part in parts]
        return [k for k in chosen if not kinds or self.each[k].kind in kinds]

    def value(self, x: Array, name: str) -> Array:
        """Over any lanes of x, with an axis of one for the frames."""
        return x[..., self.places[name], None] * self.sizes[self.places[name]]

    def vector(self, values: Mapping[str, float]) -> Array:
        """x, for any of these values that the unit has."""
        return np.array([values.get(each.name, 0.0) for each in self.each]) / self.sizes

    def hypothesis(self, name: str, odds: float, deviations: Mapping[str, float]) -> Hypothesis:
        """That these err, each on its own."""
        sizes = self.vector(deviations)
        return Hypothesis(name, odds, 0 * sizes, np.diag(sizes)[:, sizes > 0])

    def feasible(self, x: Array) -> Array:
        """The nearest x that is physical."""
        return x


@dataclass(frozen=True)
class Unknowns(Named):
    """Those that change what the machine's equations infer come first."""

    sheet: Sheet
    parts: Parts
    channels: Collection[str]
    _last_machines: dict[bytes, Machines] = field(default_factory=dict, init=False)

    @cached_property
    def each(self) -> list[Unknown]:
        found = [Unknown(n, RECORDING, "nuisance", size) for n, size in _OF_THE_TERMINAL.items()]
        if "frequency" in self.channels:
            found.append(Unknown(LATE_FREQUENCY, RECORDING, "nuisance", 0.03))
        found += self._of_the_machine()
        for part in PARTS:
            found += self._of_a_part(part)
        for channel in (name for name in self.channels if name in _OF_A_CHANNEL):
            found += [Unknown(n, channel, "nuisance", s) for n, s in _OF_A_CHANNEL[channel].items()]
        return found

    def saturation(self, axis: str) -> list[int]:
        """The places of the GP's weights."""
        return [k for name, k in self.places.items() if name.startswith(f"saturation.{axis}")]

    def sheet_at(self, x: Array) -> Sheet:
        factors = self._factors(x, MACHINE)
        factors |= {low: factors[high] for low, high in self._ties.items()}
        return self.sheet.scaled(factors)

    def machines_at(self, lanes: Array) -> Machines:
        """Their x''q may part from x''d. Each event asks for the same, so the last are kept."""
        if (key := lanes.tobytes()) not in self._last_machines:
            rows = [self.sheet_at(x).parameters() for x in lanes]
            for row, x in zip(rows, lanes, strict=True) if "saliency" in self.places else ():
                row["xq2"] *= np.exp(self.value(x, "saliency").item())
            self._last_machines.clear()
            self._last_machines[key] = Machines.of(rows)
        return self._last_machines[key]

    def controls_at(self, x: Array, part: Part) -> list[Control]:
        factors = self._factors(x, part)
        return [
            Control(c.model, {n: v * factors.get(label(c, n), 1.0) for n, v in c.values.items()})
            for c in self.parts.get(part, ())
        ]

    def feasible(self, x: Array) -> Array:
        """The nearest x at which the machine's parameters are in their physical order."""
        logs = x * self.sizes
        for _ in range(len(self._order)):
            for high, low, room in self._order:
                excess = max(logs[low] - logs[high] - room, 0.0) / 2
                logs[high], logs[low] = logs[high] + excess, logs[low] - excess
        return logs / self.sizes

    def _factors(self, x: Array, part: str) -> dict[str, float]:
        factors = np.exp(x * self.sizes).tolist()
        return {self.each[k].name: factors[k] for k in self.of(part, kinds=RECORDED)}

    @cached_property
    def _pairs(self) -> list[tuple[str, str]]:
        """Of parameters that have an order, the higher first."""
        absent = ("tq1", "xq1") if self.sheet.order < 6 else ()
        held = [n for n in _FITTED if self.sheet.values.get(n) and n not in absent]
        return [pair for chain in IN_ORDER for pair in pairwise(n for n in chain if n in held)]

    @cached_property
    def _ties(self) -> dict[str, str]:
        """A transient reactance that equals the subtransient one stands for no winding."""
        values, last_q = self.sheet.values, "xq2" if self.sheet.values.get("xq2") else "xd2"
        pairs = (("xd1", "xd2"), ("xq1", last_q))
        return {high: "xd2" for high, low in pairs if values.get(high) == values.get(low, np.nan)}

    @cached_property
    def _order(self) -> list[tuple[int, int, float]]:
        """Two places, and the most by which the second may gain on the first."""
        found, values = [], self.sheet.values
        for high, low in [*self._pairs, ("s12", "s10")]:
            places = [self.places.get(self._ties.get(name, name), -1) for name in (high, low)]
            if min(places) >= 0 and places[0] != places[1]:
                nearest = -_LEAST_CURVE if high == "s12" else _NEAREST
                found.append((*places, max(nearest - np.log(values[low] / values[high]), 0.0)))
        return found

    def _of_the_machine(self) -> Iterator[Unknown]:
        absent = [*self._ties, *(("tq1", "xq1") if self.sheet.order < 6 else ())]
        for name in _FITTED:
            if self.sheet.values.get(name) and name not in absent:
                size = 3 * MACHINE_SIZE if name[0] == "s" else MACHINE_SIZE
                yield Unknown(name, MACHINE, "parameter", size)
        if self.sheet.order > 2:
            if "xq1" not in self._ties:
                yield Unknown("saliency", MACHINE, "nuisance", 0.1)  # log(x''q / x''d)
            for axis, size in (("d", 0.05), ("q", 0.2)):
                for k in range(FUNCTIONS):
                    yield Unknown(f"saturation.{axis}{k}", MACHINE, "dynamics", size)

    def _of_a_part(self, part: Part) -> Iterator[Unknown]:
        """A parameter that is 0 is taken to be absent."""
        for control in self.parts.get(part, ()):
            for name in control.diagram.of_kind(*RECORDED):
                if value := control.values.get(name):
                    about = control.diagram.described[name]
                    kind, is_usual = cast(Kind, about.kind), about.is_usual(value)
                    yield Unknown(label(control, name), part, kind, CONTROL_SIZE, about, is_usual)
        for name, shape in SHAPES[part].items():
            yield Unknown(name, part, "nuisance" if shape.is_usual else "dynamics", shape.size)


RECORDED: tuple[Kind, ...] = ("parameter", "gain", "limit")  # the kinds that a record holds


def label(control: Control, name: str) -> str:
    return f"{control.diagram.role}.{name}"
