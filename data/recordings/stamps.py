"""Time stamps in text. Any spelling is read whose meaning is certain."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...filters.gaussian import Array

_ISO = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d{8}[T_ ]\d{6}")
_TIME_OF_DAY = re.compile(
    r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d?)(?:[.,](\d*)|:(\d{3,9}))?)?\s*([AP]M)?"
    r"(?:\s*(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?|\s*(Z|UTC|[A-Z]{1,3}T)\b)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d\d?([-/. ])\w+\1\d{2,4}")
_WHOLE_SECOND = re.compile(r"(\d:\d\d:\d\d)(?![.,:\d])")
_MONTH_NAMES = "jan|ene feb|fév mar|mär|mrz apr|avr|abr may|mai jun jul aug|aoû|ago sep oct|okt nov"
_MONTHS = {
    name: month
    for month, names in enumerate([*_MONTH_NAMES.split(), "dec|dez|déc|dic"], 1)
    for name in names.split("|")
}
_WEEKDAY = re.compile(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_ZONES |= {"PDT": -7, "AEST": 10, "AEDT": 11}
_DAY = 86_400
ORDERS = ("mdy", "dmy", "ymd")


class Times(NamedTuple):
    """Seconds from the `origin`, which is in nanoseconds since 1970 if the file gives a date.

    `shifts` are what each possible order of day, month and year would add to it.
    """

    seconds: Array
    origin: int | None = None
    shifts: Mapping[str, int] = {}


class Uncertain(ValueError):
    """The stamps can be read in two ways, or in none."""


def is_stamp(text: str) -> bool:
    return bool(_TIME_OF_DAY.search(text) or _ISO.match(text) or _DATE.fullmatch(text))


def unknown_zone(text: str) -> str | None:
    """A stamp's zone, if it has no known offset and so counts as UTC."""
    match = _TIME_OF_DAY.search(text[:99])
    zone = (match.groups("")[-1] if match else "").upper()
    is_of_the_date = zone.lower() in _MONTHS or _WEEKDAY.fullmatch(zone)
    return zone if zone and zone not in _ZONES and not is_of_the_date else None


def read_stamps(column: pd.Series, form: str | None = None) -> Times:
    """Dated stamps count from the first, and times of day from midnight. Other text is NaN."""
    text = column.astype(str).str.strip()
    if form:
        if "%f" in form:  # Some exports trim a fraction of 0.
            text = text.str.replace(_WHOLE_SECOND, r"\1.0", regex=True)
        return _since_the_first(pd.to_datetime(text, format=form, utc=True, errors="coerce"))
    if _ISO.match(text.iloc[0]) and not text.str.contains(":60", regex=False).any():
        with suppress(ValueError):
            compact = text.str.replace("_", "T") if "_" in text.iloc[0] else text
            return _since_the_first(pd.to_datetime(compact, format="ISO8601", utc=True))
    codes, distinct = pd.factorize(text)
    dates, seconds, leaps = zip(*map(_date_and_time, distinct), strict=True)
    time = np.array(seconds)
    if not dates[0]:
        return Times(np.unwrap(time[codes], period=_DAY))
    readings = _days(dates)
    days = next(iter(readings.values()))
    if not np.isfinite(first := _DAY * days[0] + time[0]):
        raise Uncertain
    since = _DAY * (days - days[0]) + (time - time[0])
    # After 23:59:60 the day begins a second late. A stamp that was rounded up to :60 is no leap.
    leapt = np.array(leaps[:-1], dtype=bool) & ~np.array(leaps[1:], dtype=bool)
    since += np.r_[0, np.cumsum(leapt & (np.diff(since) <= 0) & (np.diff(since) > -1))]
    whole = round(first - time[0] % 1)
    shifts = {order: each[0] - days[0] for order, each in readings.items()}
    return Times(
        np.round(since, 9)[codes],
        whole * 10**9 + round(time[0] % 1 * 1e9),
        {order: int(shift) * _DAY * 10**9 for order, shift in shifts.items() if np.isfinite(shift)},
    )


def _since_the_first(stamps: pd.Series) -> Times:
    first = stamps.iloc[0]
    if pd.isna(first):
        return Times(np.full(len(stamps), np.nan))
    return Times((stamps - first).dt.total_seconds().to_numpy(), first.value)


def _date_and_time(text: str) -> tuple[str, float, bool]:
    """The date's text, the seconds since its midnight in UTC, and whether it is at :60."""
    if not (match := _TIME_OF_DAY.search(text[:99])):
        return text[:99], 0.0 if is_stamp(text[:99]) else np.nan, False
    hour, minute, second, fraction, after_colon, half, sign, *offset, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    ahead = int(f"{sign}1") * (int(offset[0] or 0) + int(offset[1] or 0) / 60)
    ahead += _ZONES.get(zone.upper(), 0)
    seconds = float(f"{second or 0}.{fraction or after_colon}")
    time = 3600 * (hours - ahead) + 60 * int(minute) + seconds
    rest = f"{text[: match.start()].removesuffix('T')} {text[match.end() : 99]}".strip()
    return (
        rest,
        time if hours <= 24 and int(minute) < 60 and seconds < 61 else np.nan,
        seconds >= 60,
    )


def _days(dates: tuple[str, ...]) -> dict[str, Array]:
    """Days since 1970 in each possible order, if they lie equally far apart in all."""
    codes, distinct = pd.factorize(np.array(dates, dtype=object))
    readings = {order: np.array([_day(text, order) for text in distinct]) for order in ORDERS}
    fewest = min(np.isnan(days).sum() for days in readings.values())
    readings = {order: days for order, days in readings.items() if np.isnan(days).sum() == fewest}
    # With two digits for each, a day's step and a year's look alike. No recording takes the second.
    if not fewest:
        readings = {o: d for o, d in readings.items() if (np.diff(d) < 365).all()} or readings
        if len({tuple(np.diff(days)) for days in readings.values()}) > 1:
            raise Uncertain
    return {order: days[codes] for order, days in readings.items()}


def _day(text: str, order: str) -> float:
    parts = re.findall(r"\d+|[^\W\d_]{3,}", _WEEKDAY.sub("", text))
    if len(parts) != 3:
        return np.nan
    given = dict(zip(order, parts, strict=True))
    try:
        month = int(given["m"]) if given["m"].isdigit() else _MONTHS[given["m"][:3].lower()]
        year = {2: 1969 + (int(given["y"]) - 69) % 100, 4: int(given["y"])}[len(given["y"])]
        return (date(year, month, int(given["d"])) - date(1970, 1, 1)).days
    except (ValueError, KeyError, OverflowError):
        return np.nan
