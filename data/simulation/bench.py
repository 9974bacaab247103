"""A test bench: one machine and its controls against an equivalent grid.

    machine ── transformer ──┬── two lines ── source
                       load and fault

Impedances and powers are in pu of the machine's `rating`.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...filters.gaussian import Array
from ...models.machine.layout import DELTA
from ...models.plant.controls.diagram import Unusable
from ...models.plant.controls.stabiliser_inputs import SPEED
from ...models.plant.controls.table import Control
from ...models.plant.machines import Machines
from ...models.plant.motion import steady_state
from ...models.plant.sheet import Sheet
from ...models.plant.unit import GRID, NO_RECORD, PARTS, Controls, Part, Unit
from .events import (
    Event,
    Fault,
    Forcing,
    LoadChange,
    Oscillation,
    ParameterChange,
    Rejection,
    SetPointChange,
    SourceChange,
    Switch,
)

log = logging.getLogger(__name__)

_LONGEST_TICK = 1 / 120  # s
_RESISTANCE = 0.08  # of the lines' reactance
_OPEN_BREAKER = 1e6  # pu of reactance
_ONE_LINE_OUT = 1.5  # times the lines' reactance
_WASHOUT, _VALVE_LAG, _GAIN_REDUCTION_LAG = 3.0, 0.2, 5.0  # s
_LEAST_USUAL_XD, _LEAST_USUAL_XD1 = 0.8, 0.15  # pu, on a machine's own base


@dataclass(frozen=True)
class Trial:
    """An operating point, a grid, typical controls, and what happens from rest."""

    events: Sequence[Event]
    v: float = 1.02
    p: float = 0.75
    q: float = 0.2
    transformer: float = 0.12
    lines: float = 0.2
    avr_gain: float = 100.0
    transient_gain: float = 0.3  # of `avr_gain`
    exciter_lag: float = 0.05  # s
    ceiling: float = 6.0  # pu of field voltage, either way
    stabiliser_gain: float = 5.0  # pu of voltage for a pu of speed
    droop: float = 0.05
    turbine_lag: float = 6.0  # s
    fast_share: float = 0.3  # of the turbine's power, which comes without that lag

    def typical_controls(self, vf: float, size: float) -> dict[Part, Sequence[Control]]:
        """For a machine of this `rating`, which rests at this field voltage."""
        most, lag, inf = max(self.ceiling, 1.2 * vf), self.turbine_lag, math.inf
        regulator = (self.transient_gain, _GAIN_REDUCTION_LAG, self.avr_gain, self.exciter_lag)
        washout = (_WASHOUT, _WASHOUT, self.stabiliser_gain, inf, -inf)
        stabiliser = Control.of("IEEEST", SPEED, *[0] * 11, *washout, 0, 0)
        governor = (self.droop / size, _VALVE_LAG, inf, -inf, self.fast_share * lag, lag, 0)
        return {
            "exciter": [stabiliser, Control.of("SEXS", *regulator, -most, most)],
            "governor": [Control.of("TGOV1", *governor)],
        }


def rating(sheet: Sheet) -> float:
    """The machine's size in pu: 1, unless its reactances show a base far below its own."""
    values = sheet.values
    return max(1.0, min(_LEAST_USUAL_XD1 / values["xd1"], _LEAST_USUAL_XD / values.get("xd", 1e-9)))


def simulate_trials(
    sheet: Sheet,
    trials: Sequence[Trial],
    duration: float,
    frame_rate: float,
    frequency: float,
    own: Mapping[Part, Sequence[Control]] | None = None,
) -> Array:
    """Exact trajectories (trial, frames, 12), as `LAYOUT`; NaN after a pole slips.

    The unit's `own` controls take the place of a trial's typical ones.
    """
    per_frame, size = math.ceil(1 / (frame_rate * _LONGEST_TICK) - 1e-9), rating(sheet)
    tick, frames = 1 / (frame_rate * per_frame), round(duration * frame_rate) + 1
    # An event acts from the nearest tick on, so each takes the grid as it is at its middle.
    middles, result = tick * (np.arange(frames * per_frame) + 0.5), []
    for trial in trials:
        controls = {**(own or {})}
        for test in (event for event in trial.events if isinstance(event, Rejection)):
            trial = replace(trial, p=test.p, q=test.q)
            controls |= {"exciter": []} if test.manual else {}
        grids = drive_of(trial, size, middles)
        trajectory = _unit(trial, sheet, controls).run(grids, tick, frequency)[::per_frame]
        against_source = trajectory[:, DELTA] - np.unwrap(np.angle(grids["source"][::per_frame]))
        on_line = np.abs(grids["impedance"][::per_frame]) < _OPEN_BREAKER / size / 2
        trajectory[np.logical_or.accumulate(on_line & (np.abs(against_source) > np.pi))] = np.nan
        result.append(trajectory)
    return np.array(result)


