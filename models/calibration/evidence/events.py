"""Finding the events in one machine's recording, and the frames in them that deserve trust."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import find_objects, label, maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import lfilter

from ....filters.gaussian import Array
from ...machine.sensors.noise_level import noise_level
from ..options import CalibrationOptions

_RESTING = 0.2  # s at an event's start, whose mean is its operating point
_OPENING = 0.5  # s at its start, which show whether it is at rest, and its speed
_LEAST_LEAD = 0.1  # s before a switch, that may stand for both
ROW = 0.1  # s that are averaged into a row of residuals; anything faster is mostly noise
_SMOOTHING = 0.1  # s of the means between which a change is taken
_SPAN = 0.5  # s between those means
_BEFORE = 1.0  # s that an event has before it moves
_AFTER = 4.0  # s that it has once it has settled
_SHORTEST = 1.5  # s
_STEADY_SPAN = 4.0  # s of steady running that make a stretch
_ANOTHER_LOAD = 0.03  # pu
_LONGEST_BRIDGE = 0.11  # s of missing frames that are interpolated
_SIGMAS = 7.0  # of noise, beyond which a change is an event or a spike
_DEAD_VOLTAGE = 0.02  # pu
_NO_POWER = 0.005  # pu, beyond the noise
_STARTING_OR_STOPPING = 10.0  # s on open circuit, beside a voltage that is too low for running
_LEAST_RUNNING = 0.7  # pu of voltage
_LEAST_SWITCH = 0.01  # pu
_FASTEST_FIELD = 1.0  # pu/s of voltage
_RESTLESS = 0.1  # of an event's range of power, within its first half second
_LEAST_VF_CHANGE = 0.01  # of its size
_LEAST_CALM = 0.2
_LEAST_KNOWN = 0.9  # of the frames of vf, or of a set-point
_LEAST_READ = 0.05  # of the frames of ifd or rotor_angle, which often come more slowly
_RINGING = 0.1  # s after a switch, in which real phasors fit no model
_SPREAD = 2  # frames before a switch that `roughness` marks with it
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples scatter phases as evenly as any


@dataclass(frozen=True)
class Stretch:
    """Evenly spaced frames of one machine's terminal, in pu and rad."""

    source: str
    time: Array
    values: Array  # (frames, 5): V, θ, p, q, and vf in any unit or NaN
    sigma: Array  # (4,): the noise of the first four
    frequency: float
    bridged: Array  # which frames are interpolated
    vf_fault: str = ""  # why a recorded vf is left out
    set_points: Mapping[str, Array] = field(default_factory=dict)  # recorded ones, by their parts
    readings: Mapping[str, Array] = field(default_factory=dict)  # ifd and rotor_angle, with gaps
    is_steady: bool = False  # whether it is kept for those alone, and holds no event
    angle_from: Literal["v_ang", "frequency", ""] = "v_ang"  # With neither, θ is 0.

    @cached_property
    def period(self) -> float:
        return float(np.ptp(self.time) / (len(self.time) - 1))

    @cached_property
    def power(self) -> Array:
        return self.values[:, 2] + 1j * self.values[:, 3]

    @cached_property
    def opening(self) -> int:
        """The frames that show its start. A fault recorder keeps few before its trigger."""
        usual = self.frames(_OPENING)
        lead = int(np.argmax(np.r_[self.switching[:usual], True]))
        return lead if lead >= max(self.frames(_LEAST_LEAD) - _SPREAD, 2) else usual

    @property
    def resting(self) -> int:
        return min(self.frames(_RESTING), self.opening)

    @cached_property
    def is_open(self) -> Array:
        """The frames in which no power flows for a while, as with the breaker open."""
        flows = ~(np.abs(self.power) < _NO_POWER + 4 * np.hypot(*self.sigma[2:]))
        return uniform_filter1d(1.0 * flows, self.frames(_SPAN) | 1, mode="nearest") < 0.5

    @property
    def is_rejection(self) -> bool:
        return bool(not self.is_open[0] and self.is_open[-self.opening :].all())

    @cached_property
    def operating_point(self) -> tuple[float, complex]:
        """V and the power at its start."""
        first = slice(self.resting)
        return self.values[first, 0].mean(), self.power[first].mean()

    @property
    def has_vf(self) -> bool:
        return not np.isnan(self.values[0, 4])

    @cached_property
    def starts_at_rest(self) -> bool:
        """As one that follows a gap or a cut, or opens a recording, may not."""
        opening = np.ptp(self.values[: self.opening, 2:4], axis=0)
        least = np.maximum(
            _RESTLESS * np.ptp(self.values[:, 2:4], axis=0), _SIGMAS * self.sigma[2:]
        )
        return bool((opening < least).all())

    def rescaled(self, p: float, q: float) -> Self:
        factors = np.array([1, 1, p, q, 1])
        return replace(self, values=self.values * factors, sigma=self.sigma * np.abs(factors[:4]))

    def with_vf(self, vf: Array) -> Self:
        return replace(self, values=np.c_[self.values[:, :4], vf])

    def without_vf(self) -> Self:
        return self.with_vf(np.full(len(self.time), np.nan))

    def setpoint_change(self, part: str) -> Array | None:
        """The change of a part's set-point since the start, if most of it was recorded."""
        known = np.isfinite(values := self.set_points.get(part, np.array([np.nan])))
        if known.mean() < _LEAST_KNOWN:
            return None
        values = np.interp(self.time, self.time[known], values[known])
        return values - values[: self.opening].mean()

    def frames(self, seconds: float) -> int:
        return max(1, round(seconds / self.period))

    def part(self, frames: slice) -> Self:
        parts = {name: getattr(self, name)[frames] for name in ("time", "values", "bridged")}
        for name in ("set_points", "readings"):
            parts[name] = {key: values[frames] for key, values in getattr(self, name).items()}
        return replace(self, **parts)

    def in_rows(self, values: Array, row: float = ROW) -> Array:
        """Means over each row, along the last axis."""
        size = self.frames(row)
        rows = values.shape[-1] // size
        return values[..., : rows * size].reshape(*values.shape[:-1], rows, size) @ np.full(
            size, 1 / size
        )

    def integral(self, values: Array) -> Array:
        return cumulative_trapezoid(values, dx=self.period, initial=0)

    def double_integral(self, values: Array) -> Array:
        """By Numerov's rule, whose error is of the fourth order in the frame's length."""
        bends = (values[..., :-2] + 10 * values[..., 1:-1] + values[..., 2:]) * (
            self.period**2 / 12
        )
        return np.concatenate([0 * values[..., :2], bends.cumsum(axis=-1).cumsum(axis=-1)], axis=-1)

    def with_probe(self) -> Self:
        """With a stand-in for its sensors' noise once more, which no seed changes.

        It has a flat spectrum, and each channel has its own frequencies. So the products of what a
        linear model makes of it are, by Parseval's theorem, those that noise is expected to give.
        """
        frames, channels = len(self.time), len(self.sigma)
        bins = np.arange(frames // 2 + 1)
        spectrum = np.exp(2j * np.pi * _GOLDEN * bins**2) * (bins > 0)
        waves = np.fft.irfft(spectrum * (bins % channels == np.arange(channels)[:, None]), frames)
        noise = np.c_[waves.T / waves.std(axis=1) * self.sigma, np.zeros(frames)]
        return replace(self, values=self.values + noise)

    @cached_property
    def roughness(self) -> Array:
        return roughness(self.values[:, :4])

    @cached_property
    def switching(self) -> Array:
        """The frames around each jump of the terminal."""
        least = np.hypot(_LEAST_SWITCH / np.sqrt(40), _SIGMAS * 0.75 * self.sigma)
        return np.asarray((self.roughness > least**2).any(axis=1))

    @cached_property
    def jumps(self) -> bool:
        """Whether V ever moves faster than a field could make it."""
        steps = np.abs(np.diff(self.values[:, 0]))[self.switching[1:]]
        return bool((steps > _FASTEST_FIELD * self.period + _SIGMAS * self.sigma[0]).any())

    def disturbed(self, options: CalibrationOptions) -> Array:
        """The frames at and just after a switch, in a deep dip, or interpolated."""
        ringing = self.frames(_RINGING)
        suspect = self.switching | (self.values[:, 0] < options.low_voltage)
        return np.convolve(suspect, np.ones(ringing))[: len(suspect)].astype(bool) | self.bridged

    def trusted(self, options: CalibrationOptions) -> Array:
        """The other frames, or all if few would be left."""
        calm = ~self.disturbed(options)
        return calm if calm.mean() > _LEAST_CALM else np.ones_like(calm)


def lagged(values: Array, lag: float, period: float) -> Array:
    """Values that start at 0, through a first-order lag by the trapezoidal rule."""
    return lfilter([period, period], [period + 2 * lag, period - 2 * lag], values)


def roughness(values: Array) -> Array:
    """The variance of what interpolating between frames leaves out of values (frames, channels).

    A jump J at an unknown moment gives J²/6 in all, and a smooth swing next to nothing.
    """
    return np.diff(np.pad(np.diff(values, axis=0), ((2, 2), (0, 0)), "edge"), 3, 0) ** 2 / 120


def find_events(whole: Stretch, options: CalibrationOptions) -> list[Stretch]:
    """The stretches in which V, p or q moves most, from a little before until it has settled."""
    events = []
    for piece in unbroken(whole):
        width, span = piece.frames(_SMOOTHING), piece.frames(_SPAN)
        smooth = uniform_filter1d(piece.values[:, [0, 2, 3]], width, axis=0, mode="reflect")
        least = np.maximum(
            options.least_change, _SIGMAS * piece.sigma[[0, 2, 3]] * (2 / width) ** 0.5
        )
        earlier = smooth[np.maximum(np.arange(len(smooth)) - span, 0)]
        moving = (np.abs(smooth - earlier) > least).any(axis=1)
        before, after = piece.frames(_BEFORE), piece.frames(_AFTER)
        # Each moving frame brings those from `before` it to `after` it.
        count = np.r_[0, np.cumsum(moving)]
        frame = np.arange(len(moving))
        wanted = count[np.minimum(frame + before + 1, len(moving))] > count[(frame - after).clip(0)]
        for (run,) in find_objects(label(wanted)[0]):
            parts = -(-(run.stop - run.start) // piece.frames(options.longest_event))
            cuts = np.linspace(run.start, run.stop, parts + 1).astype(int)
            events += [piece.part(slice(*ends)) for ends in pairwise(cuts)]
    largest = np.argsort([-np.std(e.power) - np.std(e.values[:, 0]) for e in events])[
        : options.most_events
    ]
    return [_with_usable_readings(_with_usable_vf(events[k])) for k in sorted(largest)]


def steady_stretches(
    whole: Stretch, events: Sequence[Stretch], options: CalibrationOptions
) -> list[Stretch]:
    """Those with readings, before and between the events, at the loads furthest from each other.

    A second stretch at the same load says nothing new of the model's error.
    """
    steady = [
        piece.part(slice(first, first + size))
        for piece in (unbroken(whole) if whole.readings else ())
        for size in [min(piece.frames(_STEADY_SPAN), len(piece.time))]
        for first in range(0, len(piece.time) - size + 1, size)
    ]
    steady = [
        each
        for each in steady
        if not any(each.time[0] < e.time[-1] and e.time[0] < each.time[-1] for e in events)
    ]
    steady += [each.part(slice(each.opening)) for each in events if each.starts_at_rest]
    steady = [_averaged(each) for each in map(_with_usable_readings, steady) if each.readings]
    loads, kept = np.array([each.values[0, [0, 2, 3]] for each in steady]), list[int]()
    for _ in range(min(len(steady), 2 * options.most_events)):
        apart = np.abs(loads[:, None] - loads[kept]).max(axis=2).min(axis=1, initial=np.inf)
        if apart.max() < _ANOTHER_LOAD:
            break
        kept.append(int(apart.argmax()))
    return [steady[k] for k in sorted(kept)]


def _averaged(stretch: Stretch) -> Stretch:
    """With V, p and q at their means, since all that moves in them is noise."""
    values, sigma, sizes = stretch.without_vf().values, stretch.sigma.copy(), [0, 2, 3]
    values[:, sizes] = values[:, sizes].mean(axis=0)
    sigma[sizes] /= np.sqrt(len(values))
    return replace(stretch, values=values, sigma=sigma, is_steady=True)


def unbroken(whole: Stretch) -> list[Stretch]:
    """The pieces between long gaps, with short gaps and lone spikes bridged.

    While a unit starts or stops it follows no record, so that is a gap too.
    """
    values, frame = whole.values.copy(), np.arange(len(whole.time))
    stopped = whole.is_open & (values[:, 0] < _LEAST_RUNNING)
    near = maximum_filter1d(stopped, 2 * whole.frames(_STARTING_OR_STOPPING) + 1)
    values[(values[:, 0] < _DEAD_VOLTAGE) | (near & whole.is_open), :4] = np.nan
    missing: Any = np.isnan(values[:, :4]).any(axis=1)
    if missing.all():
        return []
    known = values[~missing, :4]
    known[:, 1] = np.unwrap(known[:, 1])
    spikes = _spikes(known, whole.sigma)
    for column in range(4):
        good = ~spikes[:, column]
        values[:, column] = np.interp(frame, frame[~missing][good], known[good, column])
    bridged = missing.copy()
    bridged[~missing] = spikes.any(axis=1)
    usable = ~missing
    for (gap,) in find_objects(label(missing)[0]):
        inside = gap.start > 0 and gap.stop < len(frame)
        usable[gap] = inside and gap.stop - gap.start <= whole.frames(_LONGEST_BRIDGE)
    filled = replace(whole, values=values, bridged=bridged)
    runs = [run for (run,) in find_objects(label(usable)[0])]
    return [filled.part(run) for run in runs if run.stop - run.start > whole.frames(_SHORTEST)]


def _spikes(values: Array, sigma: Array) -> Array:
    """The values that stand far off two neighbours that agree, in one channel alone."""
    off = np.abs(values - median_filter(values, (3, 1), mode="nearest"))
    padded = np.pad(values, ((1, 1), (0, 0)), "edge")
    apart = np.abs(padded[2:] - padded[:-2])
    spikes = off > np.maximum(_SIGMAS * sigma, _LEAST_SWITCH) + 2 * apart
    return spikes & ((spikes.sum(axis=1, keepdims=True) == 1) | (off > 10 * apart))


def _with_usable_readings(event: Stretch) -> Stretch:
    readings = {n: v for n, v in event.readings.items() if np.isfinite(v).mean() > _LEAST_READ}
    return replace(event, readings=readings)


def _with_usable_vf(event: Stretch) -> Stretch:
    """The event with vf in every frame, or in none and with the reason."""
    values, known = event.values.copy(), ~np.isnan(event.values[:, 4])
    if not known.any():
        return event
    vf = values[:, 4] = np.interp(event.time, event.time[known], values[known, 4])
    change, noise = np.ptp(uniform_filter1d(vf, event.frames(_SPAN))), noise_level([vf])
    if known.mean() < _LEAST_KNOWN:
        fault = "over a tenth of its frames are missing"
    elif change <= max(_LEAST_VF_CHANGE * abs(vf.mean()), 2 * noise):
        fault = "it hardly moves, as if it were not wired"
    elif abs(vf.mean()) <= 3 * noise:
        fault = "it is within its noise of 0, which leaves its scale open"
    else:
        return replace(event, values=values)
    return replace(event.without_vf(), vf_fault=fault)
