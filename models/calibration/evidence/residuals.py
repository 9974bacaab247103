"""The residual of each test in one event, and its derivative by every unknown.

    swing          δ from the phasors − δ from the swing equation, under the governor's pm
    field          e'q from the phasors − e'q under the recorded vf, or else under the exciter's
    exciter        the recorded vf − the exciter's
    ifd            the recorded field current − that from the phasors
    rotor_angle    the shaft sensor's δ − that from the phasors

Each control runs on the signals that the phasors give, with its loop open. The derivatives are
forward differences: one lane of arrays has x, and each other lane has one unknown nudged.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.signal import fftconvolve

from ....filters.gaussian import Array, wrap
from ...grid.transformer import behind_impedance
from ...plant.controls.chain import Chain
from ...plant.machines import Machines
from ...plant.unit import PARTS, Part
from ..inference.alternatives import Alternatives
from ..inference.error_model import ErrorModel
from ..inference.likelihood import Residual
from ..options import CalibrationOptions
from .error_models import Errors
from .events import ROW, Stretch, lagged
from .inferred import Inferred
from .other_dynamics import SHAPES, outputs_of
from .saturation import Basis
from .unknowns import LATE_FREQUENCY, MACHINE, RECORDED, RECORDING, Unknowns
from .unrecorded import Limiter, Move, StepAndReturn, Unrecorded

_NUDGE = 1e-4  # of an unknown's typical size
_LONGEST_OWN_STEP = 1.0  # deviations; a move's moment is no straight line beyond a row
_SAME_NOISE = 1.0  # typical sizes, over which x may move before the noise is probed again


@dataclass(frozen=True)
class Context:
    """What an event's tests take as given.

    Attributes:
        parts: those whose records can rest at its start.
        scales: what takes the recorded vf and ifd to pu, before any unknown.
        base: the factor on p and q at which the fit starts.
    """

    unknowns: Unknowns
    event: Stretch
    parts: tuple[Part, ...]
    scales: Mapping[str, float]
    base: float
    basis: Basis
    options: CalibrationOptions

    @cached_property
    def as_given(self) -> Inferred:
        """By the sheet. It gives the speed in the stator, and the features of the GP."""
        return Inferred.of(self.unknowns.sheet, self.event.rescaled(self.base, self.base))

    @cached_property
    def functions(self) -> Array:
        """The GP's, in each frame."""
        return self.basis.at(self.as_given.features)

    def inferred(self, x: Array, machines: Machines) -> Inferred:
        """For lanes of x, with whatever they say of the recording undone."""
        event, value = self.event, lambda name: self.unknowns.value(x, name)
        voltage, angle = event.values[:, :2].T
        if event.angle_from == "frequency":
            angle = angle + value(LATE_FREQUENCY) * np.gradient(angle, event.period)
        late = {
            skew: _shifted(event.power, skew / event.period) for skew in set(value("skew").flat)
        }
        power = np.array([late[skew] for skew in value("skew").flat])
        power *= np.exp(value("base") + value("voltage_ratio") + 1j * value("phase"))
        voltage = voltage * np.exp(value("voltage_ratio"))
        terminal = np.array(behind_impedance(voltage, angle, power, 1j * value("transformer")))
        weights, places = x * self.unknowns.sizes, map(self.unknowns.saturation, "dq")
        losses = np.array([weights[:, k] @ self.functions[: len(k)] for k in places])
        frequency = event.frequency * np.exp(value("frequency")[:, 0])
        speed = 1 + (0.5 + value("speed")) * (self.as_given.slip + self.as_given.starting_slip)
        scaled = event.rescaled(*np.exp(value("base")[0, [0, 0]]))
        return Inferred.in_lanes(scaled, machines, terminal, frequency, speed, losses)