def runnable(
    site: str, sheet: Sheet, controls: Controls, warns: bool = True
) -> dict[Part, Sequence[Control]]:
    """The parts that the bench can run. A record that it cannot gets a warning."""
    own = {}
    for part in PARTS:
        reason = controls.unusable.get(part, "")
        try:
            if part in controls.parts:
                if getattr(
                    _unit(Trial([]), sheet, {part: controls.parts[part]}), part
                ).stays_at_rest:
                    own[part] = controls.parts[part]
                else:
                    reason = "the bench's load is beyond its limits"
        except Unusable as fault:
            reason = str(fault)
        if warns and reason and reason != NO_RECORD:
            log.warning("%s runs with a typical %s, since %s", site, part, reason)
    return own


def _unit(trial: Trial, sheet: Sheet, own: Mapping[Part, Sequence[Control]] | None) -> Unit:
    machine, size = Machines.one(_changed(sheet.parameters(), trial.events)), rating(sheet)
    power = size * complex(trial.p, trial.q)
    typical = trial.typical_controls(float(steady_state(machine, trial.v, power)[-1]), size)
    return Unit.at_rest(machine, typical | {**(own or {})}, trial.v, power)


def in_step(trajectory: Array) -> bool:
    return bool(np.isfinite(trajectory).all())


def _changed(parameters: dict[str, float], events: Sequence[Event]) -> dict[str, float]:
    tied = parameters["xq2"] == parameters["xd2"]
    for event in events:
        if isinstance(event, ParameterChange):
            parameters[event.parameter] *= event.factor
    return parameters | ({"xq2": parameters["xd2"]} if tied else {})


def drive_of(trial: Trial, size: float, time: Array) -> Array:
    """The `GRID` at each time."""
    zeros: Array = np.zeros((5, len(time)))
    magnitude, angle, slip, voltage_order, power_order = zeros
    lines: Array = np.full(len(time), trial.lines)
    shunt: Array = np.zeros(len(time), dtype=complex)
    breaker: Array = np.zeros(len(time))
    for event in trial.events:
        since, span = time - event.time, getattr(event, "duration", None)
        done = (since / span).clip(0, 1) if span else (since > 0) * 1.0
        if isinstance(event, Fault):
            shunt += np.where((since > 0) & (since < event.duration), 1 / (1j * event.reactance), 0)
        elif isinstance(event, LoadChange):
            shunt += done * complex(event.p, -event.q)
        elif isinstance(event, Switch):
            lines *= _ONE_LINE_OUT ** (done if event.kind == "open" else -done)
        elif isinstance(event, SourceChange):
            magnitude += done * event.voltage
            angle += done * math.radians(event.angle)
            slip += done * 2 * np.pi * event.frequency
        elif isinstance(event, Oscillation):
            rate = 2 * np.pi * event.frequency
            magnitude += event.voltage * np.sin(rate * since.clip(0))
            slip += math.radians(event.angle) * rate * np.sin(rate * since.clip(0))
        elif isinstance(event, SetPointChange):
            voltage_order += done * event.voltage
            power_order += done * event.power
        elif isinstance(event, Rejection):
            breaker = _OPEN_BREAKER * done
        elif isinstance(event, Forcing):
            order = power_order if event.control == "governor" else voltage_order
            order += event.at(time)
    angle += (np.cumsum(slip) - slip / 2) * (time[1] - time[0])
    current = complex(trial.p, -trial.q) / trial.v
    resting = trial.v - (1j * trial.transformer + (_RESISTANCE + 1j) * trial.lines) * current
    tie: Array = (_RESISTANCE + 1j) * lines
    source: Array = resting * (1 + magnitude) * np.exp(1j * angle) / (1 + tie * shunt)
    impedance = tie / (1 + tie * shunt) + 1j * (trial.transformer + breaker)
    columns = [source, impedance / size, slip, 0 * slip, voltage_order, size * power_order]
    return np.rec.fromarrays(columns, GRID).view(GRID, np.ndarray)
