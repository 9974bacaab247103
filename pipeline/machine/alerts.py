"""What a user is warned of, from the columns of some estimates."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...data.recordings.channels import split
from ...filters.gaussian import Array
from ...models.machine.settings import FilterSettings
from ...models.machine.tracking.misfit import lasting
from ...models.oscillations.detection import Oscillation, sustained
from ...models.oscillations.options import OscillationOptions

log = logging.getLogger(__name__)

_FLAGS = {  # a column, the share of frames that it may flag in silence, and what to say
    "outside_training": (0.0, "lie outside the training range; see the column outside_training"),
    "bad_data": (0.5, "have rejected measurements; check the units, the signs and noise="),
}
_CHECK = "check the sheet or model, the bases, the signs, any transformer and noise="
_FORCED = "its own control may be forcing that oscillation"
_WIDENED = "its bands are wider while that lasts"
_TOO_NARROW = "its estimates may be further off than their bands say"
_BUILDING_UP = 10.0  # s by which a misfit may come before an oscillation is seen
_LOOK_EVERY, _REPEAT_AFTER = 0.25, 60.0  # s of a stream's own time


def is_watched(column: str) -> bool:
    return column == "time" or column in _FLAGS or split(column)[1] == "misfit"


def oscillations_in(frames: pd.DataFrame) -> list[Oscillation]:
    """Of evenly spaced frames, in the powers or else the currents."""
    powers = [frames[name].to_numpy() for name in frames if split(name)[1] in ("p", "q", "i_mag")]
    return sustained(frames["time"].to_numpy(), powers, OscillationOptions())


def alerts(
    columns: Mapping[str, Array],
    settings: FilterSettings,
    frame_rate: float,
    oscillations: Sequence[Oscillation] = (),
) -> list[str]:
    found = _by_column(columns, settings, frame_rate, oscillations)
    return [*(each.advice() for each in oscillations), *found.values()]


class LiveAlerts:
    """The same for estimates as they come: each alert at once, and then at most once a minute."""

    def __init__(self, settings: FilterSettings) -> None:
        self._settings, self._recent = settings, list[dict[str, Array]]()
        self._watched: list[str] = []
        self._told: dict[str, float] = {}  # when each column's alert was last given
        self._looked: float | None = None

    def after(self, table: pd.DataFrame) -> list[str]:
        self._watched = self._watched or list(filter(is_watched, table))
        self._recent.append({name: table[name].to_numpy(copy=True) for name in self._watched})
        now = self._recent[-1]["time"][-1]
        if self._looked is None:  # A share of the first few frames would mean little.
            since, wait = self._recent[0]["time"][0], self._settings.misfit_seconds
        else:
            since, wait = self._looked, _LOOK_EVERY
        return self.remaining() if abs(now - since) >= wait else []

    def remaining(self) -> list[str]:
        """The alerts that are due, whenever the last look was."""
        if not self._recent:
            return []
        columns = {n: np.concatenate([each[n] for each in self._recent]) for n in self._watched}
        time = columns["time"]
        steps = np.diff(time)
        rate = 1 / np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
        kept = max(2, round(self._settings.misfit_seconds * rate))
        self._recent = [{name: column[-kept:] for name, column in columns.items()}]
        self._looked = now = time[-1]
        due = {
            column: message
            for column, message in _by_column(columns, self._settings, rate).items()
            if abs(now - self._told.get(column, np.inf)) >= _REPEAT_AFTER
        }
        self._told |= dict.fromkeys(due, now)
        return list(due.values())


def _by_column(
    columns: Mapping[str, Array],
    settings: FilterSettings,
    frame_rate: float,
    oscillations: Sequence[Oscillation] = (),
) -> dict[str, str]:
    time, found = np.asarray(columns["time"]), {}
    for column, (share, problem) in _FLAGS.items():
        if column in columns and (flagged := np.sum(columns[column] != "")) > share * len(time):
            found[column] = f"{flagged} of {len(time)} frames {problem}"
    effect = _WIDENED if settings.misfit_error else _TOO_NARROW
    frames = max(1, round(settings.misfit_seconds * frame_rate))
    for column in (name for name in columns if split(name)[1] == "misfit"):
        misfit = np.asarray(columns[column])
        if (ends := lasting(misfit, settings.misfit_alarm, frames)).any():
            first = max(int(np.argmax(ends)) - frames + 1, 0)
            onset = time[first + np.argmax(misfit[first:] > settings.misfit_alarm)]
            is_forced = any(each.overlaps(onset, onset + _BUILDING_UP) for each in oscillations)
            found[column] = (
                f"{split(column)[0]} has a lasting misfit from {onset:.2f} s, and {effect};"
                f" {_FORCED if is_forced else _CHECK}"
            )
    return found


def warn(messages: list[str], source: str) -> None:
    for message in messages:
        log.warning("%s: %s", source, message)
