"""Each channel's noise, found from its own past frames, so that a stream gets what a file gets.

Three band-pass filters, all above a machine's swings, measure the noise's power in blocks of
frames. The fastest gives its size, and the rise towards the slower two its correlation. Blocks that
stand out hold an event, and are left out. A channel that moves in steps has at least their noise.
A spike or a dropped frame would spoil a slow band's whole length, so each is interpolated.

A swing hides the slower bands for seconds, and one channel shows its colour only slowly. So a PMU's
channels share one correlation, which is the largest that their bands together leave probable.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import toeplitz

from ....filters.compiled import Record, in_place, piece, record_type
from ....filters.gaussian import Array
from ..layout import INPUTS, MEASUREMENTS, TERMINAL
from .noise_level import slow_gain

_BLOCK, _BLOCKS = 20, 24  # frames in a block, and blocks that are remembered
_FEWEST = 8  # outputs of a filter that say something of its power
_STANDS_OUT = 5.0  # times a calm block's power
_LONGEST_BRIDGE = 2  # missing frames
_SPIKE = 5.0  # deviations of the frames before it
_BEFORE_A_SPIKE = 12  # frames
_LATE = 2  # frames after which a spike is known
_NOISIEST = 0.0056  # pu or rad: 45 dB, which is as noisy as PMUs are known to be
_COARSEST_STEP = 0.02  # pu or rad; a larger one is an event, and not a converter's resolution
_CORRELATIONS = np.linspace(0, 0.9, 19)
_PRIOR = np.log(np.r_[0.5, np.full(18, 0.5 / 18)])  # Half of all sensors are white.
_SHAPES = np.array([3.0, 1.2, 0.6])  # of the gamma distribution of each band's power in a block


def _band_pass(spacing: int, order: int) -> Array:
    """Differences of means over `spacing` frames, scaled so that white noise keeps its power."""
    kernel = np.ones(spacing)
    for _ in range(order):
        kernel = np.convolve(kernel, np.r_[1, np.zeros(spacing - 1), -1])
    return kernel / np.linalg.norm(kernel)


class _Bands(NamedTuple):
    """The fast, the middle and the slow band: at 60 frames/s, about 25, 10 and 4 Hz."""

    kernels: Array  # (3, taps), on a signal's steps from the newest back
    taps: Array
    powers: Array  # (3, correlation): what each gives for noise of unit deviation
    gains: Array  # (correlation,): the `slow_gain` of that noise
    log_rises: Array  # of the `powers` over the fast band's


def _bands() -> _Bands:
    kernels = [_band_pass(1, 4), _band_pass(3, 6), _band_pass(7, 5)]
    taps = np.array([len(kernel) - 1 for kernel in kernels])
    on_steps = [np.pad(np.cumsum(k)[:-1], (0, taps.max() + 1 - len(k))) for k in kernels]
    powers = [[k @ toeplitz(r ** np.arange(len(k))) @ k for r in _CORRELATIONS] for k in kernels]
    gains = [slow_gain(r) for r in _CORRELATIONS]
    log_rises = np.log(powers) - np.log(powers[0])
    return _Bands(np.array(on_steps), taps, np.array(powers), np.array(gains), log_rises)


_BANDS = _bands()


_TAPS = int(_BANDS.taps.max())
_CHANNEL = record_type(
    last=(),  # its latest value
    steps=_TAPS,  # its latest changes, the newest first
    sums=3,  # of each band's squared output in this block
    counts=3,
    powers=(3, _BLOCKS),  # each band's mean in the earlier blocks, the newest first
    quantum=(),  # its smallest step
    quanta=(),  # how often it has taken that step
    sigma=(),  # NaN until anything is known
    correlation=(),
    usual=3,  # each band's mean over the blocks that hold no event
    blocks=3,  # and their number
    unread=(),  # frames since the `last`
    intact=(),  # and since one was interpolated
)


class NoiseMemory(NamedTuple):
    channels: Array  # a record each
    frames: Array  # (1,)

    @classmethod
    def empty(cls, c: int) -> Self:
        first = (np.nan, np.nan, 0, 0, np.nan, _COARSEST_STEP, 0, np.nan, 0, 0, 0, 0, 0)
        return cls(np.array([first] * c, _CHANNEL), np.zeros(1))


class Finding(NamedTuple):
    """How the correlation is found.

    Attributes:
        confidence: that the true one is no larger, for a machine's `MEASUREMENTS` together.
            With 0, each channel is alone, and white unless it shows otherwise.
        margin: in that case, the standard errors by which coloured noise counts as more so.
    """

    confidence: float = 0.0
    margin: float = 0.0


_ALONE = Finding()


def found_noise(
    values: Array, memory: NoiseMemory, finding: Finding = _ALONE
) -> tuple[Array, Array, NoiseMemory]:
    """At each of (frames, c) the equivalent white deviation, or NaN, and the correlation; and the
    memory after them.
    """
    after, found = np.empty(len(memory.channels), _CHANNEL), np.empty((2, *values.shape))
    given = (np.ascontiguousarray(values), memory.channels, int(memory.frames[0]))
    _follow(*given, *map(float, finding), after, found)
    return found[0], found[1], NoiseMemory(after, memory.frames + len(values))


@in_place
def _follow(
    values: Array, before: Array, frames: int, confidence: float, margin: float,
    after: Array, found: Array,
) -> None:  # fmt: skip
    first = 0
    while first < values.shape[1]:
        is_terminal = confidence > 0 and first % len(MEASUREMENTS) == len(INPUTS)
        last = first + (len(TERMINAL) if is_terminal else 1)
        for c in range(first, last):
            after[c] = before[c]
        for k in range(len(values)):
            closing = (frames + k + 1) % _BLOCK == 0
            for c in range(first, last):
                own = after[c]
                _take(values[k, c], own, confidence > 0)
                if closing and (own.counts[0] >= _FEWEST or not math.isnan(own.sigma)):
                    _close_block(own, 0.25 if confidence else 0.5)
                    if not confidence:
                        _set_correlation(own, _shown_alone(own, margin))
            if closing and confidence:
                place = _largest_probable(after[first:last], confidence)
                for c in range(first, last):
                    _set_correlation(after[c], place)
            for c in range(first, last):
                found[0, k, c], found[1, k, c] = _present(after[c], confidence > 0)
        first = last


@piece
def _present(own: Record, is_wary: bool) -> tuple[float, float]:
    sigma, correlation = own.sigma, own.correlation
    if math.isnan(sigma) and own.counts[0] >= _FEWEST:
        place = (len(_CORRELATIONS) - 1) * is_wary
        sigma, correlation = _as_white(own.sums[0] / own.counts[0], place), _CORRELATIONS[place]
    if is_wary and own.blocks[0] < 2 and sigma > _NOISIEST:  # One block may hold a fault.
        sigma, correlation = _NOISIEST, 0.0
    if own.quanta > 1 and sigma < own.quantum / math.sqrt(12):
        sigma = own.quantum / math.sqrt(12)
    return sigma, correlation


@piece
def _set_correlation(own: Record, place: int) -> None:
    if own.blocks[0]:
        own.sigma, own.correlation = _as_white(own.usual[0], place), _CORRELATIONS[place]


@piece
def _as_white(fast: float, place: int) -> float:
    """The deviation at 1 Hz of noise that has this power in the fast band."""
    return math.sqrt(fast / _BANDS.powers[0, place]) * _BANDS.gains[place]


@piece
def _take(value: float, own: Record, mends: bool) -> None:
    if math.isnan(value) and math.isnan(own.last) and math.isnan(own.steps[0]):
        return  # One missing step spoils every band, and it has one.
    step = value - own.last
    step -= 2 * np.pi * np.rint(step / (2 * np.pi))  # An angle may wrap; nothing else goes so far.
    for tap in range(_TAPS - 1, 0, -1):
        own.steps[tap] = own.steps[tap - 1]
    own.steps[0] = step
    if mends and math.isnan(value) and own.unread < _LONGEST_BRIDGE:
        own.unread += 1
        return
    for tap in range(int(own.unread) + 1):
        own.steps[tap] = step / (own.unread + 1)
    own.intact = 0.0 if own.unread else own.intact + 1
    own.last, own.unread = value, 0.0
    if mends and _remove_spike(own):
        own.intact = 0.0
    if 0 < abs(step) < 0.98 * own.quantum:
        own.quantum, own.quanta = abs(step), 1
    elif 0 < abs(step) < 1.02 * own.quantum:
        own.quanta += 1
    # The fast band would miss an interpolated frame's noise. The slow one hardly feels its newest.
    is_spoilt = mends and own.blocks[0] > 0 and own.intact < _BANDS.taps[0] + _LATE
    for band in range(1 if is_spoilt else 0, 0 if math.isnan(step) else 3):
        output, late = 0.0, _LATE if mends and band < 2 else 0
        for tap in range(_BANDS.taps[band]):
            output += _BANDS.kernels[band, tap] * own.steps[late + tap]
        if not math.isnan(output):
            own.sums[band] += output**2
            own.counts[band] += 1


@piece
def _remove_spike(own: Record) -> bool:
    """A spike of A, two frames back, has the third differences 3A and −3A. A switch has not."""
    newer, older = _third_difference(own, 0), _third_difference(own, 1)
    if not abs(newer + older) < abs(newer - older) / 4:
        return False
    power, count = 0.0, 0
    for back in range(3, 3 + _BEFORE_A_SPIKE):
        third = _third_difference(own, back)
        if not math.isnan(third):
            power, count = power + third**2, count + 1
    if not older**2 * count > _SPIKE**2 * power:
        return False
    own.steps[1] += (newer - older) / 6
    own.steps[2] -= (newer - older) / 6
    return True


@piece
def _third_difference(own: Record, back: int) -> float:
    return own.steps[back] - 2 * own.steps[back + 1] + own.steps[back + 2]


@piece
def _close_block(own: Record, calm_share: float) -> None:
    """At least this share of the blocks is taken to hold no event and no spike."""
    powers, bands = own.powers, _BANDS
    for band in range(3):
        if own.counts[band] >= _FEWEST:
            for block in range(_BLOCKS - 1, 0, -1):
                powers[band, block] = powers[band, block - 1]
            powers[band, 0] = own.sums[band] / own.counts[band]
            own.sums[band] = own.counts[band] = 0.0
    own.usual[0], own.blocks[0] = _usual_power(powers[0], np.inf, calm_share)
    # The most that noise could give in the middle and in the slow band
    reach = _STANDS_OUT * own.usual[0] / bands.powers[0, -1]
    if powers[2, 0] > reach * bands.powers[2, -1]:  # a swing, of which some is in the middle band
        powers[1, 0] = np.nan
    for band in range(1, 3):
        most = reach * bands.powers[band, -1]
        own.usual[band], own.blocks[band] = _usual_power(powers[band], most, calm_share)


@piece
def _largest_probable(channels: Array, confidence: float) -> int:
    """The place among `_CORRELATIONS` of that quantile of the posterior."""
    middle, slow = _pooled_rise(channels, 1), _pooled_rise(channels, 2)
    best, total, above = -np.inf, 0.0, 0.0
    for place in range(len(_CORRELATIONS)):
        best = max(best, _log_weight(middle, slow, place))
    for place in range(len(_CORRELATIONS)):
        total += math.exp(_log_weight(middle, slow, place) - best)
    for place in range(len(_CORRELATIONS) - 1, -1, -1):
        above += math.exp(_log_weight(middle, slow, place) - best)
        if above > (1 - confidence) * total:
            break
    return place


@piece
def _pooled_rise(channels: Array, band: int) -> tuple[float, float]:
    """The sum of the band's power over the fast one's, and the shape of its gamma distribution."""
    total = shape = 0.0
    for own in channels:
        if own.blocks[band] and own.usual[band]:
            total += _SHAPES[band] * own.blocks[band] * own.usual[band] / own.usual[0]
            shape += _SHAPES[band] * own.blocks[band]
    return total, shape


@piece
def _log_weight(middle: tuple[float, float], slow: tuple[float, float], place: int) -> float:
    weight = _PRIOR[place]
    for band, (total, shape) in enumerate((middle, slow), 1):
        weight -= total * _BANDS.powers[0, place] / _BANDS.powers[band, place]
        weight -= shape * _BANDS.log_rises[band, place]
    return weight


@piece
def _shown_alone(own: Record, margin: float) -> int:
    """The place among `_CORRELATIONS` of that which one channel proves."""
    middle, slow = own.usual[1] / own.usual[0], own.usual[2] / own.usual[0]
    middle_blocks, slow_blocks = own.blocks[1], own.blocks[2]
    # The slow band tells correlations apart best, but a swing may reach it, so the middle one has
    # a veto. A rise within its standard errors of white noise's counts for nothing.
    error = _standard_error(middle_blocks)
    correlation = _correlation(middle * error ** (margin + 2 * (slow_blocks > 0)), 1)
    if slow_blocks:
        correlation = min(
            correlation, _correlation(slow * _standard_error(slow_blocks) ** margin, 2)
        )
    return correlation if middle > error**2 else 0


@piece
def _standard_error(blocks: float) -> float:
    """Of a band's power, as a factor."""
    return math.exp(0.7 / math.sqrt(1 + blocks))


@piece
def _correlation(rise: float, band: int) -> int:
    """The place among `_CORRELATIONS` of the largest that would rise no more than this."""
    place = 0
    for k in range(len(_BANDS.gains)):
        if _BANDS.powers[band, k] <= rise * _BANDS.powers[0, k]:
            place = k
    return place


@piece
def _usual_power(powers: Array, most: float, calm_share: float) -> tuple[float, int]:
    """The mean of the blocks below `most` that do not stand out among them, and their number."""
    count, too_low, calm = 0, -1.0, np.inf
    for power in powers:
        count += power < most
    for power in powers:
        if too_low < power < calm:
            below = 0
            for other in range(_BLOCKS):
                below += powers[other] <= power
            too_low, calm = (too_low, power) if below >= calm_share * count else (power, calm)
    total, count = 0.0, 0
    for power in powers:
        if power < most and power <= _STANDS_OUT * calm:
            total, count = total + power, count + 1
    return total / count, count
