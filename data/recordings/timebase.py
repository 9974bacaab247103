"""A recording's clock: time stamps, their order, and the grid of frames that they lie on."""

import logging
import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files.tables import Table

log = logging.getLogger(__name__)

_ISO_DATE = re.compile(r"\s*\d{4}[-/]\d\d[-/]\d\d")
_OTHER_DATE = re.compile(r"\s*\d\d?[-/. ]\w+[-/. ]\d\d")
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d:\d\d")
_WHOLE_SECOND = re.compile(r"(\d:\d\d:\d\d)(?![.,:\d])")
_JITTER = 0.3  # of a frame
_MOST_DROPPED = 5_000_000  # frames


def read_time(table: Table, position: int, unit: float | None, form: str | None) -> Array:
    """A column of numbers in seconds, or of stamps as seconds since the first.

    Numbers are in `unit` seconds. That is seconds, or a clock's own, if none is stated.
    """
    column = table.cells.iloc[:, position]
    first = str(column.iloc[0])
    if form or _ISO_DATE.match(first):
        text = _stamps(column, "%f" in form if form else None)
        text = (
            text
            if form
            else text.str.replace(",", ".").str.replace(r"\s*(UTC|GMT)$", "Z", regex=True)
        )
        stamps = pd.to_datetime(text, format=form or "ISO8601", utc=True, errors="coerce")
        time = (stamps - stamps.iloc[0]).dt.total_seconds().to_numpy()
    elif pd.api.types.is_timedelta64_dtype(column) or _TIME_OF_DAY.match(first):
        spans = pd.to_timedelta(column.astype(str).str.replace(",", "."), errors="coerce")
        time = np.unwrap(spans.dt.total_seconds().to_numpy(), period=86_400)
    elif _OTHER_DATE.match(first):
        time = _either_way_round(table, _stamps(column, None))
    else:
        time = table.numbers(position) * unit if unit else _in_seconds(table.numbers(position))
    if np.isnan(time).any():
        raise InputError(
            f"{table.place(int(np.argmax(np.isnan(time))))}: no time can be read;"
            " give every row its time, in seconds or as an ISO 8601 stamp"
        )
    return time


def _stamps(column: pd.Series, fractions: bool | None) -> pd.Series:
    """The stamps as text. If any has a fraction of a second all get one: some exports trim it."""
    text = column.astype(str).str.strip()
    if fractions is None:
        fractions = bool(text.str.contains(r":\d\d\.\d").any())
    return text.str.replace(_WHOLE_SECOND, r"\1.0", regex=True) if fractions else text


def _in_seconds(time: Array) -> Array:
    """Numbers of no stated unit. A clock's count shows its unit and its origin by its size."""
    if 6.3e17 < time[0] < 6.7e17:  # .NET's ticks; as nanoseconds, these would be in 1990
        return 1e-7 * time - 62_135_596_800
    if 2e4 < time[0] < 8e4 and len(time) > 1 and 0 < np.median(np.diff(time)) < 1e-4:
        return 86_400 * (time - 25_569)  # a spreadsheet's days; as seconds, far too many frames
    return time * next((unit for unit in (1e-3, 1e-6, 1e-9) if 5e8 < unit * time[0] < 5e9), 1.0)


def _either_way_round(table: Table, text: pd.Series) -> Array:
    """Seconds since the first stamp, if they are the same whether the day or the month is first."""
    # pandas recognises a twelve-hour clock only in the morning.
    sample = re.sub(r"(?i)\d\d?(:\d\d:[\d.]+\s*)[AP]M", r"11\1AM", text.iloc[0])
    with warnings.catch_warnings(action="ignore"):
        forms = {guess_datetime_format(sample, dayfirst=day) for day in (True, False)} - {None}
    measurements = [pd.to_datetime(text, format=form, utc=True, errors="coerce") for form in forms]
    spans = [
        (each - each.iloc[0]).dt.total_seconds().to_numpy()
        for each in measurements
        if each.notna().all()
    ]
    if not spans or not np.array_equal(spans[0], spans[-1]):
        raise InputError(
            f"{table.place(0)}: dates such as {text.iloc[0]!r} cannot be read for certain;"
            " give their format under `time` in a channel_map="
        )
    return spans[0]


def distinct_frames(table: Table, frames: pd.DataFrame) -> pd.DataFrame:
    """The frames, in order and with no time twice. Of two at one time, the later stands."""
    time = frames["time"].to_numpy()
    steps = np.diff(time)
    if (steps < 0).any():
        row = int(np.argmax(steps < 0)) + 1
        raise InputError(
            f"{table.place(row)}: time goes back from {time[row - 1]:.12g} to {time[row]:.12g} s;"
            " sort the rows by time"
        )
    repeats = np.flatnonzero(steps == 0)
    earlier, later = (frames.iloc[rows].to_numpy() for rows in (repeats, repeats + 1))
    clashes = repeats[~np.isclose(earlier, later, 0, 0, equal_nan=True).all(axis=1)] + 1
    if len(clashes) > max(2, 0.05 * len(time)):
        raise InputError(
            f"{table.place(clashes[0])}: different frames share a time, as {len(clashes)} rows do;"
            " write the time with more digits"
        )
    if len(clashes):  # Simulators write a frame before and after each event.
        log.warning("%s: two frames share a time; the later is used", table.place(clashes[0]))
    return (
        frames.drop(index=frames.index[repeats]).reset_index(drop=True) if len(repeats) else frames
    )


def frame_grid(time: Array, source: str, expected: float | None = None) -> tuple[Array, float]:
    """Each time's frame number, and the frame rate, allowing for gaps and rounded stamps."""
    if len(time) < 2:
        if expected is None:
            raise InputError(f"{source} has a single frame; give a longer recording")
        return np.zeros(len(time), dtype=int), expected
    steps = np.diff(time)
    short = np.quantile(steps, 0.2, method="lower")
    single = steps[(steps > 0.6 * short) & (steps < 1.5 * short)]
    rate = 1 / single.mean()
    # Rounding moves each stamp by up to the steps' range, which blurs the rate a little.
    blur = np.ptp(single) * rate * (1 + len(steps) - len(single)) / len(single)
    for plain in (expected or 0.0, round(rate)):
        if abs(rate - plain) <= rate * (1e-3 + min(blur, 0.05)):
            rate = plain
            break
    return frame_numbers(time, rate, source), float(rate)


def frame_numbers(time: Array, rate: float, source: str) -> Array:
    steps = np.diff(time)
    counts = np.rint(steps * rate)
    uneven = (counts == 0) | (np.abs(steps * rate - counts) > _JITTER)
    if uneven.any():
        raise InputError(
            f"{source}: the step to {time[np.argmax(uneven) + 1]:.12g} s does not fit"
            f" {rate:.4g} frames/s; resample the recording at an even rate"
        )
    if counts.sum() - len(counts) > _MOST_DROPPED:
        raise InputError(
            f"{source}: time leaps by {steps.max():.6g} s after {time[np.argmax(steps)]:.12g} s;"
            " split the recording there"
        )
    return np.r_[0, np.cumsum(counts)].astype(int)
