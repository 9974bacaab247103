"""COMTRADE records (IEEE C37.111) of waveforms or phasors, with the profile of its annex H.

The comtrade package reads the configuration. The samples are read here, since it takes neither an
empty field nor a file that ends early for what they are.
"""

import io
import re
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..synchrophasor.status import unusable
from . import limits
from .tables import Label, Table
from .text import encoding_of, in_its_code_page, read_text
from .units import known_unit, letter_of
from .waveform_names import Named
from .waveforms import Wave, phasor_table

_MOST_PHASORS_A_CYCLE = 4
# A record of phasors has an angle or an imaginary part somewhere.
_PHASE_HINT = re.compile(r"deg|rad|°|ang|imag|(\b|_)im\b", re.IGNORECASE)
# The profile's phase field is one of each of these, as Pm for a positive sequence's magnitude.
_PHASES = dict(zip("abcrstp+1n-2z0", "abcabc11122200", strict=True))
_PARTS = {"m": "mag", "a": "ang", "r": "re", "i": "im"}
_NOT_TRANSFORMED = ("deg", "rad", "Hz", "Hz/s", "rad/s", "pu", "%")
_STATUS_NAMES = {"SORT": "SC", "SYNC": "SD", "PMUERR": "SE", "DTVLD": "SF"}
_BINARY = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_PADDING = b"\x1a\x00"  # that fills a file's last block
_DATED = re.compile(r"^ *(\d\d?)/(\d\d?)/(\d+) *, *(\d+:\d+:\d+)(\.\d+)? *$")
_SECTION = re.compile(rb"--- *file type:? *(\w+)[^\r\n]{0,99}?(?:: *(\d+))? *---\r?\n", re.I)


def read_comtrade(path: Path, trust_clock: bool) -> Table:
    text, content = _parts(path)
    try:
        settings = _settings(text, path)
        parse = _ascii_samples if settings.ft.upper() == "ASCII" else _binary_samples
        numbers, stamps, analog, digital = parse(content, settings, path)
        time = _time(numbers, stamps, settings)
    except InputError:
        raise
    except Exception as error:  # comtrade raises every kind
        raise InputError(
            f"{path} is not a whole COMTRADE record ({str(error)[:80]}); export it again"
        ) from None
    headings, labels = _described(settings.analog_channels)
    if len(time) < (stated := int(settings.sample_rates[-1][1])):
        raise InputError(
            f"{path}: {stated - len(time)} of its {stated} samples are lacking, so its data were"
            " cut short; export it again, or correct the count in the configuration"
        )
    if not _holds_phasors(settings, labels, time):
        time, doubts = _wave_time(numbers, stamps, settings)
        return _from_waveforms(settings, time, analog, digital, doubts + _doubted_clock(text), path)
    with np.errstate(all="ignore"):
        columns = {
            heading: _primary(channel, label, values)
            for heading, channel, label, values in zip(
                headings, settings.analog_channels, labels, analog.T, strict=True
            )
        }
    notes, flags = _doubted_clock(text), _status_words(settings.status_channels, digital)
    for station, (status, quality) in flags.items():
        missing, reasons = unusable(status, quality | flags.get("", (0, 0))[1], trust_clock)
        notes += [f"{station or 'the PMU'}: {reason}" for reason in reasons]
        own = [h for h, label in zip(headings, labels, strict=True) if label.station == station]
        for heading in own if own and station else headings:
            columns[heading] = np.where(missing, np.nan, columns[heading])
    for channel, values in zip(settings.status_channels, digital.T, strict=True):
        if not _profile_bit(channel):
            columns.setdefault(channel.name, values)
    cells = pd.DataFrame({"time": time} | columns, pd.RangeIndex(1, len(time) + 1))
    labelled = dict(zip(headings, labels, strict=True))
    return Table(cells, str(path), "sample", labelled, tuple(notes), str(settings.start_timestamp))


