"""One machine in one oscillation: its energy, and what no healthy control explains of pm and vf.

The machine's equations give both from its terminal. Their errors at one frequency have a direction:
a wrong inertia shows along the acceleration, say, while a source at a natural mode pushes along the
speed. So each phasor has a covariance, from the sheet's doubt by finite differences, and from what
the same signal holds at neighbouring frequencies.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...filters.gaussian import Array
from ..calibration.evidence.events import Stretch, unbroken
from ..calibration.evidence.inferred import Inferred
from ..plant.controls.chain import Chain
from ..plant.sheet import Sheet
from ..plant.unit import PARTS, Controls, Part
from . import healthy
from .detection import DISTORTION, Oscillation
from .options import OscillationOptions

_LONGEST, _MOST_CYCLES, _LEAST_CYCLES = 40.0, 8, 4  # What is used is so many s, or else cycles.
_NUDGE = 0.01
_NEIGHBOURS = np.array([-6, -5, -4, -3, 3, 4, 5, 6])  # in cycles over the stretch
_IN_ANY_DIRECTION = 0.25  # of the sheet's doubt: a machine's equations are wrong too
_CROSSTALK = 0.01  # of the power's swing, by the instruments' phases and timing
_OF_ITSELF = 0.03  # of the output, by sampling, and since the fans have gaps between their rays
_SHOWN_CYCLES, _SHOWN_UP_TO = 6, 3.5  # and Hz


@dataclass(frozen=True)
class Excess:
    """A control's output, as a phasor in pu, beside the nearest that a healthy one could give."""

    output: complex
    healthy: complex
    deviations: float
    has_record: bool

    @property
    def size(self) -> float:
        return abs(self.output - self.healthy)


@dataclass(frozen=True)
class Swing:
    """One machine at one frequency, in phasors of pu against the oscillation's phase."""

    p: complex
    q: complex
    slip: complex
    energy: float  # the dissipating energy that it gives the grid, in pu·rad a second
    excess: Mapping[Part, Excess]


