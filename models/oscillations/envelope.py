"""Is a swing's complex envelope that of a sustained line, of an ambient mode, or of a ringdown?

Each is a Gaussian process, on a white floor of noise and of other modes:

- A line keeps its size and phase, or drifts smoothly.
- An ambient mode is kicked at every moment, so its envelope is rough, and soon forgets.
- A ringdown is a few modes, which start at once and decay exponentially.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import hankel
from scipy.special import logsumexp

from ...filters.gaussian import Array

_LEAST_DECAY = 0.015  # a second, of any mode
_DAMPINGS = np.array([0.01, 0.02, 0.04, 0.08, 0.16])  # of an ambient mode
_DRIFTS = (4.0, 8.0, 16.0, 32.0, 128.0)  # s over which a line's size and phase may change
_SHARES = (1.0, 0.03, 0.001)  # of its power, that so drifts
_RINGDOWN_DRIFT, _RINGDOWN_SHARE = 16.0, 0.0005  # likewise, as its grid is not quite linear
_MOST_MODES = 3
_ODDS_OF_A_POLE = 0.02  # which is fitted, and might have been any other
_POWERS = np.exp(np.arange(-4.0, 2.1, 1.0))  # over the envelope's mean power
_FLOORS = np.exp(np.arange(-9.0, 0.1, 0.5))  # likewise
_SWELL = 0.7  # deviation of the logarithm of an ambient mode's power, from minute to minute


def log_odds_of_a_line(time: Array, envelope: Array, hertz: float, elsewhen: Array) -> float:
    """Against the other two. `elsewhen` is the envelope at other times, if there are any."""
    sizes = np.abs(envelope[: len(envelope) // 4 + 1])
    begun = int(np.argmax(sizes > sizes.max() / 2))  # None of them holds before its start.
    time, envelope = time[begun + bool(begun) :], envelope[begun + bool(begun) :]
    power = np.mean(np.abs(envelope) ** 2)
    time, envelope = time - time[0], envelope / np.sqrt(power)
    apart, any_power = np.abs(time - time[:, None]), np.full(len(_POWERS), -np.log(len(_POWERS)))
    decays = np.maximum(2 * np.pi * hertz * _DAMPINGS, 2 * _LEAST_DECAY)
    modes = [np.exp(-decay * apart) for decay in decays]
    lines = [1 - share + share * _smooth(apart, drift) for drift in _DRIFTS for share in _SHARES]
    lines += [1 + _SHARES[1] * mode for mode in modes[::2]]  # The loads go on stirring that mode.
    ambient = _log_evidence(envelope, modes, _as_at_other_times(elsewhen / np.sqrt(power)))
    ringdown = max(
        _log_evidence(envelope, [_ringdown(time, envelope, count)], any_power)
        + count * np.log(_ODDS_OF_A_POLE)
        for count in range(1, min(len(time) // 4 + 1, _MOST_MODES) + 1)
    )
    return _log_evidence(envelope, lines, any_power) - float(np.logaddexp(ambient, ringdown))


def _smooth(apart: Array, length: float) -> Array:
    return np.exp(-0.5 * (apart / length) ** 2)


def _ringdown(time: Array, envelope: Array, count: int) -> Array:
    """Of so many modes, whose poles the matrix pencil gives."""
    middle = len(envelope) // 2
    left = np.linalg.svd(hankel(envelope[: middle + 1], envelope[middle:]))[0][:, :count]
    rates = np.log(np.linalg.eigvals(np.linalg.pinv(left[:-1]) @ left[1:]) + 1e-9) / time[1]
    shapes = np.exp(np.outer(time, np.minimum(rates.real, -_LEAST_DECAY) + 1j * rates.imag))
    shapes /= np.sqrt(count * np.mean(np.abs(shapes) ** 2, axis=0))
    drift = _RINGDOWN_SHARE * _smooth(time - time[:, None], _RINGDOWN_DRIFT)
    return shapes @ shapes.conj().T * (1 + drift)


def _as_at_other_times(elsewhen: Array) -> Array:
    """The log prior of an ambient mode's power. A few samples say little of it."""
    if not len(elsewhen):
        return np.full(len(_POWERS), -np.log(len(_POWERS)))
    usual = np.median(np.abs(elsewhen) ** 2) / np.log(2) + 1e-300
    misfit = np.log(_POWERS / usual).clip(0) ** 2 / (_SWELL**2 + 10 / len(elsewhen))
    # Student's tails, since a mode's damping can also fall for a while.
    return -np.log(len(_POWERS)) - 4 * np.log1p(misfit / 7)


def _log_evidence(envelope: Array, kernels: Sequence[Array], of_the_powers: Array) -> float:
    """Of a circular Gaussian, over the kernels, its power and its floor."""
    sizes, vectors = np.linalg.eigh(np.array(kernels))
    squares = np.abs(envelope @ vectors.conj())[:, None, None] ** 2
    variances = sizes.clip(0)[:, None, None] * _POWERS[:, None, None] + _FLOORS[:, None]
    each = -np.sum(squares / variances + np.log(variances), axis=-1) + of_the_powers[:, None]
    return float(logsumexp(each) - np.log(len(sizes) * len(_FLOORS)))
