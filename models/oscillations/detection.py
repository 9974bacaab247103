"""Finding the oscillations that last: neither a ringdown, nor a mode that the loads keep stirring.

A peak of the spectrogram is followed in time by demodulation, and `envelope.py` judges it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_closing, label, maximum_filter1d
from scipy.special import logit

from ...filters.gaussian import Array
from .envelope import log_odds_of_a_line
from .options import OscillationOptions

_RATE = 20.0  # frames/s, to which a faster recording is averaged
_WINDOW, _NEIGHBOURS = 40.0, 0.3  # s of the spectrogram; and Hz on either side
_PEAK = 9.0  # times the lower quartile at neighbouring frequencies, which noise seldom reaches
_FAINTEST = 1e-4  # pu; less than any sensor resolves
_ENVELOPE_SECONDS, _ENVELOPE_CYCLES, _LEAST_CYCLES = 8.0, 4, 4
_SAMPLE, _MOST_SAMPLES = 1.0, 48  # s that a sample of an envelope has at least; and how many
_SHARES_KEPT = (0.5, 0.2)  # of its usual size, while it lasts; the less if it swells or fades fast
_EDGE = 1.5  # s at either end, in which it builds up or stops
_SAME_FREQUENCY = 0.012  # Hz
DISTORTION = 0.15  # of an oscillation, that a healthy unit may pass to other frequencies

Signals = Sequence[Array]  # each over the frames, with any NaN


@dataclass(frozen=True)
class Oscillation:
    """`phase` is the fundamental's at each of the `times`, which follows any drift."""

    frequency: float
    start: float
    end: float
    times: Array
    phase: Array
    size: float  # of its peak in the spectrogram
    harmonics: tuple[int, ...] = ()  # the orders of those found

    def overlaps(self, start: float, end: float) -> bool:
        return start < self.end and self.start < end

    def advice(self, cause: str = "may be forced") -> str:
        return f"a sustained oscillation of {self} {cause}; run `phasorlens oscillations`"

    def __str__(self) -> str:
        return f"{self.frequency:.2f} Hz from {self.start:.0f} to {self.end:.0f} s"


