"""One unit in one oscillation: how probable its pm and vf are, if it is healthy or forced.

The machine's equations give both from its terminal. Their errors at one frequency have a direction:
a wrong inertia shows along the acceleration, say, while a source at a natural mode pushes along the
speed. So the phasors have a covariance, from the sheet's doubt by finite differences, and from what
the same signals hold at neighbouring frequencies.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...filters.gaussian import Array
from ..calibration.evidence.inferred import Inferred
from ..grid.transformer import behind_impedance
from ..machine.tracking.systematic import prior_deviations
from ..plant.controls.chain import Chain
from ..plant.machines import Machines
from ..plant.sheet import Sheet
from ..plant.unit import PARTS, Controls, Part
from . import healthy
from .detection import DISTORTION
from .flows import CROSSTALK, Window
from .healthy import Mixture
from .options import OscillationOptions

_NUDGE = 0.01
_FAR_OFF = 0.1  # that the sheet's doubt is larger by, as often as not
_IN_ANY_DIRECTION = 0.15  # of the sheet's doubt: a machine's equations are wrong too
_OF_ITSELF = 0.03  # of the output, by sampling
_TAILS = 30  # degrees of freedom of Student's distribution
_SHOWN_CYCLES = 6
_SHOWN_UP_TO = 3.5  # Hz


class Reading(NamedTuple):
    """One way to read a unit's meter, with its prior odds."""

    sign: int
    transformer: float  # pu between the meter and the terminal
    odds: float


