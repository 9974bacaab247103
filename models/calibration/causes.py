"""The usual mistakes in a recording. Each is undone in turn, to see if the sheet then fits.

A mistake is named only with proof. Undoing it must make the events far more probable, and about as
probable as any change of the parameters within reason does. But when the model is not this machine,
almost any freedom does that. So the playback, which has no part in the fit, must confirm it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...filters.gaussian import Array
from ..grid.transformer import behind_impedance
from ..plant.sheet import Sheet
from .events import Stretch, roughness
from .fit import SUSPECTED_ERROR, findable_parameters
from .governor import Valve
from .least_squares import FAR_MORE, Problem
from .options import CalibrationOptions
from .overlay import overlay
from .playback import Rest, is_well_posed
from .residuals import SKEW, UNKNOWNS

Undo = Callable[[Stretch], Stretch]

_SIGNS = {  # the factors on V, θ, p, q and vf
    "the sign of q is reversed": (1, 1, 1, -1, 1),
    "the sign of p is reversed": (1, 1, -1, 1, 1),
    "the signs of p and q are reversed": (1, 1, -1, -1, 1),
}
_ABOUT_AS = 10.0  # in −2·log of the probability
_LEAST_BASE_ERROR, _LEAST_REACTANCE, _LEAST_SKEW = 1.35, 0.05, 0.005  # a factor, pu and s
_REACTANCES = np.array([0.0, 0.08, 0.16, 0.24])  # pu
_LEAST_GENERATION = 0.05  # pu
_CLEAR_JUMP, _FAR_SMOOTHER = 0.02, 2.0  # pu, which no exciter makes in a frame; and a factor
_BASES = np.geomspace(0.05, 20, 33)  # the factors by which a wrong base could scale the powers
_ANY_SKEW = 0.03  # s
_ROUNDS = 5
_LOADS, _MOST_SKEW = (0.1, 1.3), 0.2  # pu of apparent power on a plausible base; and s
_MENDED = 0.5  # of the playback's error, the most that undoing a true mistake leaves


@dataclass(frozen=True)
class _Trial:
    """A fit to the events, as they are or with a mistake undone."""

    problem: Problem
    x: Array
    cost: float  # −2·log of its probability

    @cached_property
    def playback_error(self) -> float:
        """In p, beyond the noise, as a share of the swing."""
        problem, sheet = self.problem, self.problem.sheet_at(self.x)
        played = [overlay(sheet, problem.valve, event, problem.options) for event in problem.events]
        excess, swing = np.linalg.norm([(o.excess.real, o.swing.real) for o in played], axis=0)
        return float(np.nan_to_num(excess / swing, nan=np.inf))


@dataclass(frozen=True)
class Suspects:
    """One machine's events in one recording."""

    sheet: Sheet
    valve: Valve
    events: Sequence[Stretch]
    options: CalibrationOptions

    def reversed_sign(self) -> str | None:
        """Judged from the phasors alone, so that a faulty vf is not taken for one."""
        events = [event.without_vf() if event.has_vf else event for event in self.events]
        return self.among(events)._reversed_sign() if events else None

    def among(self, events: Sequence[Stretch]) -> "Suspects":
        """Those of these events. If they are the same, the fits so far are kept."""
        is_same = list(map(id, events)) == list(map(id, self.events))
        return self if is_same else replace(self, events=events)

    def other_mistake(self) -> str | None:
        if not self.events:
            return None
        found = [each for each in (self._base(), self._transformer(), self._skew()) if each]
        for trial, cause in sorted(found, key=lambda each: each[0].cost):
            if (
                trial.cost < self._as_it_stands.cost - FAR_MORE
                and trial.cost < self._with_other_parameters.cost + _ABOUT_AS
                and self._is_the_grids_doing
                and trial.playback_error < _MENDED * self._as_it_stands.playback_error
            ):
                return cause
        return None

    def _reversed_sign(self) -> str | None:
        # A machine that is seen to generate is not taken for a motor with its sign reversed.
        generating = np.median(self.events[0].power.real) > _LEAST_GENERATION
        # In the fit, a q axis that saturates can pass for a reversed q. At a switch it cannot.
        least, turned = (min(self._flux_jump(k, sign) for k in _BASES) for sign in (1, -1))
        is_proven = least > max(_CLEAR_JUMP, _FAR_SMOOTHER * turned)
        may_turn = is_proven or self._flux_jump(1, -1) <= self._flux_jump(1, 1)
        may_take = {1: not is_proven, -1: may_turn}  # each sign of q
        undoings = {
            cause: partial(_scaled, factors=signs)
            for cause, signs in _SIGNS.items()
            if (signs[2] > 0 or not generating) and may_take[signs[3]]
        }
        if not undoings:
            return None
        # q is the one whose reversal other parameters can partly hide, so it is always fitted.
        first = min(undoings, key=lambda cause: self._fit(undoings[cause], rounds=1).cost)
        tried = dict.fromkeys([first, next(iter(undoings))])
        trials = {cause: self._fit(undoings[cause], self._parameters) for cause in tried}
        cause = min(trials, key=lambda cause: trials[cause].cost)
        if not is_proven:
            trial, rival = trials[cause], self._with_other_parameters
            if not self._beats(trial, rival):
                return None
            if (base := self._base()) and base[0].cost < trial.cost:
                return None
            if not all(is_well_posed(self.sheet, event) for event in self.events):
                cause += ", unless the machine does run at a load angle near 90°"
            elif trial.playback_error == rival.playback_error:  # Both are within the noise.
                cause += ", unless the model is not this machine, as a larger event would tell"
        return f"{cause}; powers count out of the machine, and a map's scale: -1 turns a sign"

    def _flux_jump(self, factor: float, sign: int) -> float:
        """How far |E''| jumps at the switches, with the powers so scaled. No machine's does."""
        squares = 0.0
        for event in self.events:
            undone = _scaled(event, (1, 1, factor, sign * factor, 1))
            source, _ = Rest.of(self.sheet, event).behind(undone)
            squares += 6 * roughness(np.abs(source)[:, None])[event.switching].sum()
        return float(np.sqrt(squares))

    def _beats(self, trial: _Trial, rival: _Trial) -> bool:
        """Whether it is no worse in the fit or the playback, and far better in one of them."""
        if trial.cost >= rival.cost or not self._is_the_grids_doing:
            return False
        error, rivals = trial.playback_error, rival.playback_error
        if trial.cost < rival.cost - FAR_MORE:
            return error <= rivals
        return error < _MENDED * self.options.misfit_share < _MENDED * rivals

    def _base(self) -> tuple[_Trial, str] | None:
        """Powers that are too large by a factor make the inertia seem so."""
        factor = 1.0
        for _ in range(3):
            step = np.exp(-self._fit(partial(_rebased, factor=factor), ["h"], 1.0).x[0])
            factor *= step
            if abs(np.log(step)) < np.log(_LEAST_BASE_ERROR):
                break
        load = factor * max(np.median(np.abs(event.power)) for event in self.events)
        if abs(np.log(factor)) < np.log(_LEAST_BASE_ERROR) or not _LOADS[0] < load < _LOADS[1]:
            return None
        cause = f"a wrong base: p and q fit at {factor:.2f} times their size; check base_mva"
        # Other parameters come close to another base, so it must do better than they do.
        trial = self._fit(partial(_rebased, factor=factor), ["h"], 0.1)
        return replace(trial, cost=trial.cost + 1.5 * _ABOUT_AS), cause

    def _transformer(self) -> tuple[_Trial, str] | None:
        trials = [self._as_it_stands]
        for reactance in _REACTANCES[1:]:
            trials.append(self._fit(partial(_at_terminal, reactance=reactance)))
            if trials[-1].cost > trials[-2].cost:
                break
        costs = [trial.cost for trial in trials]
        if len(costs) < 3:
            return None
        curvature, slope, _ = np.polyfit(_REACTANCES[len(costs) - 3 : len(costs)], costs[-3:], 2)
        best = np.clip(-slope / (2 * curvature), 0, 0.3) if curvature > 0 else _REACTANCES[-1]
        if best < _LEAST_REACTANCE:
            return None
        cause = f"a transformer of about {best:.2f} pu is left out; give it in the channel map"
        trials.append(self._fit(partial(_at_terminal, reactance=best)))
        return min(trials, key=lambda trial: trial.cost), cause

    def _skew(self) -> tuple[_Trial, str] | None:
        skew = self._fit(lambda event: event, skew=_ANY_SKEW).x[SKEW] * UNKNOWNS[SKEW]
        if not _LEAST_SKEW < abs(skew) < _MOST_SKEW:
            return None
        cause = f"a time skew: p and q are about {1000 * abs(skew):.0f} ms"
        cause += f" {'late' if skew > 0 else 'early'} beside the voltage; align the channels"
        # By whole frames, since interpolating would smooth the noise and so flatter the result.
        frames = skew / self.events[0].period
        trial = self._fit(partial(_shifted, frames=round(frames)), skew=_ANY_SKEW)
        aligned = [_shifted(event, frames) for event in self.events]  # for the playback alone
        return replace(trial, problem=replace(trial.problem, events=aligned)), cause

    @cached_property
    def _parameters(self) -> list[str]:
        return findable_parameters(self.sheet, self.events)

    @cached_property
    def _as_it_stands(self) -> _Trial:
        return self._fit(lambda event: event)

    @cached_property
    def _with_other_parameters(self) -> _Trial:
        fitted = self._fit(lambda event: event, self._parameters)
        return min(fitted, self._as_it_stands, key=lambda trial: trial.cost)

    @cached_property
    def _is_the_grids_doing(self) -> bool:
        """What the unit's own turbine does, any machine fits, and so it proves nothing."""
        rival = self._with_other_parameters
        return not rival.problem.is_turbines_doing(rival.x)

    def _fit(
        self,
        undo: Undo,
        names: Sequence[str] = (),
        deviation: float = SUSPECTED_ERROR,
        skew: float = UNKNOWNS[SKEW],
        rounds: int = _ROUNDS,
    ) -> _Trial:
        """With the events changed and these parameters free."""
        events, rng = [undo(event) for event in self.events], np.random.default_rng(0)
        problem = Problem(self.sheet, events, names, self.options, rng, self.valve)
        precision = problem.precision(np.full(len(names), deviation))
        precision[SKEW] *= (UNKNOWNS[SKEW] / skew) ** 2
        x = problem.solve(np.zeros(problem.size), precision, rounds)
        return _Trial(problem, x, float(np.nan_to_num(problem.cost(x, precision), nan=1e12)))


def _scaled(event: Stretch, factors: Sequence[float]) -> Stretch:
    return replace(event, values=event.values * factors, sigma=event.sigma * np.abs(factors[:4]))


def _rebased(event: Stretch, factor: float) -> Stretch:
    return _scaled(event, (1, 1, factor, factor, 1))


def _at_terminal(event: Stretch, reactance: float) -> Stretch:
    terminal = behind_impedance(event.values[:, 0], event.values[:, 1], event.power, 1j * reactance)
    return replace(event, values=np.c_[np.transpose(terminal), event.values[:, 4]])


def _shifted(event: Stretch, frames: float) -> Stretch:
    frame, values = np.arange(len(event.time)), event.values.copy()
    values[:, 2:4] = np.transpose([np.interp(frame + frames, frame, v) for v in values.T[2:4]])
    return replace(event, values=values)
