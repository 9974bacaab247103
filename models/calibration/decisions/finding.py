"""A unit's posterior over some recordings, and the quantities on which its parts are judged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....filters.gaussian import Array
from ...plant.sheet import Sheet
from ...plant.unit import PARTS, Part
from ..evidence.other_dynamics import STABILISING
from ..evidence.playback import Conditions, Playback, play_unit
from ..evidence.priors import MISTAKES
from ..evidence.unit import AS_RECORDED, UnitModel
from ..evidence.unknowns import MACHINE, Named, Parts, Unknowns
from ..inference.optimiser import Fit
from ..inference.posterior import Posterior
from ..options import CalibrationOptions

RESPONSE = "its response"

_MAIN = ("h", "xq", "xd", "xd1", "td1")  # Any other must be twice as far off to matter.
_CURVE_TOLERANCE = 0.05  # of S(1.0) or S(1.2)
_LEAST_MISTAKES = dict(base=0.2, transformer=0.03, skew=0.004, frequency=0.1)  # as their unknowns


class Quantity(NamedTuple):
    """It is beyond its tolerance where ‖measure·x‖ > 1. A part fits only if each key one is not."""

    name: str
    measure: Array
    is_key: bool = False


@dataclass(frozen=True)
class Belief:
    """What the one rule reads, of a machine or of any other device."""

    fit: Fit[Any]

    @property
    def posterior(self) -> Posterior:
        return self.fit.posterior

    @property
    def unknowns(self) -> Named:
        return self.fit.model.unknowns

    @property
    def options(self) -> CalibrationOptions:
        return self.fit.model.options

    @cached_property
    def quantities(self) -> dict[str, list[Quantity]]:
        raise NotImplementedError

    @cached_property
    def mistakes(self) -> list[Quantity]:
        return []

    @cached_property
    def all_free(self) -> Posterior:
        """If every parameter may be far off."""
        return self.posterior.supposing(self.fit.model.free)

    def chance_beyond(self, quantities: Sequence[Quantity]) -> float:
        """That any of them is, at least."""
        chances = [self.posterior.beyond(each.measure) for each in quantities]
        return float(self.posterior.weights @ np.max(chances, axis=0))

    def chance_within(self, quantities: Sequence[Quantity]) -> float:
        """That all of them are, at least, by Bonferroni's inequality."""
        chances = [self.posterior.beyond(each.measure) for each in quantities]
        return float(1 - self.posterior.weights @ np.sum(chances, axis=0).clip(max=1))

    def value(self, name: str) -> float:
        """An unknown's posterior mean, if it is beyond its tolerance or has none."""
        means = self.unknowns.value(self.posterior.components[0], name)[:, 0]
        weights = self.posterior.weights * (np.abs(means) > _LEAST_MISTAKES.get(name, 0.0))
        return float(weights @ means / max(weights.sum(), 1e-300))

    def scalar(self, name: str, tolerance: float, is_key: bool = False) -> Quantity:
        place, measure = self.unknowns.places[name], np.zeros((1, len(self.unknowns.each)))
        measure[0, place] = self.unknowns.sizes[place] / tolerance
        return Quantity(name, measure, is_key)


@dataclass(frozen=True)
class Finding(Belief):
    fit: Fit[UnitModel]

    @property
    def unknowns(self) -> Unknowns:
        return self.fit.model.unknowns

    @cached_property
    def quantities(self) -> dict[str, list[Quantity]]:
        """Of each part that is tested."""
        found = {MACHINE: self._of_the_machine()}
        return found | {part: self._of_a_control(part) for part in self.unknowns.parts}

    @property
    def main_parameters(self) -> list[str]:
        return [u.name for u in self.unknowns.each if u.name in _MAIN or u.kind == "gain"]

    @cached_property
    def mistakes(self) -> list[Quantity]:
        return [self.scalar(name, _LEAST_MISTAKES[name]) for name in MISTAKES]

    @property
    def chance_of_a_mistake(self) -> float:
        """In the recordings."""
        if self.fit.model.signs != AS_RECORDED:
            return self.fit.chance
        return 1 - self.fit.chance * (1 - self.posterior.chance_of(MISTAKES))

    @cached_property
    def moving(self) -> list[int]:
        """The places of the events among the stretches, of which the others are steady running."""
        return [k for k, each in enumerate(self.fit.model.recorded) if not each.is_steady]

    @cached_property
    def playbacks(self) -> list[Playback]:
        """Of the records as given, in each event."""
        unit = self.fit.model.unit
        return [self.played(k, unit.sheet, unit.parts) for k in self.moving]

    def played(self, k: int, sheet: Sheet, parts: Parts) -> Playback:
        share = float(np.clip(0.5 + self.value("speed"), 0, 1))
        conditions = Conditions(self.fit.model.events[k].unrecorded, share)
        return play_unit(sheet, parts, self.fit.model.recorded[k], self.options, conditions)

    def limited_parts(self, k: int) -> list[Part]:
        """Those that meet a limit in an event: their record's, or one that it lacks."""
        lanes = self.fit.model.events[k].lanes
        return [
            part
            for part in PARTS
            if lanes.unrecorded[part].limiter
            or lanes.response(part)[1][:, self.unknowns.of(part, kinds=["limit"])].any()
        ]

    def _of_the_machine(self) -> list[Quantity]:
        found, values = [], self.unknowns.sheet.values
        for name in (
            self.unknowns.each[k].name for k in self.unknowns.of(MACHINE, kinds=["parameter"])
        ):
            share = self.options.parameter_tolerance * (1 if name in _MAIN else 2)
            if name[0] == "s":
                share = max(share, _CURVE_TOLERANCE / values[name])
            if name != "xl":
                found.append(self.scalar(name, np.log1p(share), name == "h"))
        return found

    def _of_a_control(self, part: Part) -> list[Quantity]:
        """Its gains, and the error of its output beside as much of that as a gain governs."""
        unknowns, rows = self.unknowns, []
        for each in self.fit.model.events:
            event = each.context.event
            if part in each.context.parts:
                is_trusted = event.in_rows(1.0 * ~event.trusted(self.options)) == 0
                rows.append(each.lanes.response(part)[1][is_trusted])
        slopes, gains = np.concatenate(rows), unknowns.of(part, kinds=["gain"])
        governed = np.linalg.norm(slopes[:, gains] / unknowns.sizes[gains], axis=0).max(initial=0)
        least = self.options.least_swing * np.sqrt(len(slopes))
        own = unknowns.of(part, kinds=["parameter", "gain", "dynamics"])
        if self.fit.model.priors.lacks_stabiliser:
            own = [k for k in own if unknowns.each[k].name not in STABILISING]
        measure = np.zeros((len(own), len(unknowns.each)))
        root = np.linalg.qr(np.r_[slopes[:, own], measure[:, own]], mode="r")
        measure[:, own] = root / np.hypot(self.options.misfit_share * governed, least)
        tolerance = np.log1p(self.options.gain_tolerance)
        found = [self.scalar(unknowns.each[k].name, tolerance, True) for k in gains]
        return [*found, Quantity(RESPONSE, measure, True)]


@dataclass(frozen=True)
class SummedFinding(Belief):
    """Of several units behind one meter, whose machines are judged as one part."""

    @cached_property
    def quantities(self) -> dict[str, list[Quantity]]:
        tolerance = np.log1p(self.options.parameter_tolerance)
        names = [self.unknowns.each[k].name for k in self.unknowns.of(MACHINE)]
        return {MACHINE: [self.scalar(name, tolerance, name == "h") for name in names]}
