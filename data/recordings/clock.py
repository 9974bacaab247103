"""Which of a table's columns tell the time, and what time they tell."""

import logging
import re
from contextlib import suppress
from typing import Self

import numpy as np
import pandas as pd
from pydantic import PositiveFloat, field_validator, model_validator

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files.schema import Schema
from ..files.tables import Table, plain
from ..files.units import known_unit, without_unit
from .channels import UNITS, Header, parse_header
from .stamps import Times, Uncertain, is_stamp, read_stamps, unknown_zone

log = logging.getLogger(__name__)

_SECONDS = ("soc", "second of century")
_FRACTIONS = ("fracsec", "frac sec", "frac_sec", "fraction of second", "fos")
_NAMED_FRACTIONS = {"ms": 1e3, "msec": 1e3, "millisecond": 1e3, "milliseconds": 1e3}
_NAMED_FRACTIONS |= {"microsecond": 1e6, "microseconds": 1e6}
_TIME_BASES = (1, 1e3, 1e4, 1e5, 1e6, 1e7, 1e9, 2**20, 2**24)
_USUAL_RATES = np.array([10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])


class Clock(Schema):
    column: str
    unit: str = ""
    format: str | None = None  # as for strptime
    date: str | None = None  # a column with the date, if that stands apart
    fraction: str | None = None  # a column with the part of the second, such as FRACSEC
    time_base: PositiveFloat | None = None  # its counts in a second

    @field_validator("format")
    @classmethod
    def _can_be_used(cls, form: str | None) -> str | None:
        try:
            pd.to_datetime(["1"], format=form, errors="coerce") if form else None
        except (ValueError, re.error):
            raise ValueError(
                "it repeats a code or has an unknown one; write it as %d.%m.%Y %H:%M:%S.%f"
            ) from None
        return form

    @model_validator(mode="after")
    def _has_its_fraction(self) -> Self:
        if self.time_base and not self.fraction:
            raise ValueError("time_base goes with a `fraction` column; name it")
        return self

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.column, self.date, self.fraction) if name]


def own_clock(table: Table) -> Clock | None:
    """The clock that the headings name. Of several, the one called `time` counts."""
    names = {plain(without_unit(heading)[0]): heading for heading in reversed(table.headings)}
    clocks = [
        (text, header.unit)
        for text in table.headings
        if (header := parse_header(text)) and header.name == "time"
    ]
    second, fraction = (
        next((names[n] for n in of if n in names), None) for of in (_SECONDS, _FRACTIONS)
    )
    day = names.get("date")
    if not clocks:
        if second or day:
            return Clock(column=second or day or "", fraction=fraction)
        return None
    column, unit = min(clocks, key=lambda found: plain(without_unit(found[0])[0]) != "time")
    cells = table.cells.iloc[:, table.headings.index(column)]
    first = str(cells.iloc[0])
    whole = not re.search(r"[.,]\d*[1-9]\d*\D*$", " ".join(map(str, cells.iloc[:3])))
    counted = next((name for name in _NAMED_FRACTIONS if name in names), None)
    if whole and cells.duplicated().any() and (fraction or counted):
        base = _NAMED_FRACTIONS[counted] if counted and not fraction else None
        rest = {"fraction": fraction or names[counted or ""], "time_base": base}
    else:
        rest = {}
    is_bare = bool(re.match(r"\s*\d\d?:\d\d", first)) and len(first) < 24
    return Clock.model_validate(
        {"column": column, "unit": unit, "date": day if is_bare else None} | rest
    )


def read_clock(table: Table, clock: Clock) -> Times:
    """Each row's time. Numbers of no stated unit are seconds, or in a well-known clock's counts."""
    position = (
        table.headings.index(clock.column)
        if clock.column in table.headings
        else table.position(clock.column)
    )
    column = table.cells.iloc[:, position]
    if column.dtype.kind == "m":
        times = Times(column.dt.total_seconds().to_numpy())
    elif clock.format or clock.date or is_stamp(str(column.iloc[0]).strip()):
        times = _stamped(table, column, clock)
    else:
        stated = clock.unit or _unit_in_heading(table, table.headings[position])
        unit = factor_of(Header("time", known_unit(stated) or stated), table.source)
        numbers = table.numbers(position)
        times = Times(numbers * unit if unit else _in_seconds(numbers))
    if clock.fraction:
        times = times._replace(seconds=times.seconds + _fractions(table, clock, times.seconds))
    if not np.isfinite(times.seconds).all():
        remedy = "give every row its time, in seconds or as an ISO 8601 stamp"
        raise InputError(
            f"{table.place(int(np.argmin(np.isfinite(times.seconds))))}: no time can be read;"
            f" {'correct it, or time.format in the channel map' if clock.format else remedy}"
        )
    return times


