"""A unit's events as a model for the optimiser, under each way of counting p and q."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....filters.gaussian import Array
from ...plant.sheet import Sheet
from ...plant.unit import Part
from ..inference.optimiser import Fit, fitted
from ..inference.posterior import Prior
from ..options import CalibrationOptions
from .events import Stretch
from .inferred import Inferred
from .priors import FAR_OFF, SOMEWHAT_OFF, TYPICAL_CURVE, Priors
from .residuals import Context, EventTests
from .saturation import Basis
from .unknowns import Parts, Unknowns

Signs = tuple[int, int]  # of p and of q

AS_RECORDED: Signs = (1, 1)
_ODDS_OF_A_SIGN = 0.002
_LEAST_GENERATION = 0.05  # pu
_LOADS = (0.1, 1.5)  # pu of apparent power, between which a base is plausible
_USUAL_LOAD = 0.7  # pu


@dataclass(frozen=True)
class Unit:
    """Its records, and the settings under which they are tested."""

    sheet: Sheet
    parts: Parts
    options: CalibrationOptions
    sheet_error: float
    instrument_error: float
    lacks_stabiliser: bool = False  # whether the unit has one that its `parts` leave out

    def fit(self, events: Sequence[Stretch]) -> Fit["UnitModel"]:
        return fitted(list(self._models(events)), self.options.error_coherence)

    def _models(self, events: Sequence[Stretch]) -> Iterator["UnitModel"]:
        power = np.concatenate([event.power[~event.is_open] for event in events])
        if not len(power):  # On open circuit, p and q have neither a sign nor a base.
            yield UnitModel(self, events, AS_RECORDED)
            return
        # A machine that is seen to generate is not taken for a motor with its sign reversed.
        for p_sign in (1,) if np.median(power.real) > _LEAST_GENERATION else (1, -1):
            yield from (UnitModel(self, events, (p_sign, q_sign)) for q_sign in (1, -1))
        if not _LOADS[0] < (load := float(np.median(np.abs(power)))) < _LOADS[1]:
            yield UnitModel(self, events, AS_RECORDED, _USUAL_LOAD / load)


@dataclass(frozen=True)
class UnitModel:
    """An `optimiser.Model`. Its fit starts with p and q times `base`."""

    unit: Unit
    recorded: Sequence[Stretch]
    signs: Signs
    base: float = 1.0
    free = (SOMEWHAT_OFF, FAR_OFF, TYPICAL_CURVE)

    @property
    def options(self) -> CalibrationOptions:
        return self.unit.options

    @property
    def odds(self) -> float:
        return 1.0 if self.signs == AS_RECORDED else _ODDS_OF_A_SIGN

    @property
    def usual(self) -> list[str]:
        return [each.name for each in self.unknowns.each if each.kind == "gain" or each.name == "h"]

    @property
    def start(self) -> Array:
        return self.unknowns.vector({"base": np.log(self.base)})

    def feasible(self, x: Array) -> Array:
        return self.unknowns.feasible(x)

    @cached_property
    def priors(self) -> Priors:
        unit = self.unit
        # With no angle there is no speed, which most stabilisers take.
        is_blind = any(not event.angle_from for event in self.recorded)
        lacks = unit.lacks_stabiliser or (is_blind and len(unit.parts.get("exciter", ())) > 1)
        return Priors(self.unknowns, unit.options, unit.sheet_error, unit.instrument_error, lacks)

    @cached_property
    def prior(self) -> Prior:
        return self.priors.prior(self.recorded[0])

    @cached_property
    def obstacles(self) -> dict[Part, list[str]]:
        """For each part that has a record, in each event."""
        return {
            part: [seen.obstacle(part, controls) for seen in self._seen]
            for part, controls in self.unit.parts.items()
        }

    @cached_property
    def unknowns(self) -> Unknowns:
        parts = {p: own for p, own in self.unit.parts.items() if not all(self.obstacles[p])}
        channels = {name for event in self.recorded for name in event.readings}
        channels |= {"vf" for event in self.recorded if event.has_vf}
        channels |= {event.angle_from for event in self.recorded} & {"frequency"}
        return Unknowns(self.unit.sheet, parts, sorted(channels))

    @cached_property
    def basis(self) -> Basis:
        return Basis.over([seen.features for seen in self._seen])

    @cached_property
    def events(self) -> list[EventTests]:
        found = []
        for k, event in enumerate(self._signed):
            parts = tuple(part for part, reasons in self.obstacles.items() if not reasons[k])
            given = (self._scales, self.base, self.basis, self.unit.options)
            found.append(EventTests(Context(self.unknowns, event, parts, *given)))
        return found

    @cached_property
    def _signed(self) -> list[Stretch]:
        return [event.rescaled(*self.signs) for event in self.recorded]

    @cached_property
    def _seen(self) -> list[Inferred]:
        return [
            Inferred.of(self.unit.sheet, e.rescaled(self.base, self.base)) for e in self._signed
        ]

    @cached_property
    def _scales(self) -> dict[str, float]:
        """At which the sheet carries the same field current on average."""
        ratios: dict[str, list[float]] = {}
        for seen in self._seen:
            read = {"vf": seen.event.values[:, 4]} if seen.event.has_vf else {}
            for name, values in (read | dict(seen.event.readings)).items():
                ratios.setdefault(name, []).append(np.nanmean(values) / seen.ifd.mean())
        return {name: 1 / float(np.median(each) or 1.0) for name, each in ratios.items()}
