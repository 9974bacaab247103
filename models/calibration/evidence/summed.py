"""Several units behind one meter. All have its voltage, and their powers add.

Their sum seldom tells whose error it shows. So each unknown is a factor that the machines share.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....filters.gaussian import Array
from ...inverter.records import Plant
from ...plant.machines import Machines
from ...plant.sheet import Sheet
from ...plant.unit import OUTPUTS, PARTS, Unit
from ..inference.alternatives import Alternatives
from ..inference.likelihood import Residual
from ..inference.posterior import Prior
from ..inverter.evidence import PlantEvent, PlantUnknowns
from ..options import CalibrationOptions
from .events import Stretch
from .playback import Played, terminal_of
from .playback_errors import ROW, playback_errors
from .priors import FAR_OFF
from .unknowns import CONTROL_SIZE, MACHINE, MACHINE_SIZE, Named, Parts, Unknown

_SHARED = {"h": ("h",), "xd": ("xd", "xd1", "xd2", "xl"), "xq": ("xq", "xq1")}  # what each scales
_NUDGE = 0.01
_RIGHT = 0.15  # of an unknown's typical size: how near right records are
_ODDS_ALONE, _ODDS_OF_ALL = 0.05, 0.05


class Member(NamedTuple):
    """`size` is its base over the meter's. `excess` is its resting power beyond that share."""

    model: Sheet | Plant
    parts: Parts
    size: float
    excess: complex  # in its own pu


def play_together(members: Sequence[Member], event: Stretch, options: CalibrationOptions) -> Played:
    resting = event.operating_point[1]
    loading = resting / sum(each.size for each in members)
    total = sum(each.size * _power(each, event, loading + each.excess) for each in members)
    return Played(event, event.trusted(options), np.asarray(total))


@dataclass(frozen=True)
class SharedUnknowns(Named):
    members: Sequence[Member]

    @cached_property
    def each(self) -> list[Unknown]:
        found = [Unknown(name, MACHINE, "parameter", MACHINE_SIZE) for name in _SHARED]
        return found + [Unknown(f"the {part}s' gain", part, "gain", CONTROL_SIZE) for part in PARTS]

    def members_at(self, x: Array) -> list[Member]:
        factors = np.exp(x * self.sizes).tolist()
        scaled = {n: f for names, f in zip(_SHARED.values(), factors, strict=False) for n in names}
        gains, members = dict(zip(PARTS, factors[len(_SHARED) :], strict=True)), []
        for each in self.members:
            parts = {}
            for part, (*others, last) in each.parts.items():
                changes = {n: last.values[n] * gains[part] for n in last.diagram.of_kind("gain")}
                parts[part] = [*others, last.changed(**changes)]
            model = each.model.scaled(scaled) if isinstance(each.model, Sheet) else each.model
            members.append(each._replace(model=model, parts=parts))
        return members


@dataclass
class SummedEvent:
    """An `optimiser.Event`. The set-points are taken for a wander."""

    unknowns: SharedUnknowns
    event: Stretch
    options: CalibrationOptions
    _log_scales: dict[str, Array] = field(default_factory=dict)

    @property
    def group(self) -> Hashable:
        return self.event.source

    def linearised(self, x: Array) -> dict[str, Residual]:
        value, *nudged = (
            self._error(x + step, self.event) for step in _NUDGE * np.eye(1 + len(x), len(x), -1)
        )
        slopes, found = (np.array(nudged) - value) / _NUDGE, {}
        table, noise = (
            np.vstack([value - x @ slopes, slopes]).T,
            np.zeros((len(value), 1 + len(x)), complex),
        )
        noise[:, 0] = self._error(x, self.event.with_probe()) - value
        for test, part in (("p", np.real), ("q", np.imag)):
            errors = playback_errors(self.event, test, part(noise[:, 0]), is_regulated=False)
            scales = self._log_scales.get(test, np.zeros(len(errors.sources)))
            found[test] = Residual(part(table), part(noise), x, errors, scales)
        return found

    def keep(self, test: str, own: Array, log_scales: Array) -> None:
        self._log_scales[test] = log_scales

    def alternatives(self, test: str) -> list[Alternatives]:
        return []

    def adopt(self, test: str, label: object, own: Array) -> None:
        """It has no alternatives."""

    def _error(self, x: Array, event: Stretch) -> Array:
        played = play_together(self.unknowns.members_at(x), event, self.options)
        return event.in_rows(played.modelled - event.power, ROW)


@dataclass(frozen=True)
class SummedModel:
    """An `optimiser.Model`."""

    unknowns: SharedUnknowns
    recorded: Sequence[Stretch]
    options: CalibrationOptions
    usual, free, odds = (), (FAR_OFF,), 1.0

    @cached_property
    def events(self) -> list[SummedEvent]:
        return [SummedEvent(self.unknowns, each, self.options) for each in self.recorded]

    @cached_property
    def prior(self) -> Prior:
        names, hypothesis = list(self.unknowns.places), self.unknowns.hypothesis
        alone = [hypothesis(name, _ODDS_ALONE, {name: 0.4}) for name in names]
        together = hypothesis(FAR_OFF, _ODDS_OF_ALL, dict.fromkeys(names, 0.3))
        return Prior(np.full(len(names), _RIGHT), [*alone, together])

    @property
    def start(self) -> Array:
        return np.zeros(len(self.unknowns.each))

    def feasible(self, x: Array) -> Array:
        return x


def _power(member: Member, event: Stretch, resting: complex) -> Array:
    if isinstance(member.model, Plant):
        values = event.values.copy()
        values[:, 2:4] = resting.real, resting.imag
        own = replace(event, values=values)
        return PlantEvent(PlantUnknowns(member.model), own).played(member.model)
    machine, opening = Machines.one(member.model.parameters()), slice(event.opening)
    unit = Unit.at_rest(machine, member.parts, event.operating_point[0], resting)
    time, angle = event.time - event.time[0], event.values[:, 1]
    angle = angle - np.polyval(np.polyfit(time[opening], angle[opening], 1), time)
    outputs = unit.run(terminal_of(event, event.values[:, 0], angle), event.period, event.frequency)
    return np.nan_to_num(outputs[:, OUTPUTS.index("p")] + 1j * outputs[:, OUTPUTS.index("q")])