def factor_of(header: Header, source: str) -> float | None:
    """What takes a column to its default unit; None if it states no unit."""
    if header.unit and header.unit not in header.units:
        raise InputError(
            f"{source}: {header.name} is in {header.unit}; use one of"
            f" {', '.join(header.units)}, or give its unit and base in a channel_map="
        )
    return header.units.get(header.unit)


def start_of(table: Table) -> Times | None:
    """The origin that a file states apart from its rows. One before 1980 stands for none."""
    _warn_of_zone(unknown_zone(table.start or ""), table.source)
    with suppress(Uncertain):
        start = read_stamps(pd.Series([table.start])) if table.start else None
        return start if start and (start.origin or 0) > pd.Timestamp("1980").value else None
    return None


def _unit_in_heading(table: Table, heading: str) -> str:
    """Seconds count as no unit, since `Time (UTC)` may hold any well-known clock's counts."""
    stated = table.unit(heading)
    if (unit := known_unit(stated)) in UNITS["time"]:
        return "" if unit == "s" else stated
    if stated:
        log.warning(
            "%s: %s states no known unit of time; unless it is in seconds or a clock's usual"
            " counts, give time.unit in a channel_map=",
            table.source,
            heading,
        )
    return ""


def _stamped(table: Table, column: pd.Series, clock: Clock) -> Times:
    if clock.date:
        days = table.cells.iloc[:, table.position(clock.date)].astype(str)
        column = days.str.removesuffix(" 00:00:00") + " " + column.astype(str)
    # The last row shows a change to or from summer time.
    zones = {unknown_zone(str(column.iloc[row])): row for row in (-1, 0)}
    if "%Z" not in (clock.format or ""):  # pandas then knows the zone, or reads no time.
        for zone, row in zones.items():
            _warn_of_zone(zone, table.place(row))
    try:
        return read_stamps(column, clock.format)
    except (ValueError, OverflowError):
        raise InputError(
            f"{table.place(0)}: dates such as {str(column.iloc[0])[:40]!r} cannot be read for"
            " certain; give their format under `time` in a channel_map="
        ) from None


def _warn_of_zone(zone: str | None, place: str) -> None:
    if zone:
        log.warning(
            "%s: the time zone %s is not known, and is taken as UTC; write its offset instead, such"
            " as +09:00",
            place,
            zone,
        )


def _in_seconds(time: Array) -> Array:
    """Numbers of no stated unit. A clock's count shows its unit and its origin by its size."""
    if 6.3e17 < time[0] < 6.7e17:  # .NET's ticks; as nanoseconds, these would be in 1990
        return 1e-7 * time - 62_135_596_800
    steps = np.diff(np.unique(time[:10_000]))
    step = np.median(steps) if len(steps) else np.inf
    is_whole_seconds = step < 0.004 and abs(86_400 * step - round(86_400 * step)) < 0.01
    if step < 1e-4 or is_whole_seconds:  # As seconds, these would be more frames than a PMU sends.
        for first_day, last_day, day_of_1970 in ((2e4, 8e4, 25_569), (7.1e5, 7.7e5, 719_529)):
            if first_day < time[0] < last_day:  # a spreadsheet's days, or MATLAB's
                return 86_400 * (time - day_of_1970)
    units = (UNITS["time"][name] for name in ("ms", "us", "ns"))
    return time * next((unit for unit in units if 5e8 < unit * time[0] < 5e9), 1.0)


def _fractions(table: Table, clock: Clock, seconds: Array) -> Array:
    assert clock.fraction
    counts = table.numbers(table.position(clock.fraction))
    if np.isnan(counts).any():
        return counts
    if not (base := clock.time_base or _time_base(seconds, counts)):
        raise InputError(
            f"{table.source} does not show how many counts of {clock.fraction} make a second; write"
            f" `time: {{column: {clock.column}, fraction: {clock.fraction}, time_base: 1000000}}`,"
            " or the like, in a channel_map="
        )
    if (wrong := (counts < 0) | (counts > base)).any():
        raise InputError(
            f"{table.place(int(np.argmax(wrong)))}: {clock.fraction} is not within a second;"
            " correct it, or time.time_base in the channel map"
        )
    return counts / base


def _time_base(seconds: Array, counts: Array) -> float | None:
    """The one that makes the step into a new second like the others, or the rate a usual one."""
    if counts.max() < 1:
        return 1.0
    whole, part = np.diff(np.unique(np.c_[seconds, counts], axis=0), axis=0).T
    if not len(within := part[whole == 0]):
        return None
    step = within[within < 1.5 * within.min()].mean()
    bases = [base for base in _TIME_BASES if counts.max() <= base]
    if len(across := part[whole == 1]):
        frames = [(base, (base + across) / step) for base in (*bases, counts.max() + 1)]
        fitting = [base for base, count in frames if np.any(np.abs(count - 1) < 0.1)]
        return fitting[0] if fitting else None
    fitting = [base for base in bases if np.abs(base / step / _USUAL_RATES - 1).min() < 0.01]
    return fitting[0] if len(fitting) == 1 else None
