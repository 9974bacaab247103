"""Frozen channels: one that noise used to move in every frame stands still.

A quantised channel, one that a historian holds between samples, and one without noise all repeat
their values as a matter of course. So each channel is judged by its own habit.
"""

from typing import NamedTuple, Self

import numpy as np

from ...filters.compiled import compiled
from ...filters.gaussian import Array

_HABIT = 600  # frames over which the share of repeats is averaged
_GENTLE = 1e-5  # pu or rad a frame: less than any sensor's noise
_RAREST, _COMMONEST = 0.01, 0.3  # shares of repeats; with more, a channel is never called frozen


class Repeats(NamedTuple):
    """For each of c channels: its last value, how often that has come again, and its habit."""

    last: Array
    run: Array
    share: Array  # of its frames before this run that repeated the one before
    frames: Array  # that the share rests on
    step: Array  # the size of its latest steps
    smallest_step: Array

    @classmethod
    def empty(cls, c: int) -> Self:
        last, (run, step), (share, frames, smallest) = (
            np.full(c, np.nan),
            np.zeros((2, c)),
            np.ones((3, c)),
        )
        return cls(last, run, share, frames, step, smallest)


def frozen(values: Array, repeats: Repeats, chance: float) -> tuple[Array, Repeats]:
    """Which of (frames, c) end a run of repeats whose probability is below `chance`."""
    repeats = Repeats(*(array.copy() for array in repeats))
    return _follow(np.ascontiguousarray(values), repeats, chance), repeats


@compiled
def _follow(values: Array, repeats: Repeats, chance: float) -> Array:
    last, run, share, frames, step, smallest_step = repeats
    flags = np.zeros(values.shape, dtype=np.bool_)
    for k in range(len(values)):
        for c in range(values.shape[1]):
            if values[k, c] == last[c]:
                run[c] += 1
                flags[k, c] = _is_frozen(repeats, c, chance)
            elif not np.isnan(values[k, c]):
                if not _is_frozen(repeats, c, chance):  # A freeze is no part of a habit.
                    total = frames[c] + run[c] + 1
                    share[c] = (share[c] * frames[c] + run[c]) / total
                    frames[c] = min(total, _HABIT)
                if not np.isnan(last[c]):
                    moved = abs(values[k, c] - last[c])
                    step[c] += (moved - step[c]) / 2
                    smallest_step[c] = min(smallest_step[c], moved)
                last[c], run[c] = values[k, c], 0
    return flags


@compiled
def _is_frozen(repeats: Repeats, c: int, chance: float) -> bool:
    # A smooth signal comes to rest gently, or by the last digit to which it is rounded.
    abrupt = repeats.step[c] > max(_GENTLE, 2 * repeats.smallest_step[c])
    share = repeats.share[c]
    return abrupt and share < _COMMONEST and max(share, _RAREST) ** repeats.run[c] < chance