def _parts(path: Path) -> tuple[str, bytes]:
    """The configuration and the data, from two files or from the sections of one."""
    if path.suffix.lower() == ".cfg":
        beside = [each for each in map(path.with_suffix, (".dat", ".DAT")) if each.is_file()]
        if not beside:
            raise InputError(f"{path} has no {path.stem}.dat beside it; put the two together")
        limits.BINARY_BYTES.check(beside[0].stat().st_size, beside[0])
        text = read_text(path)  # which holds it to its limits
        is_coded = encoding_of(path) == "cp1252"
        return in_its_code_page(path.read_bytes()) if is_coded else text, beside[0].read_bytes()
    limits.BINARY_BYTES.check(path.stat().st_size, path)
    pieces = _SECTION.split(path.read_bytes(), maxsplit=4)
    sections = {
        kind.upper(): body[: int(size)] if size else body
        for kind, size, body in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True)
    }
    if not {b"CFG", b"DAT"} <= set(sections):
        raise InputError(f"{path} lacks a CFG or a DAT section; export it again")
    try:
        return sections[b"CFG"].decode(), sections[b"DAT"]
    except UnicodeDecodeError:
        return in_its_code_page(sections[b"CFG"]), sections[b"DAT"]


def _settings(text: str, path: Path) -> Any:
    import comtrade

    lines = text.splitlines()
    counts = [int(count) for count in re.findall(r"\d+", lines[1])]
    if max(counts) > len(lines) or int(lines[3 + counts[1] + counts[2]]) > len(lines):
        raise ValueError("it counts more channels or rates than it lists")
    is_1991 = len(lines[0].strip(", ").split(",")) < 3 or lines[0].strip().endswith("1991")
    lines = [_DATED.sub(partial(_as_the_standard_has_it, is_1991), line) for line in lines]
    settings = comtrade.Cfg(ignore_warnings=True)
    settings.read("\n".join(lines) + "\n")
    limits.check_table(settings.sample_rates[-1][1], counts[0], path)
    return settings


def _as_the_standard_has_it(is_month_first: bool, match: re.Match[str]) -> str:
    """A date and a time. Recorders write the day and the month in either order."""
    first, second, year, clock, fraction = match.groups()
    if int(first if is_month_first else second) > 12:
        first, second = second, first
    return f"{first}/{second}/{year},{clock}{fraction or '.000000'}"


def _doubted_clock(text: str) -> list[str]:
    """A record of 2013 ends with its time quality, coded as a PMU's is, and its leap second."""
    code = re.search(r"(?i)\n[^\n]*,[^\n]*\n *([7-9a-f]) *, *[0-3]\s*$", text)
    if not code:
        return []
    return [
        f"its clock was over 0.1 ms off, or had failed (time quality {code[1]}); do not join it"
        " with another recorder's angles"
    ]


def _ascii_samples(content: bytes, settings: Any, path: Path) -> tuple[Array, Array, Array, Array]:
    """The samples' numbers, time stamps, analog values and status bits."""
    width = 2 + settings.analog_count + settings.status_count
    limits.check_table(content.count(b"\n"), width, path)
    lines = content.rstrip(_PADDING).splitlines()
    if lines and lines[-1].count(b",") < width - 1:  # cut short
        lines.pop()
    for number, line in enumerate(lines, 1):
        if line.strip() and (
            line.count(b",") < width - 1 or line.rstrip(b", ").count(b",") >= width
        ):
            raise ValueError(f"line {number} of its data does not have {width} fields")
    values = pd.read_csv(
        io.BytesIO(b"\n".join(lines)),
        header=None,
        usecols=range(width),
        dtype=float,
        skipinitialspace=True,
        float_precision="round_trip",
    ).to_numpy()
    analog, digital = np.split(values[:, 2:], [settings.analog_count], axis=1)
    absent = {"1991": 999_999, "2013": np.nan}.get(settings.rev_year, 99_999)
    return values[:, 0], values[:, 1], np.where(analog == absent, np.nan, analog), digital