@dataclass(frozen=True)
class Spectrogram:
    """The amplitude of the strongest channel, at each moment and frequency."""

    time: Array  # of the frames
    slopes: Array  # (channels, frames): the signals' rates, which have no level to leak
    moments: Array
    hertz: Array
    amplitudes: Array  # (moments, frequencies)
    peaks: Array  # the same, of those alone that stand out of their channel's own spectrum
    channels: Array  # that have those

    @classmethod
    def of(
        cls, time: Array, signals: Signals, options: OscillationOptions, window: float = _WINDOW
    ) -> "Spectrogram":
        time, slopes = _thinned_slopes(time, signals)
        period = np.ptp(time) / (len(time) - 1)
        size = min(round(window / period), len(time))
        firsts = np.unique(np.r_[0 : len(time) - size : size // 4, len(time) - size])
        hertz, taper = np.fft.rfftfreq(2 * size, period)[1:], np.hanning(size)
        near = 2 * round(_NEIGHBOURS / hertz[0]) + 1
        hertz = hertz[hertz < options.highest + _NEIGHBOURS]
        inside = (hertz > 0.9 * options.lowest) & (hertz < 1.01 * options.highest)
        amplitudes, peaks = np.zeros((2, len(firsts), len(hertz)))
        channels = np.zeros(peaks.shape, int)
        for k, slope in enumerate(slopes):
            spectra = np.fft.rfft(slope[firsts[:, None] + np.arange(size)] * taper, 2 * size)
            rates = np.abs(spectra[:, 1 : len(hertz) + 1]) * 2 / taper.sum()
            own = rates / (turns := 2 * np.pi * hertz)
            # A random walk's spectrum is level in the rates, and white noise's in the signal.
            walk, white = (_lower_quartile(each, near) for each in (rates, own))
            floor = np.maximum(walk, white * turns)
            is_peak = (rates == maximum_filter1d(rates, 7)) & (rates > _PEAK * floor) & inside
            is_best = is_peak & (own > np.maximum(peaks, _FAINTEST))
            amplitudes, peaks[is_best], channels[is_best] = (
                np.maximum(amplitudes, own),
                own[is_best],
                k,
            )
        return cls(time, slopes, time[firsts + size // 2], hertz, amplitudes, peaks, channels)


def sustained(time: Array, signals: Signals, options: OscillationOptions) -> list[Oscillation]:
    """In evenly spaced signals, in order of their starts."""
    if not len(signals) or np.ptp(time) < options.shortest:
        return []
    found = _grouped(_followed(Spectrogram.of(time, signals, options), options))
    own = [each for each in found if not _is_a_by_product(each, found)]
    return sorted(own, key=lambda each: each.start)


def _lower_quartile(spectra: Array, near: int) -> Array:
    """Among so many neighbours. It is taken at every few frequencies, and held between them."""
    padded, step = np.pad(spectra, ((0, 0), (near // 2, near // 2)), "symmetric"), near // 8 + 1
    windows = sliding_window_view(padded, near, axis=1)[:, ::step]
    return np.sort(windows)[..., near // 4].repeat(step, axis=1)[:, : spectra.shape[1]]


def _thinned_slopes(time: Array, signals: Signals) -> tuple[Array, Array]:
    block = max(1, int((len(time) - 1) / np.ptp(time) / _RATE + 1e-6))

    def thinned(values: Array) -> Array:
        return values[: len(values) // block * block].reshape(-1, block).mean(axis=1)

    slopes, kept = [], thinned(time)
    for values in signals:
        known = np.isfinite(values)
        filled = np.interp(time, time[known], values[known]) if known.any() else 0 * time
        slopes.append(np.gradient(thinned(filled), np.ptp(kept) / (len(kept) - 1)))
    return kept, np.array(slopes)


def _followed(gram: Spectrogram, options: OscillationOptions) -> list[Oscillation]:
    """From the largest peak down. Each takes the others of its frequency and its time with it."""
    time, peaks, larger = gram.time - gram.time[0], gram.peaks.copy(), list[Oscillation]()

    @cache
    def demodulated(channel: int, hertz: float) -> tuple[Array, int]:
        from scipy.signal import fftconvolve  # late, since every estimate comes this way

        cycles = max(_ENVELOPE_CYCLES, np.ceil(_ENVELOPE_SECONDS * hertz))
        window = np.hanning(size := round(cycles / hertz / time[1]) | 1)
        shifted = gram.slopes[channel] * np.exp(-2j * np.pi * hertz * time)
        return fftconvolve(shifted, window, "same") / fftconvolve(time >= 0, window, "same"), size

    while peaks.any():
        row, column = np.unravel_index(peaks.argmax(), peaks.shape)
        phasor, width = demodulated(gram.channels[row, column], hertz := gram.hertz[column])
        seed = np.abs(gram.time - gram.moments[row]) < _WINDOW / 4
        runs = [_run(np.abs(phasor), seed, width, share) for share in _SHARES_KEPT]
        least = max(options.shortest, _LEAST_CYCLES / hertz)
        run = next((each for each in runs if np.ptp(time[each]) >= least), runs[0])
        start, end = gram.time[run][[0, -1]]
        during = (start - _WINDOW / 2 < gram.moments) & (gram.moments < end + _WINDOW / 2)
        peaks[np.ix_(during, np.abs(gram.hertz - hertz) < 1 / (width * time[1]))] = 0
        peaks[row, column] = 0
        if np.ptp(time[run]) < least:
            continue
        phase = np.unwrap(np.angle(phasor[run])) + 2 * np.pi * hertz * time[run]
        found = float(np.polyfit(time[run], phase, 1, w=np.hanning(len(phase)))[0] / (2 * np.pi))
        if abs(found - hertz) > 2 / _WINDOW:  # It is the skirt of another.
            continue
        slope = _without(larger, gram.time, gram.slopes[gram.channels[row, column]])
        odds = _log_odds(time, slope, found, run)
        if odds > logit(options.confidence) + np.log(time[-1] / (end - start)):
            when, size = (float(start), float(end)), float(gram.peaks[row, column])
            larger.append(Oscillation(found, *when, gram.time[run], phase, size))
    return larger


def _without(oscillations: Sequence[Oscillation], time: Array, signal: Array) -> Array:
    """Or they would leak into the envelope of a smaller one."""
    signal = signal.copy()
    for each in oscillations:
        during, wave = np.searchsorted(time, each.times), np.exp(1j * each.phase)
        signal[during] -= (2 * np.mean(signal[during] / wave) * wave).real
    return signal


def _run(envelope: Array, seed: Array, width: int, share: float) -> slice:
    """The frames about the seed in which the envelope keeps this share of its usual size there."""
    middle, level = np.flatnonzero(seed)[envelope[seed].argmax()], np.median(envelope[seed])
    for _ in range(2):
        above = np.pad(envelope >= min(share * level, envelope[middle]), width)
        runs = label(binary_closing(above, np.ones(width // 2 | 1))[width:-width])[0]
        frames = np.flatnonzero(runs == runs[middle])
        level = np.median(envelope[frames])
    return slice(frames[0], frames[-1] + 1)


def _log_odds(time: Array, slope: Array, hertz: float, run: slice) -> float:
    """Of a line, from the envelope's means over whole cycles, which share no frames."""
    least = max(_SAMPLE, np.ptp(time[run]) / _MOST_SAMPLES)
    span, start = np.ceil(least * hertz) / hertz, time[run][0]
    edges = np.arange(start % span, time[-1], span)
    sums = np.cumsum(slope * np.exp(-2j * np.pi * hertz * time))
    envelope, middles = np.diff(np.interp(edges, time, sums)), edges[1:] - span / 2
    inside = (middles > start + _EDGE) & (middles < time[run][-1] - _EDGE)
    outside = (middles < start - span) | (middles > time[run][-1] + span)
    return log_odds_of_a_line(middles[inside], envelope[inside], hertz, envelope[outside])


def _grouped(found: Sequence[Oscillation]) -> list[Oscillation]:
    fundamentals: list[Oscillation] = []
    for each in sorted(found, key=lambda each: each.frequency):
        for k, lower in enumerate(fundamentals):
            order = round(each.frequency / lower.frequency)
            is_multiple = abs(each.frequency - order * lower.frequency) < _SAME_FREQUENCY
            if is_multiple and lower.overlaps(each.start, each.end):
                orders = {*lower.harmonics, order} - {1}
                fundamentals[k] = replace(lower, harmonics=tuple(sorted(orders)))
                break
        else:
            fundamentals.append(each)
    return fundamentals


def _is_a_by_product(found: Oscillation, others: Sequence[Oscillation]) -> bool:
    """Whether it lies at the sum or difference of two far larger ones, which machines mix."""
    larger = [
        each.frequency
        for each in others
        if DISTORTION * each.size > found.size and each.overlaps(found.start, found.end)
    ]
    mixed = [abs(one + sign * other) for one, other in combinations(larger, 2) for sign in (1, -1)]
    return any(abs(found.frequency - hertz) < _SAME_FREQUENCY for hertz in mixed)
