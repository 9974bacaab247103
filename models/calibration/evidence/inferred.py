"""What a machine did, from its terminal and its own equations alone: their inverse.

The q axis gives δ, and the d axis gives e'q and the field current. Neither needs the inertia or any
control. The swing equation and the field's then say what the turbine and the exciter must have
done. Arrays run over frames, behind any axis of lanes, each of which has its own parameters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d

from ....filters.compiled import Record, equation, in_place, piece
from ....filters.gaussian import Array
from ...plant import motion
from ...plant.controls.chain import Chain, signals_of
from ...plant.controls.diagram import Unusable
from ...plant.controls.table import Control
from ...plant.integrate import runge_kutta
from ...plant.machines import Machines
from ...plant.park import in_any_frame
from ...plant.sheet import Sheet
from ...plant.unit import OUTPUT_OF, Part
from .events import Stretch

_STEP_IN_LAGS = 1.5  # the longest step of integration, over the windings' shortest lag
_MOST_STEPS = 200  # in a frame
_NUDGE = 1e-6  # pu of flux
_SETTLING = 1e3  # s: an implicit step so long ends at rest
_MOST_AHEAD = 1.25  # rad by which the rotor may lead E'', for the phasors still to place it
_CROSSOVER = 2.0  # Hz. The phasors give the speed below this, and the swing equation above it.
_JERK = (-1, 3, -3, 1)  # the third difference, in which a change of pm shows
_JOLTED = 3  # frames about a switch, in which the phasors misplace the rotor
_FOUND = ("load_angle", "eq1", "ifd", "air_gap", "eq2", "ed2", "i_d", "i_q")


@dataclass(frozen=True)
class Inferred:
    """`found` has the `_FOUND` on its first axis: at rest, and then in each frame."""

    event: Stretch
    machine: Machines  # with an axis of one in the frames' place
    terminal: Array  # V, θ, p and q on its first axis
    frequency: Array
    found: Array

    @classmethod
    def of(cls, sheet: Sheet, event: Stretch) -> Self:
        terminal, machines = event.values.T[:4, None], Machines.of([sheet.parameters()])
        losses, frequency = np.zeros((2, *terminal.shape[1:])), np.array([event.frequency])
        return cls.in_lanes(event, machines, terminal, frequency, 1.0, losses).lane(0)

    @classmethod
    def in_lanes(
        cls,
        event: Stretch,
        machines: Machines,
        terminal: Array,
        frequency: Array,
        speed: Array | float,
        losses: Array,
    ) -> Self:
        """The stator's voltage is its flux times `speed`. Each axis `losses` that share of its
        subtransient flux in excitation, beyond the equations.
        """
        voltage, _, p, q = terminal
        drive = np.stack([voltage / speed, p / voltage, -q / voltage, *losses], axis=-1)
        resting = drive[:, : event.resting].mean(axis=1)
        power = resting[:, 0] * (resting[:, 1] - 1j * resting[:, 2])
        flux = np.transpose(motion.steady_state(machines, resting[:, 0], power)[2:6])
        steps = math.ceil(event.period * motion.fastest_rate(machines) / _STEP_IN_LAGS)
        drive = np.concatenate([resting[:, None], drive], axis=1)
        found, steps = np.empty((len(_FOUND), *drive.shape[:2])), min(max(steps, 1), _MOST_STEPS)
        _invert(machines.records, flux.copy(), drive, event.period, steps, found)
        return cls(event, machines.select(np.s_[:, None]), terminal, frequency[:, None], found)

    def lane(self, k: int | slice) -> Self:
        own = (self.machine.select(k), self.terminal[:, k], self.frequency[k], self.found[:, k])
        return type(self)(self.event, *own)

    def __getattr__(self, name: str) -> Array:
        if name not in _FOUND:
            raise AttributeError(name)
        return self.found[_FOUND.index(name), ..., 1:]

    def at_rest(self, name: str) -> Array:
        return self.found[_FOUND.index(name), ..., :1]

    @property
    def is_well_posed(self) -> bool:
        return bool(abs(np.arctan2(self.at_rest("ed2"), self.at_rest("eq2"))) < _MOST_AHEAD)

    @cached_property
    def delta(self) -> Array:
        return self.terminal[1] + self.load_angle

    @property
    def features(self) -> Array:
        """`motion.saturation_features`, on a last axis."""
        flux, stator = (None, None, self.eq2, self.ed2), (None, None, self.i_d, self.i_q)
        return np.stack(motion.saturation_features(flux, stator), axis=-1)

    def resting_output(self, part: Part) -> Array:
        return self.at_rest("ifd" if part == "exciter" else "air_gap")

    def resting_chain(self, part: Part, controls: Sequence[Control]) -> Chain:
        return Chain.at_rest(controls, self.resting_signals[0], self.resting_output(part).item())

    def obstacle(self, part: Part, controls: Sequence[Control]) -> str:
        """Why a part's record cannot run from this start, if it cannot."""
        if part == "exciter" and np.isinf(self.machine.td1):
            return "a classical machine has no field"
        if part == "governor" and not self.event.angle_from:
            return "the recording has neither the voltage's angle nor its frequency"
        try:
            if (chain := self.resting_chain(part, controls)).stays_at_rest:
                return ""
        except Unusable as reason:
            return str(reason)
        level = f"{OUTPUT_OF[part]} = {chain.output:.2f}"
        return f"its limits do not let it rest at {level}; check them and their base"

    def output(self, part: Part) -> Array:
        """vf or pm, with all of the noise that the frames give."""
        w, h = self.machine, self.event.period
        if part == "exciter":
            return self.ifd + np.nan_to_num(w.td1, posinf=0.0) * np.gradient(self.eq1, h, axis=-1)
        bends = np.pad(np.diff(self._smooth_excess, 2), 1, "edge") / (self.turn * h**2)
        return self.resting_output(part) + w.inertia * bends + w.damping * self.slip

    def excess_flux(self, vf: Array) -> Array:
        """How far e'q exceeds what this field voltage would make it."""
        gained = self.event.integral(vf - self.ifd) / self.machine.td1
        return self.eq1 - self.at_rest("eq1") - gained

    def excess_angle(self, pm: Array) -> Array:
        """How far δ exceeds what this turbine's power would make it, but for a steady drift."""
        return self.delta - self.event.values[0, 1] - self._swing(pm, self.slip)

    @cached_property
    def slip(self) -> Array:
        """The speed's change since the start."""
        turned = self._undamped_swing + self._smooth_excess
        return np.gradient(turned, self.event.period, axis=-1) / self.turn - self.starting_slip

    @cached_property
    def starting_slip(self) -> Array:
        count = self.event.opening
        time = self.event.period * (np.arange(count) - (count - 1) / 2)
        return self.delta[..., :count] @ time[:, None] / (time @ time) / self.turn

    @cached_property
    def signals(self) -> Array:
        """A control's `SIGNALS` in each frame, with no change of its set-point."""
        v, angle, p, q = self.terminal
        angle = (angle - self._opening(angle)) / self.turn
        angle = angle - self.starting_slip * (self.event.time - self.event.time[0])
        pm = self.output("governor") if v.ndim == 1 else self.lane(0).output("governor")
        return signals_of(dict(v=v, p=p, q=q, ifd=self.ifd, pm=pm, slip=self.slip, angle=angle))

    @cached_property
    def resting_signals(self) -> Array:
        v, _, p, q = self._opening(self.terminal)
        ifd, pm = self.resting_output("exciter"), self.resting_output("governor")
        return signals_of(dict(v=v, p=p, q=q, ifd=ifd, pm=pm))

    def _opening(self, values: Array) -> Array:
        return values[..., : self.event.resting].mean(axis=-1, keepdims=True)

    @property
    def turn(self) -> Array:
        return 2 * np.pi * self.frequency

    def _swing(self, pm: Array, slip: Array | float) -> Array:
        push = self.turn * motion.acceleration(self.machine, 1 + slip, pm, self.air_gap)
        return self.event.double_integral(push)

    @cached_property
    def _undamped_swing(self) -> Array:
        return self._swing(self.resting_output("governor"), 0.0)

    @cached_property
    def _smooth_excess(self) -> Array:
        """δ less its swing under a steady pm, by Whittaker's smoother. It may bend at a switch."""
        event, reactance = self.event, self.machine.xd2.flat[0]
        noise = event.sigma[1] ** 2 + (reactance * event.sigma[2]) ** 2
        rough = event.roughness[:, 2:].sum(axis=1) * event.switching
        weights = 1 / (noise + reactance**2 * maximum_filter1d(rough, 2 * _JOLTED + 1))
        missed = (self.turn.flat[0] * event.period**2 / self.machine.inertia.flat[0]) ** 2 * rough
        missed = np.maximum(missed[1:-2], missed[2:-1])
        stiffness = 1 / (noise * (2 * np.pi * _CROSSOVER * event.period) ** 6 + missed)
        bands = np.zeros((len(_JERK), len(weights)))
        for k, band in enumerate(bands):
            products = np.multiply(_JERK[k:], _JERK[: -k or None])
            band[: len(band) - k] = np.convolve(stiffness, products)
        bands[0] += weights
        excess = weights * (self.delta - self._undamped_swing)
        return solveh_banded(bands, excess.T, lower=True, check_finite=False).T


