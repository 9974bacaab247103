"""An event's measured and modelled power, side by side, and how far apart they are.

What no recording gives is fitted: the governor, a slow drift of the turbine, and for each switch
the push that the rotor got between two frames. None of these can mimic a swing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label, uniform_filter1d
from scipy.optimize import least_squares

from ...filters.gaussian import Array
from ..plant.sheet import Sheet
from .events import RESTING, Stretch
from .governor import GAIN_DEVIATIONS, Valve
from .options import CalibrationOptions
from .playback import Rest, play_voltage, vf_scale

_SMOOTHING = 0.1  # s
_DRIFT_SPAN, _DRIFT_SHARE = 2.5, 0.1  # s; and of the swing in p, that pm may drift in that time
_TOLERATED = 0.05  # of the swing: the error beside which the fitted unknowns' priors are weighed
_MOST_SWITCHES, _MOST_TRIALS, _NUDGE = 12, 12, 1e-3
_RUNAWAY = 10.0  # pu of error, from a model that has lost synchronism
_CLEAR_OF_NOISE = 4.0  # times the noise, that a swing must be for a verdict


@dataclass(frozen=True)
class Overlay:
    """Complex numbers hold p and q. `swing` and `excess` are RMS values over the trusted frames."""

    event: Stretch
    modelled: Array
    trusted: Array
    swing: complex  # of p about pm, and of q about its first value
    excess: complex  # the error beyond what noise explains
    judged: tuple[bool, bool]  # whether p and q swing enough to judge by

    @property
    def error(self) -> Array:
        return (self.modelled - self.event.power)[self.trusted]

    @property
    def share(self) -> float:
        """The error beside the event's size, in p or q, whichever is worse; NaN if too quiet."""
        pairs = ((self.excess.real, self.swing.real), (self.excess.imag, self.swing.imag))
        shares = [a / b for (a, b), judged in zip(pairs, self.judged, strict=True) if judged]
        return float(np.nan_to_num(max(shares), nan=np.inf)) if shares else np.nan


def overlay(sheet: Sheet, valve: Valve, event: Stretch, options: CalibrationOptions) -> Overlay:
    rest, trusted = Rest.of(sheet, event), event.trusted(options)
    scale, width = vf_scale(sheet, event) if event.has_vf else 1.0, event.frames(_SMOOTHING)

    def smoothed(values: Array) -> Array:
        return uniform_filter1d(values * trusted, width, axis=-1)[..., trusted]

    # The voltage's noise comes out of the model as power, divided by its reactance.
    v, angle, p, q = event.sigma
    noise = np.hypot([p, q], np.array([angle, v]) * 1.4 / rest.machine.xd2) / np.sqrt(width)
    moving = _rms(smoothed(event.power.real - uniform_filter1d(event.power.real, event.frames(2))))
    pushes = _unknowns(event, rest, trusted, moving)
    weight = 1 / (np.sqrt(width) * np.hypot(noise[0], _TOLERATED * moving))
    count = len(valve.lags) + len(GAIN_DEVIATIONS)

    def played(x: Array) -> tuple[Array, Array]:
        """For a batch of all unknowns, each in its own deviations."""
        governors = np.c_[
            valve.at(valve.deviation * x[:, :2].clip(-3, 3)), x[:, 2:count] * GAIN_DEVIATIONS
        ]
        return play_voltage(rest, event, scale, governors, np.tensordot(x[:, count:], pushes, 1))

    def rows(x: Array) -> Array:
        error = np.nan_to_num(played(x)[0].real - event.power.real, nan=_RUNAWAY)
        return np.c_[weight * smoothed(error.clip(-_RUNAWAY, _RUNAWAY)), x]

    def jacobian(x: Array) -> Array:
        nudged = rows(np.r_[x[None], x + _NUDGE * np.eye(len(x))])
        return (nudged[1:] - nudged[0]).T / _NUDGE

    start = np.zeros(count + len(pushes))
    x = least_squares(
        lambda x: rows(x[None])[0], start, jacobian, ftol=0.02, max_nfev=_MOST_TRIALS
    ).x
    (power,), (pm,) = played(x[None])
    error, first_q = smoothed(power - event.power), event.power.imag[: event.frames(RESTING)].mean()
    about_pm = min(
        _rms(smoothed(event.power.real - level)) for level in (np.nan_to_num(pm), rest.pm)
    )
    swing = np.array([about_pm, _rms(smoothed(event.power.imag - first_q))])
    excess = np.sqrt((np.array([_rms(error.real), _rms(error.imag)]) ** 2 - noise**2).clip(0))
    clear = swing > np.maximum(options.least_swing, _CLEAR_OF_NOISE * noise)
    judged = (bool(clear[0]), bool(clear[1] and event.has_vf and sheet.order > 2))
    return Overlay(event, power, trusted, complex(*swing), complex(*excess), judged)


def _unknowns(event: Stretch, rest: Rest, trusted: Array, moving: float) -> Array:
    """What one deviation of each unknown but the governor's adds to δ, ω and pm in each frame."""
    frames, h, turn = len(event.time), event.period, 2 * np.pi * event.frequency
    pushes = []

    def add(when: int | slice, state: int, size: float) -> None:
        pushes.append(np.zeros((frames, 3)))
        pushes[-1][when, state] = size

    # An event may start in mid-swing, and then its first values say little.
    initial_swing = np.ptp(event.power.real[: event.frames(0.4)])
    for state, size in enumerate((initial_swing, 6 * initial_swing / turn + 1e-5, initial_swing)):
        add(0, state, size)
    for first in range(0, frames, span := event.frames(_DRIFT_SPAN)):
        add(slice(first, first + span), 2, _DRIFT_SHARE * moving / span)
    switches = [(np.ptp(event.power.real[run]), run) for (run,) in find_objects(label(~trusted)[0])]
    for jump, run in sorted(switches, key=lambda switch: -switch[0])[:_MOST_SWITCHES]:
        kick = jump * h / rest.machine.inertia
        add(run.stop - 1, 1, kick)
        add(run.stop - 1, 0, turn * kick * h * (run.stop - run.start) / 2)
    return np.array(pushes)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