@dataclass(frozen=True)
class Witness:
    """A machine over the steadiest part of an oscillation."""

    sheet: Sheet
    controls: Controls
    doubts: Mapping[str, float]  # the relative deviations of the sheet's parameters
    stretch: Stretch
    oscillation: Oscillation
    options: OscillationOptions

    def swing(self, order: int) -> Swing:
        """At the fundamental, which is order 1, or at a harmonic."""
        hertz, signals = order * self.oscillation.frequency, self._signals(self._seen)
        own = self._phasors(signals, order)
        nudged = [self._phasors(each, order) for each in self._nudged]
        excess = {}
        for part in PARTS[self.sheet.order == 2 :]:
            output = self._output(part, own, hertz)
            errors = np.array([self._output(part, each, hertz) - output for each in nudged])
            errors *= np.array(list(self._doubted.values())) / _NUDGE
            around = [
                self._output(part, self._phasors(signals, order, shift), hertz + shift)
                for shift in _NEIGHBOURS / np.ptp(self.stretch.time)
            ]
            round_ = np.median(np.abs(around)) ** 2 + _IN_ANY_DIRECTION**2 * np.sum(
                np.abs(errors) ** 2
            )
            round_ += (_CROSSTALK * np.hypot(abs(own["p"]), abs(own["q"]))) ** 2 + abs(
                _OF_ITSELF * output
            ) ** 2
            if order > 1:
                first = self._output(part, self._phasors(signals, 1), self.oscillation.frequency)
                round_ += abs(DISTORTION * first) ** 2
            parts = np.array([errors.real, errors.imag])
            fans = self._fans(part, own, hertz)
            deviations, nearest = healthy.beyond(output, parts @ parts.T + round_ * np.eye(2), fans)
            excess[part] = Excess(output, nearest, deviations, part in self._chains)
        slip = self._inputs(own, hertz)["slip"]
        return Swing(own["p"], own["q"], slip, self._energy(own, hertz), excess)

    def waveforms(self, part: Part, proven: int) -> tuple[Array, Array, Array]:
        """A few cycles: the time, the output's swing, and that of its record.

        With no record, the last is the nearest healthy one, at the order that is `proven`.
        """
        time, frequency = self.stretch.time, self.oscillation.frequency
        orders = np.arange(1, max(int(_SHOWN_UP_TO / frequency), 1) + 1)
        signals = self._signals(self._seen)
        each = [self._phasors(signals, order) for order in orders.tolist()]
        phasors = {name: np.array([one[name] for one in each]) for name in signals}
        shown = np.abs(time - time.mean()) < _SHOWN_CYCLES / frequency / 2
        waves, hertz = np.exp(1j * np.outer(self._phase[shown], orders)), frequency * orders
        if chains := self._chains.get(part):
            expected = healthy.response(chains[0], hertz, self._inputs(phasors, hertz))
        else:
            expected = self.swing(proven).excess[part].healthy * (orders == proven)
        return (
            time[shown],
            (waves @ self._output(part, phasors, hertz)).real,
            (waves @ expected).real,
        )

    @cached_property
    def _seen(self) -> Inferred:
        return Inferred.of(self.sheet, self.stretch)

    @cached_property
    def _doubted(self) -> dict[str, float]:
        return {name: doubt for name, doubt in self.doubts.items() if self.sheet.values.get(name)}

    @cached_property
    def _nudged(self) -> list[dict[str, Array]]:
        sheets = [self.sheet.scaled({name: 1 + _NUDGE}) for name in self._doubted]
        return [self._signals(Inferred.of(sheet, self.stretch)) for sheet in sheets]

    def _signals(self, seen: Inferred) -> dict[str, Array]:
        v, theta, p, q, _ = self.stretch.values.T
        turned = seen.delta / seen.turn
        rotor = dict(turned=turned, momentum=seen.machine.inertia * turned)
        rotor |= dict(vf=seen.output("exciter"), ifd=seen.ifd, air_gap=seen.air_gap)
        return dict(v=v, theta=theta, p=p, q=q) | rotor

    @cached_property
    def _phase(self) -> Array:
        return np.interp(self.stretch.time, self.oscillation.times, self.oscillation.phase)

    def _phasors(
        self, signals: Mapping[str, Array], order: int, shift: float = 0.0
    ) -> dict[str, complex]:
        """Under a taper, which also hides the start, and with each signal's trend taken off."""
        time = self.stretch.time - self.stretch.time.mean()
        taper = np.hanning(len(time))
        weights = (
            2 * taper / taper.sum() * np.exp(-1j * (order * self._phase + 2 * np.pi * shift * time))
        )
        for shape in (np.ones(len(time)), time):
            weights -= taper * shape * (weights @ shape) / (taper @ shape**2)
        return {
            name: complex(weights.real @ values, weights.imag @ values)
            for name, values in signals.items()
        }

    def _output(self, part: Part, phasors: Mapping[str, Any], hertz: Any) -> Any:
        if part == "exciter":
            return phasors["vf"]
        s, damping = 2j * np.pi * hertz, self.sheet.values["d"]
        return phasors["air_gap"] + s**2 * phasors["momentum"] + s * damping * phasors["turned"]

    def _inputs(self, phasors: Mapping[str, Any], hertz: Any) -> dict[str, Any]:
        """By the names of a control's signals."""
        return {name: phasors[name] for name in ("v", "p", "q", "ifd")} | {
            "slip": 2j * np.pi * hertz * phasors["turned"],
            "angle": phasors["theta"] / (2 * np.pi * self.stretch.frequency),
            "pm": self._output("governor", phasors, hertz),
        }

    def _energy(self, phasors: Mapping[str, complex], hertz: float) -> float:
        """The mean of Δp·dθ/dt + Δq·d(ln V)/dt."""
        size = phasors["v"] / self.stretch.values[:, 0].mean()
        work = phasors["p"] * np.conj(phasors["theta"]) + phasors["q"] * np.conj(size)
        return float(np.pi * hertz * work.imag)

    def _fans(self, part: Part, phasors: Mapping[str, complex], hertz: float) -> list[healthy.Fan]:
        inputs, options = self._inputs(phasors, hertz), self.options
        if chains := self._chains.get(part):
            # A machine whose exciter rests can only take energy.
            may_rest = part == "governor" or self._energy(phasors, hertz) < 0
            return healthy.of_a_record(*chains, hertz, inputs, may_rest, options)
        if part == "governor":
            return healthy.of_any_governor(hertz, inputs["slip"], options)
        field_lag = self.sheet.values["td1"]
        return healthy.of_any_exciter(hertz, inputs["v"], inputs["slip"], field_lag, options)

    @cached_property
    def _chains(self) -> dict[Part, tuple[Chain, Chain]]:
        """Each part whose record can rest here: whole, and without its stabiliser."""
        chains, seen = {}, self._seen
        for part, controls in self.controls.parts.items():
            if not seen.obstacle(part, controls):
                chains[part] = (
                    seen.resting_chain(part, controls),
                    seen.resting_chain(part, controls[-1:]),
                )
        return chains


def steadiest(sheet: Sheet, whole: Stretch, oscillation: Oscillation) -> Stretch | None:
    """The middle of the machine's longest unbroken stretch of the oscillation, if it will do."""
    first, last = np.searchsorted(whole.time, [oscillation.start, oscillation.end])
    if not (pieces := unbroken(whole.part(slice(first, last)).without_vf())):
        return None
    piece, cycle = max(pieces, key=lambda each: len(each.time)), 1 / oscillation.frequency
    spare = max(len(piece.time) - piece.frames(max(_LONGEST, _MOST_CYCLES * cycle)), 0) // 2
    piece = piece.part(slice(spare, len(piece.time) - spare))
    return (
        piece
        if np.ptp(piece.time) > _LEAST_CYCLES * cycle and Inferred.of(sheet, piece).is_well_posed
        else None
    )