def _binary_samples(content: bytes, settings: Any, path: Path) -> tuple[Array, Array, Array, Array]:
    kind, words = np.dtype(_BINARY[settings.ft.upper()]), -(-settings.status_count // 16)
    layout = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analog", kind, (settings.analog_count,)),
            ("digital", "u1", (2 * words,)),
        ]
    )
    count, stated = len(content) // layout.itemsize, int(settings.sample_rates[-1][1])
    if stated and not content[stated * layout.itemsize :].strip(_PADDING):
        count = min(count, stated)
    limits.check_table(count, settings.analog_count + settings.status_count, path)
    raw = np.frombuffer(content, layout, count)
    absent = np.finfo(kind).min if kind.kind == "f" else np.iinfo(kind).min
    with np.errstate(invalid="ignore"):
        analog = np.where(raw["analog"] == absent, np.nan, raw["analog"].astype(float))
    digital = np.unpackbits(raw["digital"], axis=1, bitorder="little")[:, : settings.status_count]
    stamps = np.where(raw["stamp"] == 0xFFFFFFFF, np.nan, raw["stamp"])
    return raw["number"].astype(float), stamps, analog, digital


def _time(numbers: Array, stamps: Array, settings: Any) -> Array:
    """By the stated rates, unless there are none or the stamps show that frames were dropped."""
    stamped = stamps * settings.timemult * settings.time_base
    if (periods := _periods(numbers, settings)) is None:
        return stamped
    steps = np.diff(stamped) / periods
    if abs(np.median(steps) - 1) < 0.1 and steps.min() > 0.5 and steps.max() > 1.5:
        return stamped
    return np.r_[0.0, np.cumsum(np.diff(numbers) * periods)]


def _periods(numbers: Array, settings: Any) -> Array | None:
    """The stated period that leads up to each sample but the first, if there is one."""
    rates, ends = np.array(settings.sample_rates, dtype=float).T
    if not rates.all() or len(numbers) < 2:
        return None
    return 1 / rates[np.searchsorted(ends, numbers[1:] - numbers[0] + 1).clip(max=len(ends) - 1)]


def _wave_time(numbers: Array, stamps: Array, settings: Any) -> tuple[Array, list[str]]:
    """Seconds since the first sample, and any doubt of them. Here 50 µs are a degree.

    The rates are finer than the stamps. But only the stamps show a dropped sample, or which period
    a recorder puts between two rates.
    """
    tick = settings.timemult * settings.time_base
    if (periods := _periods(numbers, settings)) is None:
        return (stamps - stamps[:1]) * tick, []
    steps, stamped, doubts = np.diff(numbers) * periods, np.diff(stamps) * tick, []
    if (told := np.isfinite(stamped) & (stamped > 0)).mean() > 0.9:
        odd = told & (np.abs(stamped - steps) > 0.1 * periods + tick)
        if odd.mean() < 0.1:
            steps = np.where(odd, stamped, steps)
        spans = stamped[told].sum(), steps[told].sum()
        if abs(spans[0] - spans[1]) > periods.max() + tick:
            doubts.append(
                f"its time stamps span {spans[0]:.6g} s, and its sampling rates, which are used,"
                f" {spans[1]:.6g} s; if the stamps are right, state no rate in the configuration"
            )
    return np.r_[0.0, np.cumsum(steps)], doubts


