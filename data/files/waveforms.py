"""A fault recorder's channels as a table of frames: a phasor for an AC one, a mean for a DC one."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening

from ...filters.gaussian import Array
from ...models.errors import InputError
from . import limits
from .phasor_filter import (
    FEWEST_SAMPLES,
    WIDEST_SLIP,
    Windowed,
    corrected,
    mimic,
    offset_sets_in,
    slip_of,
    windowed,
)
from .tables import Label, Table
from .units import known_unit, letter_of
from .waveform_names import Named, ac_labels, dc_label, distinct_names, sounds_dc

_TURNS = {"deg": 360.0, "rad": 2 * np.pi}
_FEWEST_FRAMES = 2  # that show the frequency
_CLIPPED = 1 / 24  # of a cycle; a crest cut for less costs under 0.1 %
_LARGEST = 1e100  # beyond any measurement, and safe to square
# The fundamental's share of a channel's mean square
_A_TRACE, _MOSTLY, _PLAINLY = 0.02, 0.5, 0.8
_LARGEST_OFFSET = 0.01  # of the full scale
_ALL_BUT = 0.99  # the mean's share of the mean square, in a trend


@dataclass(frozen=True)
class Wave:
    named: Named
    values: Array  # on the primary side
    skew: float  # the seconds by which it is sampled after the record's time
    at_limit: Array  # of the recorder's range
    full_scale: float


def phasor_table(
    waves: Sequence[Wave],
    bits: Mapping[str, Array],
    time: Array,
    start: datetime,
    stated_frequency: float,
    source: str,
) -> Table:
    """A frame for each nominal cycle. `time` counts from `start`, in the result too."""
    frequency = _nominal(stated_frequency, time, source)
    # As in a PMU, the frames and the reference cosine count from the clock's whole second.
    cycles, skews = (
        (time + start.microsecond / 1e6) * frequency,
        [w.skew * frequency for w in waves],
    )
    if not (np.abs(skews) < 1).all():
        raise InputError(f"{source} has a skew of over a cycle; give each channel's in µs")
    cycles -= np.ceil(cycles[0] + max(skews, default=0) - 1e-6)
    count = int(cycles[-1] + min(skews, default=0) + 1e-6) - 1
    if count < _FEWEST_FRAMES:
        raise InputError(
            f"{source} holds waveforms of only {time[-1] * frequency:.2g} cycles, too few for"
            f" phasors; give a record of {_FEWEST_FRAMES + 2} or more"
        )
    limits.MISSING_FRAMES.check(count - len(time), source)
    limits.MISSING_CELLS.check((count - len(time)) * (2 * len(waves) + len(bits)), source)

    frames, named = np.arange(1, count + 1), [wave.named for wave in waves]
    windows = [
        windowed(cycles + s, _continuous(w), count) for w, s in zip(waves, skews, strict=True)
    ]
    as_ac = ac_labels(named)
    # One phase may happen to get no offset, yet all three must be treated alike.
    switching = np.zeros(count, dtype=bool)
    for label, window in zip(as_ac, windows, strict=True):
        if label.letter == "i" and label.phase.isalpha():
            switching |= offset_sets_in(window)
    columns, labels = {"time": (frames - cycles[0]) / frequency}, {}
    kinds, losses, has_wave = defaultdict(list), defaultdict(list), False
    for wave, name, label, skew, window in zip(
        waves, distinct_names(named), as_ac, skews, windows, strict=True
    ):
        unit = f" [{label.unit}]" if label.unit else ""
        lost = {"samples are lacking or too far apart": np.isnan(window.mean)}
        if _is_ac(wave, label, window):
            phasor, spoiled = _phasor(
                wave, window, cycles + skew, switching & (label.letter == "i")
            )
            lost |= spoiled
            has_wave |= _share(window, np.isfinite(phasor)) > _A_TRACE
            # The profile's volts are from line to neutral, but those of no known phase may not be.
            size = replace(label, part="mag" if label.phase else "")
            own = {
                f"{name} mag{unit}": (np.abs(phasor), size),
                f"{name} ang [deg]": (
                    np.angle(phasor, deg=True),
                    replace(label, unit="deg", part="ang"),
                ),
            }
            kinds["AC, as an RMS magnitude and an angle"].append(name)
        else:
            own = {name + unit: (window.mean, dc_label(wave.named))}
            kinds["DC, as the mean over the same window"].append(name)
        for heading, (values, described) in own.items():
            heading += " #2" if heading in columns else ""
            columns[heading], labels[heading] = values, described
        if skew:
            kinds["skew allowed for"].append(name)
        for reason, missing in lost.items():
            if missing.any():
                losses[reason, int(missing.sum()), columns["time"][missing][0]].append(name)
    notes = tuple(
        f"{', '.join(names)}: {number} of {count} frames are missing, the first at {first:.6g} s,"
        f" since {reason}"
        for (reason, number, first), names in losses.items()
    )
    if not has_wave:
        raise InputError(
            f"{source} holds waveforms, but no usable one near {frequency:g} Hz"
            + (f" ({notes[0]})" if notes else "")
            + "; check the line frequency, the rates and the ranges in its configuration"
        )
    latest = np.searchsorted(cycles, frames + 1e-6) - 1
    for name, values in bits.items():
        if name not in columns:
            columns[name], labels[name] = values[latest], Label(part="dc")
    method = (
        f"{len(time)} samples of waveforms became a frame for each cycle of {frequency:g} Hz, by"
        " C37.118.1's P-class filter",
        *(f"{kind}: {', '.join(names)}" for kind, names in sorted(kinds.items())),
    )
    cells = pd.DataFrame(columns, pd.Index(frames))
    return Table(cells, source, "frame", labels, notes, str(start), method)


def _nominal(stated: float, time: Array, source: str) -> float:
    """The nominal frequency, if the samples can show it. Some relays state the measured one."""
    steps = np.diff(time)
    if len(wrong := np.flatnonzero(~(np.isfinite(steps) & (steps > 0)))):
        raise InputError(
            f"{source}, sample {wrong[0] + 2}: its number or its time stamp does not follow the"
            " last; export the record again"
        )
    frequency = next((usual for usual in (50.0, 60.0) if abs(stated - usual) < 4), stated)
    rate = 1 / np.quantile(steps, 0.01) if len(steps) else 0.0
    if rate < 0.95 * FEWEST_SAMPLES * (frequency or 50):
        raise InputError(
            f"{source} holds waveforms or trends at {rate:.0f} samples/s, and no angles; export"
            f" phasors, or waveforms of {FEWEST_SAMPLES} or more samples a cycle"
        )
    if not frequency >= 1:
        raise InputError(
            f"{source} holds waveforms, but states no line frequency; write 50 or 60 in the line"
            " after its channels"
        )
    return frequency


def _continuous(wave: Wave) -> Array:
    """The samples, with an angle unwrapped, since a mean across its wrap would be neither side."""
    known = np.abs(wave.values) < _LARGEST
    values = np.where(known, wave.values, np.nan)
    if turn := _TURNS.get(known_unit(wave.named.unit) or ""):
        values[known] = np.unwrap(values[known], period=turn)
    return values


def _share(window: Windowed, frames: Array) -> float:
    total = window.mean_square[frames].sum()
    return float(np.sum(np.abs(window.phasor[frames]) ** 2) / total) if total else 0.0


def _is_ac(channel: Wave, label: Label, window: Windowed) -> bool:
    """By the whole record, as a breaker may close late. A phase is AC though it carries nothing."""
    named = channel.named
    if known_unit(named.unit) not in (None, "pu", "%") and not letter_of(named.unit):
        return False
    if sounds_dc(named.name):
        return _share(window, np.isfinite(window.mean)) > _PLAINLY
    wave, level = np.nansum(np.abs(window.phasor) ** 2), np.nansum(window.mean**2)
    # A relay's own RMS has a phase's name. An idle phase has only a small offset.
    is_trend = level > _ALL_BUT * np.nansum(window.mean_square)
    is_trend = is_trend and np.nanmax(window.mean) > _LARGEST_OFFSET * channel.full_scale
    return bool(wave > level or (label.phase and label.letter and not is_trend))


def _phasor(
    wave: Wave, window: Windowed, cycles: Array, switching: Array
) -> tuple[Array, dict[str, Array]]:
    """A channel's phasors, and by reason the frames that are left out since they would be wrong."""
    slip, steady = slip_of(window.phasor)
    phasor = corrected(np.where(switching, mimic(window, slip), window.phasor), slip)
    power = np.abs(window.phasor) ** 2
    spoiled = {
        f"the frequency is over {WIDEST_SLIP:.0%} off nominal".replace("%", " %"): steady
        & (np.abs(slip) > WIDEST_SLIP)
        & (power > _A_TRACE * window.mean_square),
        "the wave is clipped at the recorder's range": _clipped(wave.at_limit, cycles, len(power))
        & (power > _MOSTLY * (window.mean_square - window.mean**2))
        & (power > _A_TRACE * window.mean_square),
        "no frame nearby shows the frequency": np.isnan(slip) & np.isfinite(power),
    }
    return np.where(np.any([*spoiled.values()], axis=0), np.nan, phasor), spoiled


def _clipped(at_limit: Array, cycles: Array, count: int) -> Array:
    """The frames whose window has a flat crest. A range that is fitted to the data touches one."""
    flat = cycles[:0]
    if at_limit.any():
        run = max(3, round(min(_CLIPPED / np.median(np.diff(cycles)), 100)))
        flat = cycles[binary_opening(at_limit, np.ones(run))]
    before = np.searchsorted(flat, np.arange(count + 2))
    return before[2:] > before[:-2]
