"""What is believed of a unit before its recordings: how right a record is, and how it goes wrong.

Deviations are of the unknowns' values, so a parameter's is relative. docs/theory.md has the table.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...plant.unit import PARTS, Part
from ..inference.posterior import Hypothesis, Prior
from ..options import CalibrationOptions
from .events import Stretch
from .other_dynamics import STABILISING
from .unknowns import MACHINE, Unknown, Unknowns

SOMEWHAT_OFF, FAR_OFF, SATURATES = "somewhat off", "far off", "saturates beyond its equations"
TYPICAL_CURVE = "its saturation is a typical one"
MISTAKES = ("base", "transformer", "skew", "frequency")
WRONG_ZERO = "rotor_angle.zero"
GP_SHARES = {"d": 1 / 6, "q": 2 / 3}  # of `saturation_error`, in each axis's kernel

_RIGHT = {"parameter": 0.03, "gain": 0.03, "limit": 0.1}  # how near a right record is
_RIGHT_MACHINE = 0.02
_RIGHT_CURVE = 0.1
_RIGHT_DYNAMICS = 0.01  # of their typical size
_RIGHT_SKEW = 0.001  # s
_RIGHT_DELAY = 0.005  # s
_UNKNOWN_STABILISER = 3.0  # times the typical size of what stands in for one
_ALONE = 0.5  # the deviation of a parameter that is wrong on its own
_ODDS_ALONE = {"parameter": 0.01, "gain": 0.1, "limit": 0.1}  # An engineer sets the gains.
_ODDS_IF_UNUSUAL = 5.0  # times those, for a value outside its usual range
_ODDS_OF_INERTIA = 0.05
_ODDS_OF_A_MISTAKE = 0.002
_AXES = (("xd", "xd1", "xd2", "xl"), ("xq", "xq1"))
# A base is wrong by far more than a sheet is: each logarithm of its factor, give or take a seventh.
_BASES = (-2.0, -1.2, -0.7, 0.7, 1.2, 2.0)
_OTHER_FREQUENCY = {50: 60, 60: 50}


@dataclass(frozen=True)
class Priors:
    unknowns: Unknowns
    options: CalibrationOptions
    sheet_error: float
    instrument_error: float
    lacks_stabiliser: bool

    def prior(self, event: Stretch) -> Prior:
        """Any of the unit's events gives its frequency and its frame rate."""
        hypotheses = [*self._of_the_machine(), *self._of_the_recordings(event)]
        for part in PARTS:
            hypotheses += self._of_a_part(part)
        tested = self._names(MACHINE, *PARTS)
        hypotheses.append(self.unknowns.hypothesis("all off", 0.05, dict.fromkeys(tested, 0.2)))
        deviations = self.unknowns.vector({u.name: self._right(u) for u in self.unknowns.each})
        return Prior(deviations, [h for h in hypotheses if h.root.any() or h.mean.any()])

    def saturation(self) -> Hypothesis:
        """Iron in which each axis's reactances and lags fall by a factor that varies with the load.

        The factor's mean makes the effective parameters smaller than the unsaturated ones, and the
        GP is the rest. Such a machine's windings are also coupled otherwise than a record's.
        """
        values, size = self.unknowns.sheet.parameters(), self.options.saturation_error
        iron = {name: values["xl"] / values[name] - 1 for name in ("xq", "xq1", "xd1", "xd2")}
        q_axis = {"xq": iron["xq"], "xq1": iron["xq1"], "tq1": -1, "tq2": -1}
        d_axis = {"xd1": iron["xd1"], "xd2": iron["xd2"], "td2": -1}
        axes = np.nan_to_num([self.unknowns.vector(each) for each in (q_axis, d_axis)])
        means, deviations = np.array([[2 / 3, 1 / 2], [1 / 2, 1 / 2]]) * size
        coupled = dict(xd=0.05, td1=0.05, xd1=0.03, xd2=0.03, xq1=0.1, saliency=0.07, s10=0.3)
        coupled |= dict.fromkeys(("xl", "tq1", "tq2", "td2", "s12"), 0.2)
        coupled["exciter's delay"] = 0.015
        for axis, share in GP_SHARES.items():
            names = [self.unknowns.each[k].name for k in self.unknowns.saturation(axis)]
            coupled |= dict.fromkeys(names, share * size)
        root = np.c_[axes.T * deviations, self.unknowns.hypothesis("", 1, coupled).root]
        return Hypothesis(SATURATES, 1.0, means @ axes, root * (self.unknowns.sheet.order > 2))

    def _right(self, unknown: Unknown) -> float:
        name, part, kind, size, *_ = unknown
        own = {"transformer": 0.0, "frequency": 0.0, "skew": _RIGHT_SKEW, "saliency": 0.0}
        own |= {"exciter's delay": _RIGHT_DELAY}
        own |= {"s10": _RIGHT_CURVE, "s12": _RIGHT_CURVE, WRONG_ZERO: self.options.rotor_zero}
        own |= dict.fromkeys(("voltage_ratio", "phase", "base"), self.instrument_error)
        own |= dict.fromkeys(self.unknowns.sheet.assumed, _ALONE)
        if self.lacks_stabiliser:
            own |= dict.fromkeys(STABILISING, _UNKNOWN_STABILISER * size)
        if name in own or kind == "nuisance":
            return own.get(name, size)
        if kind == "dynamics":
            return size * (_RIGHT_DYNAMICS if part in (MACHINE, *self.unknowns.parts) else 1)
        return _RIGHT_MACHINE if part == MACHINE else _RIGHT[kind]

    def _of_the_machine(self) -> Iterator[Hypothesis]:
        names = self._names(MACHINE)
        for name in (name for name in names if name[0] != "s"):
            odds = _ODDS_OF_INERTIA if name == "h" else _ODDS_ALONE["parameter"]
            yield self.unknowns.hypothesis(name, odds, {name: _ALONE if name == "h" else 0.3})
        for axis in _AXES:
            yield self._together(axis[0], 0.03, dict.fromkeys(axis, 0.2))
        yield self.unknowns.hypothesis(SOMEWHAT_OFF, 0.3, dict.fromkeys(names, self.sheet_error))
        yield self.unknowns.hypothesis(FAR_OFF, 0.1, dict.fromkeys(names, 0.25))
        curve = self._together(TYPICAL_CURVE, 0.3, {"s10": 0.6, "s12": 0.6})
        yield curve._replace(root=np.c_[curve.root, self.unknowns.vector({"s10": 0.4})])
        yield self.saturation()

    def _of_a_part(self, part: Part) -> Iterator[Hypothesis]:
        if part not in self.unknowns.parts:
            return
        own = [self.unknowns.each[k] for k in self.unknowns.of(part)]
        for each in (each for each in own if each.kind in _ODDS_ALONE):
            odds = _ODDS_ALONE[each.kind] * (1 if each.is_usual else _ODDS_IF_UNUSUAL)
            yield self.unknowns.hypothesis(each.name, odds, {each.name: _ALONE})
        yield self.unknowns.hypothesis(SOMEWHAT_OFF, 0.1, dict.fromkeys(self._names(part), 0.25))
        yield self.unknowns.hypothesis(FAR_OFF, 0.02, dict.fromkeys(self._names(part), _ALONE))
        other = {each.name: each.size for each in own if each.kind == "dynamics"}
        yield self.unknowns.hypothesis(f"{part}'s structure", 0.02, other)

    def _of_the_recordings(self, event: Stretch) -> Iterator[Hypothesis]:
        for factor in _BASES:
            yield self._moved("base", _ODDS_OF_A_MISTAKE / 2, factor, abs(factor) / 7)
        yield self._moved("transformer", _ODDS_OF_A_MISTAKE, 0.12, 0.03)
        yield self._moved("skew", _ODDS_OF_A_MISTAKE, 0.0, 0.04)
        yield self._moved(WRONG_ZERO, 5 * _ODDS_OF_A_MISTAKE, 0.0, 1.0)
        if other := _OTHER_FREQUENCY.get(round(event.frequency)):
            # It is exactly like an inertia that is a fifth off. But a PMU's rate suits its grid.
            suits = _suits(event.period, other) and not _suits(event.period, event.frequency)
            odds = 1.0 if suits else _ODDS_OF_A_MISTAKE / 20
            yield self._moved("frequency", odds, np.log(other / event.frequency), 0.0)

    def _names(self, *parts: str) -> list[str]:
        places = self.unknowns.of(*parts, kinds=("parameter", "gain"))
        return [self.unknowns.each[k].name for k in places]

    def _together(self, name: str, odds: float, deviations: Mapping[str, float]) -> Hypothesis:
        sizes = self.unknowns.vector(deviations)
        return Hypothesis(name, odds, 0 * sizes, sizes[:, None])

    def _moved(self, name: str, odds: float, mean: float, deviation: float) -> Hypothesis:
        return self.unknowns.hypothesis(name, odds, {name: deviation})._replace(
            mean=self.unknowns.vector({name: mean})
        )


def _suits(period: float, frequency: float) -> bool:
    """Whether a frame is a whole number of half cycles."""
    halves = 2 * frequency * period
    return abs(halves - round(halves)) < 0.01