@dataclass(frozen=True)
class Lanes:
    """One event at x and at each nudge of it. Each part's own unknowns have the last lanes."""

    context: Context
    at: Array
    unrecorded: Mapping[Part, Unrecorded]

    @cached_property
    def residuals(self) -> dict[str, Array]:
        """(lanes, rows) of each test."""
        event, seen, spread = self.context.event, self._inferred, self._in_every_lane
        found, has_field = {}, self.context.unknowns.sheet.order > 2
        if event.angle_from and not event.is_steady:
            found["swing"] = spread(seen.excess_angle(seen.resting_output("governor")))
            found["swing"] += self._effect("swing", self.changes["governor"])
            # Its unit is that of the recorded p, or more inertia would explain any turbine's noise.
            factor = np.exp(self._value("base") + self._value("voltage_ratio"))
            inertia = spread(seen.machine.inertia / seen.turn) / factor
            found["swing"] *= inertia / inertia[0]
        if has_field and not event.is_steady:
            resting = seen.resting_output("exciter")
            vf = spread(resting) + self.changes["exciter"]
            if event.has_vf:
                recorded, scale = self._recorded("vf")
                if "exciter" in self.context.parts:
                    found["exciter"] = recorded - vf / scale
                vf = recorded * scale
            excess = spread(seen.excess_flux(resting)) + self._effect("field", vf - spread(resting))
            found["field"] = self._at_the_stator(excess)
        if has_field and "ifd" in event.readings:
            recorded, scale = self._recorded("ifd")
            found["ifd"] = recorded - spread(seen.ifd) / scale
        if "rotor_angle" in event.readings:
            angle = self._recorded("rotor_angle")[0] - self._value("rotor_angle.zero")
            found["rotor_angle"] = angle - spread(seen.delta)
        return {test: event.in_rows(values) for test, values in found.items()}

    @cached_property
    def changes(self) -> dict[Part, Array]:
        """(lanes, frames) of vf and of pm, since the start."""
        return {part: self._change(part) for part in PARTS}

    @cached_property
    def seen(self) -> Inferred:
        return self._inferred.lane(0)

    @cached_property
    def chains(self) -> dict[Part, Chain]:
        return {part: self._chain(part, self.at) for part in PARTS}

    def part_in(self, test: str) -> Part | None:
        """That whose output is in this test's residual."""
        exciters = "exciter" if self.context.event.has_vf else "field"
        return {"swing": "governor", exciters: "exciter"}.get(test)  # type: ignore[return-value]

    def own_lanes(self, part: Part) -> range:
        first = 1 + len(self.at) + (part == PARTS[1]) * len(self.unrecorded[PARTS[0]].z)
        return range(first, first + len(self.unrecorded[part].z))

    def table(self, test: str) -> Array:
        """As a `Residual` has it."""
        part, values = self.part_in(test), self.residuals[test]
        lanes = [*range(1, 1 + len(self.at)), *(self.own_lanes(part) if part else ())]
        slopes = (values[lanes] - values[0]) / _NUDGE
        at = np.r_[self.at, self.unrecorded[part].z if part else ()]
        return np.vstack([values[0] - at @ slopes, slopes]).T

    def errors(self, test: str) -> ErrorModel:
        errors, event = Errors(self.seen, self.context.options), self.context.event
        if test == "swing":
            return errors.of_the_swing()
        if test == "rotor_angle":
            return errors.of_the_shaft(event.readings[test])
        if test == "ifd":
            return errors.of_the_field_current(self.context.scales[test] * event.readings[test])
        vf = self._recorded("vf")[0][0] if event.has_vf else self.changes["exciter"][0]
        regulator = None if self.unrecorded["exciter"].is_manual else self.chains["exciter"]
        if test == "exciter":
            return errors.of_vf(vf, regulator)
        return errors.of_the_field(vf, None if event.has_vf else regulator)

    def effect_of(self, test: str, changes: Array) -> Array:
        """(changes, rows): what these changes of its part's output do to a test's residual."""
        if test == "exciter":
            return self.context.event.in_rows(-changes / self._recorded("vf")[1][0])
        effect = self._effect(test, changes, slice(1))
        return self.context.event.in_rows(
            effect if test == "swing" else self._at_the_stator(effect, slice(1))
        )

    def _effect(self, test: str, changes: Array, lanes: slice = slice(None)) -> Array:
        seen, event = self._inferred, self.context.event
        if test == "swing":
            gain = self._in_every_lane(seen.turn / seen.machine.inertia)[lanes]
            return -gain * event.double_integral(changes)
        return -event.integral(changes) / self._in_every_lane(seen.machine.td1)[lanes]

    def beyond_its_limits(self, part: Part) -> Array:
        """What the part's output would gain in each frame if it were linear."""
        chain, signals, unrecorded = (
            self.chains[part],
            self._signals[0].copy(),
            self.unrecorded[part],
        )
        signals["order"], period = (
            unrecorded.setpoint_change(unrecorded.z),
            self.context.event.period,
        )
        return chain.linear_response(signals, period) - chain.response(signals, period)

    def response(self, part: Part) -> tuple[Array, Array]:
        """In rows: the change of the part's output, and its derivatives by the shared unknowns."""
        rows = self.context.event.in_rows(self.changes[part][: 1 + len(self.at)])
        return rows[0], (rows[1:] - rows[0]).T / _NUDGE

    def _at_the_stator(self, changes: Array, lanes: slice = slice(None)) -> Array:
        """What these changes of e'q are in e''q, behind the damper. There the noise is white."""
        w, period, damped = (
            self._inferred.machine,
            self.context.event.period,
            np.empty_like(changes),
        )
        share, lags = (self._in_every_lane(each)[lanes] for each in (w.transient_d, w.td2))
        for lag in np.unique(lags):
            rows = np.broadcast_to(lags[:, 0] == lag, len(changes))
            damped[rows] = lagged(changes[rows], lag, period)
        return share * changes + (1 - share) * damped

    @cached_property
    def _x(self) -> Array:
        own = sum(len(each.z) for each in self.unrecorded.values())
        return self.at + _NUDGE * np.eye(1 + len(self.at) + own, len(self.at), -1)

    def _value(self, name: str) -> Array:
        return self.context.unknowns.value(self._x, name)

    @cached_property
    def _inferred(self) -> Inferred:
        """In the first lanes, which are all that change it."""
        unknowns = self.context.unknowns
        x = self._x[: 1 + len(unknowns.of(RECORDING, MACHINE))]
        return self.context.inferred(x, unknowns.machines_at(x))

    def _in_every_lane(self, values: Array) -> Array:
        lanes = np.arange(len(self._x))
        return values[np.where(lanes < len(values), lanes, 0)]

    def _chain(self, part: Part, x: Array) -> Chain:
        controls = self.context.unknowns.controls_at(x, part) if part in self.context.parts else ()
        return self.seen.resting_chain(part, controls)

    def _change(self, part: Part) -> Array:
        unknowns, period = self.context.unknowns, self.context.event.period
        unrecorded, chain, own = self.unrecorded[part], self.chains[part], self.own_lanes(part)
        z = unrecorded.z + _NUDGE * np.eye(len(self._x), len(own), -own.start)
        signals, steps = self._signals.copy(), chain.steps_in(period)
        signals["order"] = unrecorded.setpoint_change(z[0])
        changes = np.tile(chain.response(signals[0], period, steps), (len(self._x), 1))
        if part in self.context.parts:
            for k in range(1, len(signals)):
                changes[k] = chain.response(signals[k], period, steps)
            changes[len(signals) : len(self._inferred.frequency)] += self._through_the_machine(
                chain
            )
            for k in unknowns.of(part, kinds=RECORDED):
                changes[1 + k] = self._chain(part, self._x[1 + k]).response(
                    signals[0], period, steps
                )
        for k in own:
            signals["order"][0] = unrecorded.setpoint_change(z[k])
            changes[k] = chain.response(signals[0], period, steps)
        shapes = outputs_of(part, self.seen.signals, self.seen.resting_signals, changes[0], period)
        changes += np.hstack([self._value(name) for name in SHAPES[part]]) @ shapes - chain.output
        return unrecorded.limited(changes, z)

    @cached_property
    def _signals(self) -> Array:
        """In the lanes that have another terminal. Each rests where the first does."""
        seen = self._inferred.lane(slice(1 + len(self.context.unknowns.of(RECORDING))))
        signals = seen.signals.copy()
        for name in ("v", "p", "q", "ifd"):
            signals[name] += seen.resting_signals[name][0] - seen.resting_signals[name]
        return signals

    def _through_the_machine(self, chain: Chain) -> Array:
        """What a nudge of the machine does to a control, through the speed and the field current.

        That is a small part of the nudge's effect, so the control's response at rest serves.
        """
        seen, period, total = self._inferred, self.context.event.period, np.zeros(1)
        for name, values in (("slip", seen.slip), ("ifd", seen.ifd - seen.at_rest("ifd"))):
            if (response := chain.step_response(name, values.shape[1] + 1, period)[1:]).any():
                steps = np.diff(values[len(self._signals) :] - values[0], prepend=0)
                total = total + fftconvolve(steps, response[None], axes=1)[:, : len(response)]
        return total

    def _recorded(self, channel: str) -> tuple[Array, Array]:
        """With its gaps bridged and its skew undone; and the factor that its scale lacks."""
        event = self.context.event
        values = event.values[:, 4] if channel == "vf" else event.readings[channel]
        known, is_angle = np.isfinite(values), channel == "rotor_angle"
        around = event.values[:, 1] if is_angle else 0.0
        values = wrap(values - around) if is_angle else values * self.context.scales[channel]
        values = np.interp(event.time, event.time[known], values[known]) + around
        values = values + self._value(f"{channel}.skew") * np.gradient(values, event.period)
        return values, np.ones(1) if is_angle else np.exp(self._value(f"{channel}.scale"))