@in_place
def _invert(machines: Array, flux: Array, drive: Array, h: float, steps: int, found: Array) -> None:
    """`drive` has V, the current's two parts against it, and each axis's loss."""
    for lane in range(len(machines)):
        w, later = machines[lane], _behind_xq2(machines[lane], drive[lane, 0])
        x, eq1 = _settled(w, (flux[lane, 1], flux[lane, 3]), later), flux[lane, 0]
        coupling, last, before = _coupling(w, _on_the_rotor(x[1], later)), 0.0, 0.0
        for k in range(drive.shape[1]):
            earlier, later = later, _behind_xq2(w, drive[lane, k])
            for step in range(steps if k > 1 else 0):
                given = (w, earlier, later, 1 / h)
                x = runge_kutta(_q_axis_rates, x, step * h / steps, h / steps, given)
            stator = _on_the_rotor(x[1], later)
            eq2, ed2 = motion.subtransient(w, stator)
            # The damper's flux, e''q − coupling·e'q, does not feel vf. Its equation is solved for
            # e'q by the second-order backward difference, which is stable at any frame rate.
            rates = motion.flux_rates(w, (eq1, x[0], eq2, ed2), stator, 0.0)
            nudged = motion.flux_rates(w, (eq1 + _NUDGE, x[0], eq2, ed2), stator, 0.0)
            rate, pace = rates[2] - coupling * rates[0], (k > 0) / h
            slope = (nudged[2] - coupling * nudged[0] - rate) / _NUDGE
            excess = pace * (1.5 * (eq2 - coupling * eq1) - 2 * last + 0.5 * before) - rate
            change = excess / (slope + 1.5 * coupling * pace) if slope else eq2 - eq1
            eq1 += change
            before, last = last if k else eq2 - coupling * eq1, eq2 - coupling * eq1
            ifd = -w.td1 * (rates[0] + (nudged[0] - rates[0]) * change / _NUDGE) if slope else eq1
            air_gap = motion.air_gap_power(w, motion.power_of(stator)[0], stator)
            angle, ifd = math.atan2(stator[0], stator[1]), ifd + drive[lane, k, 3] * eq2
            for i, each in enumerate((angle, eq1, ifd, air_gap, eq2, ed2, stator[2], stator[3])):
                found[i, lane, k] = each