def _from_waveforms(
    settings: Any, time: Array, analog: Array, digital: Array, doubts: list[str], path: Path
) -> Table:
    waves, secondary = [], []
    for channel, values in zip(settings.analog_channels, analog.T, strict=True):
        named = Named(
            *(text.strip() for text in (channel.name, channel.ph, channel.ccbm, channel.uu))
        )
        label = Label(named.unit, name=named.name)
        at_limit = np.isin(values, (channel.cmin, channel.cmax)) & (values != 0)  # 0 is no range
        with np.errstate(all="ignore"):
            scale = float(
                np.abs(_primary(channel, label, np.array([channel.cmin, channel.cmax]))).max()
            )
            values = _primary(channel, label, values)
            waves.append(Wave(named, values, channel.skew * 1e-6, at_limit, scale))
        if (ratio := _ratio(channel, label)) != 1:
            secondary.append(f"{named.name} by {ratio:g}")
        elif channel.pors.strip().lower() == "s" and letter_of(named.unit):
            doubts.append(
                f"{named.name} is in secondary values with no ratio; map it with a `scale`"
            )
    bits = {c.name: values for c, values in zip(settings.status_channels, digital.T, strict=True)}
    table = phasor_table(waves, bits, time, settings.start_timestamp, settings.frequency, str(path))
    scaled = [f"secondary values are multiplied: {', '.join(secondary)}"] * bool(secondary)
    return replace(table, notes=(*doubts, *table.notes), method=(*table.method, *scaled))


def _described(channels: list[Any]) -> tuple[list[str], list[Label]]:
    uses, headings, labels = Counter(channel.name for channel in channels), list[str](), []
    letters = {c.name: letter for c in channels if (letter := letter_of(c.uu))}
    for channel in channels:
        unit, code = channel.uu.strip(), channel.ph.strip().lower()
        name = f"{channel.name} {channel.ph}" if uses[channel.name] > 1 else channel.name
        heading = f"{name} [{unit}]" if unit else name
        headings.append(f"{heading} #{len(headings) + 1}" if heading in headings else heading)
        station, _, own = channel.name.rpartition(":")
        part = _PARTS.get(code[1:], "") if code[:1] in _PHASES else ""
        phase = _PHASES.get(code[:1], "") if part or code in ("a", "b", "c") else ""
        labels.append(Label(unit, station, own, letters.get(channel.name, ""), part, phase))
    return headings, labels


def _holds_phasors(settings: Any, labels: list[Label], time: Array) -> bool:
    step = np.median(np.diff(time)) if len(time) > 1 else np.inf
    rate = 1 / step if step > 0 else 0.0
    phased = any(
        label.part in ("ang", "im") or _PHASE_HINT.search(f"{channel.name} {label.unit}")
        for channel, label in zip(settings.analog_channels, labels, strict=True)
    )
    return phased and rate <= 1.01 * _MOST_PHASORS_A_CYCLE * (settings.frequency or 60)


def _primary(channel: Any, label: Label, values: Array) -> Array:
    return (channel.a * values + channel.b) * _ratio(channel, label)


def _ratio(channel: Any, label: Label) -> float:
    """What takes a secondary value to the primary side. Angles and frequencies are alike."""
    alike = label.part == "ang" or channel.ph.strip().lower() in ("f", "df")
    alike = alike or known_unit(label.unit) in _NOT_TRANSFORMED
    alike = alike or (not known_unit(label.unit) and bool(re.search("(?i)ang|freq", label.name)))
    stepped_down = channel.pors.strip().lower() == "s" and channel.secondary and not alike
    return channel.primary / channel.secondary if stepped_down else 1.0


def _profile_bit(channel: Any) -> str:
    """S0 to SF for a bit of STAT, T0 to T7 for one of the time quality, and else nothing."""
    code = channel.ph.strip().upper()
    if re.fullmatch("S[0-9A-F]|T[0-7]", code):
        return code
    station, _, name = channel.name.rpartition(":")
    return _STATUS_NAMES.get(name.upper(), "") if station else ""


def _status_words(channels: list[Any], digital: Array) -> dict[str, Array]:
    """Each station's STAT and time quality (2, samples), put together from their bits."""
    words: dict[str, Array] = defaultdict(lambda: np.zeros((2, len(digital)), dtype=int))
    for channel, values in zip(channels, digital.T, strict=True):
        if code := _profile_bit(channel):
            station = channel.name.rpartition(":")[0]
            words[station]["ST".index(code[0])] |= (values == 1).astype(int) << int(code[1], 16)
    return dict(words)