@dataclass
class EventTests:
    """An `optimiser.Event`. `lanes` are those of its latest linearisation."""

    context: Context
    lanes: Lanes = field(init=False)
    _log_scales: dict[str, Array] = field(default_factory=dict)
    _probed: tuple[Array, dict[str, Array]] | None = None
    _passed_noise: dict[Part, Array] = field(default_factory=dict)  # in each part's output

    def __post_init__(self) -> None:
        event, parts = self.context.event, self.context.parts
        self.unrecorded = {part: Unrecorded.nothing(part, event, part in parts) for part in PARTS}

    @property
    def group(self) -> Hashable:
        """What a model gets wrong in a transient says nothing of a steady load."""
        return self.context.event.source, self.context.event.is_steady

    def linearised(self, x: Array) -> dict[str, Residual]:
        self.lanes = lanes = Lanes(self.context, x, dict(self.unrecorded))
        tables, found = {test: lanes.table(test) for test in lanes.residuals}, {}
        if not self._probed or np.abs(x - self._probed[0]).max() > _SAME_NOISE:
            context = replace(self.context, event=self.context.event.with_probe())
            noisier = replace(lanes, context=context)
            self._probed = x, {t: noisier.table(t) - table for t, table in tables.items()}
            self._passed_noise = {p: noisier.changes[p][0] - lanes.changes[p][0] for p in PARTS}
        for test, table in tables.items():
            errors, noise = lanes.errors(test), self._probed[1][test][:, : 1 + len(x)]
            log_scales = self._log_scales.get(test, np.zeros(len(errors.sources)))
            found[test] = Residual(table, noise, x, errors, log_scales)
        return found

    def keep(self, test: str, own: Array, log_scales: Array) -> None:
        self._log_scales[test] = log_scales
        if part := self.lanes.part_in(test):
            z = self.unrecorded[part].z
            z = z + (own - z).clip(-_LONGEST_OWN_STEP, _LONGEST_OWN_STEP)
            self.unrecorded[part] = replace(self.unrecorded[part], z=z)

    def alternatives(self, test: str) -> list[Alternatives]:
        lanes, event = self.lanes, self.context.event
        if not (part := lanes.part_in(test)):
            return []
        unrecorded, change = self.unrecorded[part], lanes.changes[part][0]
        calm = ~event.disturbed(self.context.options)
        if part == "governor" and event.is_rejection:  # Its set-point may go to no load at once.
            calm = calm | event.is_open | np.roll(event.is_open, -event.frames(3 * ROW))
        step = lanes.chains[part].step_response("order", len(event.time), event.period)
        response = lanes.effect_of(test, step[None])[0]
        found = [unrecorded.possible_moves(response, event.in_rows(1.0 * ~calm) == 0)]
        if part == "exciter" and unrecorded.may_move and not event.jumps and response.any():
            # For want of a step that it really had, a regulator may run into its limits.
            shift = lanes.effect_of(test, lanes.beyond_its_limits(part)[None]).T
            steps = unrecorded.staged_steps(response, lanes.residuals[test][0] + shift[:, 0])
            found.append(replace(steps, shifts=steps.shifts + shift))
            if test == "exciter" and not self._log_scales:  # A limiter waits for what drives it.
                return [each for each in found if each.labels]
        limiters, odds = unrecorded.possible_limiters(change)
        if limiters and part in self.context.parts:
            held, higher = (np.array([one.held(change, z) for one in limiters]) for z in (0.0, 1.0))
            # A limiter would also hold back the sensors' noise, which is no evidence for it.
            shifted = held - change + (held != change) * self._passed_noise[part]
            shifts, columns = (lanes.effect_of(test, x).T for x in (shifted, higher - held))
            found.append(Alternatives(limiters, shifts, np.array([columns, 0 * columns]), odds))
        return [each for each in found if each.labels]

    def adopt(self, test: str, label: Move | StepAndReturn | Limiter, own: Array) -> None:
        if part := self.lanes.part_in(test):
            self.unrecorded[part] = self.unrecorded[part].with_(label, own)


def _shifted(values: Array, frames: float) -> Array:
    frame = np.arange(len(values))
    return np.interp(frame + frames, frame, values)