@piece
def _behind_xq2(w: Record, frame: Array) -> tuple[float, complex, complex, float]:
    """|E''|, the voltage and the current against E'', and the q axis's loss."""
    voltage, current = complex(frame[0], 0.0), complex(frame[1], frame[2])
    reactance = motion.reactances(w, in_any_frame(voltage, current))[1]
    source = voltage + complex(w.ra, reactance) * current
    size = math.sqrt(source.real**2 + source.imag**2)
    turn = source.conjugate() * (1 / size)
    return size, voltage * turn, current * turn, frame[4]


@piece
def _on_the_rotor(ed2: float, phasors: Any) -> Any:
    """The stator, if that much of E'' lies on the d axis."""
    size, voltage, current, _ = phasors
    sine = min(max(ed2 / size, -1.0), 1.0)
    turn = complex(sine, math.sqrt(1 - sine**2))
    return in_any_frame(voltage * turn, current * turn)


@piece
def _coupling(w: Record, stator: Any) -> float:
    """The share of a change in e'q that vf passes straight on to e''q."""
    rates = motion.flux_rates(w, (0.0, 0.0, 0.0, 0.0), stator, 0.0)
    forced = motion.flux_rates(w, (0.0, 0.0, 0.0, 0.0), stator, 1.0)
    return (forced[2] - rates[2]) / (forced[0] - rates[0]) if forced[0] != rates[0] else 0.0


@equation
def _q_axis_rates(x: Any, time: float, given: tuple[Any, ...]) -> tuple[float, float]:
    return _q_axis(given[0], x, given[1], given[2], time * given[3])


@piece
def _q_axis(w: Record, x: Any, a: Any, b: Any, share: float) -> tuple[float, float]:
    """The rates of (e'd, e''d), this share of the way from one frame's phasors to the next's."""
    size, loss = a[0] + share * (b[0] - a[0]), a[3] + share * (b[3] - a[3])
    phasors = (size, a[1] + share * (b[1] - a[1]), a[2] + share * (b[2] - a[2]), loss)
    stator = _on_the_rotor(x[1], phasors)
    eq2 = motion.subtransient(w, stator)[0]
    rates = motion.flux_rates(w, (eq2, x[0], eq2, x[1]), stator, 0.0)
    lost = motion.loss_rates(w, 0.0, loss * x[1])
    return rates[1] + lost[2], rates[3] + lost[4]


@piece
def _settled(w: Record, x: Any, phasors: Any) -> tuple[float, float]:
    """(e'd, e''d) at rest under the loss, by Newton's steps from the rest without it."""
    for _ in range(4):
        f = _q_axis(w, x, phasors, phasors, 0.0)
        slow = _q_axis(w, (x[0] + _NUDGE, x[1]), phasors, phasors, 0.0)
        fast = _q_axis(w, (x[0], x[1] + _NUDGE), phasors, phasors, 0.0)
        a, b = (slow[0] - f[0]) / _NUDGE - 1 / _SETTLING, (fast[0] - f[0]) / _NUDGE
        c, d = (slow[1] - f[1]) / _NUDGE, (fast[1] - f[1]) / _NUDGE - 1 / _SETTLING
        scale = 1 / (a * d - b * c)
        x = (x[0] - scale * (d * f[0] - b * f[1]), x[1] - scale * (a * f[1] - c * f[0]))
    return x