@dataclass(frozen=True)
class Witness:
    """`doubt` is the relative deviation of the sheet's parameters.

    With the chance `unlike`, the unit is no such machine, and may answer a swing in any way.
    """

    sheet: Sheet
    controls: Controls
    doubt: float
    unlike: float
    window: Window
    reading: Reading
    options: OscillationOptions

    @property
    def is_well_posed(self) -> bool:
        return self._lanes.lane(0).is_well_posed

    @property
    def parts(self) -> tuple[Part, ...]:
        return PARTS[self.sheet.order == 2 :]

    def log_evidence(self, order: int) -> dict[Part | None, float]:
        """If each part is forced, and if none is."""
        phasors, hertz = self._phasors(order), self.window.hertz(order)
        outputs = np.array([self._output(part, phasors, hertz) for part in self.parts])
        errors = (outputs[:, 1:, 0] - outputs[:, :1, 0]) / _NUDGE
        own = {name: values[0, 0] for name, values in phasors.items()}
        errors *= self._as_of_logarithms(own, hertz[0])
        noise = np.median(np.abs(outputs[:, 0, 1:]), axis=1) ** 2
        noise += (CROSSTALK * np.hypot(abs(own["p"]), abs(own["q"]))) ** 2
        noise += np.abs(_OF_ITSELF * outputs[:, 0, 0]) ** 2
        if order > 1:
            first = self._phasors(1), self.window.hertz(1)
            noise += [abs(DISTORTION * self._output(p, *first)[0, 0]) ** 2 for p in self.parts]
        doubts = np.array(list(self._doubts.values()))
        covariances = [_covariance(errors * (doubts + more), noise) for more in (0.0, _FAR_OFF)]
        sound = {part: self._in_health(part, own, hertz[0]) for part in self.parts}
        cases: dict[Part | None, dict[Part, Mixture]] = {None: sound}
        for part in self.parts:
            cases[part] = sound | {part: sound[part].forced(self._needed(part, own, hertz[0]))}
        seen = np.ascontiguousarray(outputs[:, 0, 0]).view(float)
        found = {
            case: _log_density(seen, np.array(covariances), list(mixtures.values()))
            for case, mixtures in cases.items()
        }
        chances = [1 - self.unlike, *[self.unlike / len(self.parts)] * len(self.parts)]
        return found | {None: float(logsumexp(list(found.values()), b=chances))}

    def waveforms(self, part: Part) -> tuple[Array, Array, Array | None]:
        """A few cycles: the time, the output's swing, and that of its record if it has one."""
        time, frequency = self.window.stretch.time, self.window.oscillation.frequency
        orders = np.arange(1, max(int(_SHOWN_UP_TO / frequency), 1) + 1)
        each = [self._phasors(order) for order in orders.tolist()]
        phasors = {name: np.array([one[name][0, 0] for one in each]) for name in each[0]}
        shown = np.abs(time - time.mean()) < _SHOWN_CYCLES / frequency / 2
        waves, hertz = np.exp(1j * np.outer(self.window.phase[shown], orders)), frequency * orders
        output, expected = (waves @ self._output(part, phasors, hertz)).real, None
        if chains := self._chains.get(part):
            expected = (
                waves @ healthy.response(chains[0], hertz, self._inputs(phasors, hertz))
            ).real
        return time[shown], output, expected

    @cached_property
    def _doubts(self) -> dict[str, float]:
        doubts = prior_deviations(self.sheet, self.doubt)
        return {name: doubt for name, doubt in doubts.items() if self.sheet.values.get(name)}

    @cached_property
    def _lanes(self) -> Inferred:
        """By the sheet, and by each nudge of it."""
        stretch, (sign, reactance, _) = self.window.stretch, self.reading
        voltage, angle = stretch.values[:, :2].T
        terminal = np.array(behind_impedance(voltage, angle, sign * stretch.power, 1j * reactance))
        stretch = replace(stretch, values=np.c_[terminal.T, stretch.values[:, 4]])
        sheets = [self.sheet, *(self.sheet.scaled({name: 1 + _NUDGE}) for name in self._doubts)]
        machines = Machines.of([sheet.parameters() for sheet in sheets])
        terminal, frequency = terminal[:, None].repeat(len(sheets), 1), [stretch.frequency]
        given = (terminal, np.repeat(frequency, len(sheets)), 1.0, 0 * terminal[:2])
        return Inferred.in_lanes(stretch, machines, *given)

    def _phasors(self, order: int) -> dict[str, Array]:
        """(lanes, the line and its neighbours) of each signal."""
        seen = self._lanes
        signals = dict(zip(("v", "theta", "p", "q"), seen.terminal, strict=True))
        turned, vf = seen.delta / seen.turn, seen.output("exciter")
        signals |= dict(turned=turned, momentum=seen.machine.inertia * turned, vf=vf)
        signals |= dict(ifd=seen.ifd, air_gap=seen.air_gap)
        phasors = self.window.phasors(np.array(list(signals.values())), order)
        return dict(zip(signals, phasors, strict=True))

    def _output(self, part: Part, phasors: Mapping[str, Any], hertz: Any) -> Any:
        if part == "exciter":
            return phasors["vf"]
        s, damping = 2j * np.pi * hertz, self.sheet.values["d"]
        return phasors["air_gap"] + s**2 * phasors["momentum"] + s * damping * phasors["turned"]

    def _inputs(self, phasors: Mapping[str, Any], hertz: Any) -> dict[str, Any]:
        """By the names of a control's signals."""
        return {name: phasors[name] for name in ("v", "p", "q", "ifd")} | {
            "slip": 2j * np.pi * hertz * phasors["turned"],
            "angle": phasors["theta"] / (2 * np.pi * self.window.stretch.frequency),
            "pm": self._output("governor", phasors, hertz),
        }

    def _as_of_logarithms(self, phasors: Mapping[str, complex], hertz: float) -> Array:
        """H and T'd0 scale a whole term. A straight line would let a few deviations cancel it.

        So each one's slope is taken half-way, in ratio, to the term that would balance the rest.
        """
        inertial = abs(phasors["momentum"]) * (2 * np.pi * hertz) ** 2
        ratios = {"h": abs(phasors["air_gap"]) / inertial}
        ratios["td1"] = abs(phasors["ifd"]) / (abs(phasors["vf"] - phasors["ifd"]) + 1e-300)
        return np.sqrt([min(ratios.get(name, 1.0), 1.0) for name in self._doubts])

    def _field_gain(self, hertz: float) -> complex:
        """The vf that a pu of flux takes."""
        return 1 + 2j * np.pi * hertz * self.sheet.values["td1"]

    def _needed(self, part: Part, phasors: Mapping[str, complex], hertz: float) -> float:
        """About the force that would make the unit's swing, with no resonance to help."""
        power = np.hypot(abs(phasors["p"]), abs(phasors["q"]))
        if part == "governor":
            return power + abs(phasors["momentum"]) * (2 * np.pi * hertz) ** 2
        return abs(self._field_gain(hertz)) * (abs(phasors["v"]) + self.sheet.values["xd1"] * power)

    def _in_health(self, part: Part, phasors: Mapping[str, complex], hertz: float) -> Mixture:
        inputs, options = self._inputs(phasors, hertz), self.options
        if part == "governor":
            stabiliser = Mixture.about(0j, 0.0)
            any_ = healthy.of_any_governor(hertz, inputs["slip"], options)
        else:
            gain = self._field_gain(hertz)
            stabiliser = healthy.of_any_stabiliser(gain * inputs["slip"], options)
            any_ = healthy.of_any_regulator(hertz, gain * inputs["v"], options).plus(stabiliser)
        if not (chains := self._chains.get(part)):
            return any_
        whole, alone = (healthy.response(each, np.array([hertz]), inputs)[0] for each in chains)
        return healthy.of_a_record(whole, alone, stabiliser, any_, options)

    @cached_property
    def _chains(self) -> dict[Part, tuple[Chain, ...]]:
        """Each part whose record can rest here: whole, and without its stabiliser."""
        seen = self._lanes.lane(0)
        return {
            part: tuple(seen.resting_chain(part, each) for each in (controls, controls[-1:]))
            for part, controls in self.controls.parts.items()
            if not seen.obstacle(part, controls)
        }


def _covariance(errors: Array, noise: Array) -> Array:
    """Of each output's real and imaginary part, from (outputs, parameters) of errors."""
    round_ = noise + _IN_ANY_DIRECTION**2 * np.sum(np.abs(errors) ** 2, axis=1)
    parts = np.ascontiguousarray(errors.T).view(float)
    return parts.T @ parts + np.diag(round_.repeat(2))


def _log_density(seen: Array, covariances: Array, mixtures: list[Mixture]) -> float:
    """Over each choice of the machine's covariance, and of a component for each output."""
    counts = [len(covariances), *(len(each.chances) for each in mixtures)]
    machine, *picks = np.indices(counts).reshape(len(counts), -1)
    errors, cov = np.tile(seen, (len(machine), 1)), covariances[machine]
    chances = np.full(len(machine), 1 / len(covariances))
    for k, (mixture, pick) in enumerate(zip(mixtures, picks, strict=True)):
        own = slice(2 * k, 2 * k + 2)
        errors[:, own] -= mixture.means[pick]
        cov[:, own, own] += mixture.covariances[pick]
        chances *= mixture.chances[pick]
    squares = np.vecdot(errors, np.linalg.solve(cov, errors[..., None])[..., 0])
    costs = (_TAILS + len(seen)) * np.log1p(squares / _TAILS) + np.linalg.slogdet(cov)[1]
    return float(logsumexp(-costs / 2, b=chances))
