"""Every kind of file that holds a recording, read into a `Table`."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ..synchrophasor.capture import CAPTURE_SUFFIXES, read_capture
from .delimited import HEADER_SEARCH, find_header, is_units_row, read_delimited, with_units
from .tables import PARQUET_SUFFIXES, TABLE_SUFFIXES, Table, as_table
from .text import encoding_of, require_file

_COMTRADE_SUFFIXES = (".cfg", ".cff")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
READABLE_SUFFIXES = (*TABLE_SUFFIXES, *_WORKBOOK_SUFFIXES, *_COMTRADE_SUFFIXES, *CAPTURE_SUFFIXES)

_MOST_PHASORS_A_CYCLE = 4
# A record of phasors has an angle or an imaginary part somewhere.
_PHASE_HINT = re.compile(r"deg|rad|°|ang|imag|(\b|_)im\b|\s[ABCRST+0-][ai]\s", re.IGNORECASE)


def read_table(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """The table in a file. `is_heading` helps to find the header below a title."""
    require_file(path)
    suffix = path.suffix.lower()
    if suffix in PARQUET_SUFFIXES:
        return _read_parquet(path)
    if suffix in _WORKBOOK_SUFFIXES:
        return _read_workbook(path, is_heading)
    if suffix in CAPTURE_SUFFIXES:
        return read_capture(path)
    if suffix in _COMTRADE_SUFFIXES:
        return _read_comtrade(path)
    if suffix in (".m", ".raw", ".dyr", ".yaml", ".json"):
        raise InputError(
            f"{path} is a case or a map, not a recording; give a table of measurements"
        )
    settings = [path.with_suffix(ending) for ending in (".cfg", ".CFG")]
    if suffix == ".dat" and (beside := [each for each in settings if each.is_file()]):
        return _read_comtrade(beside[0])
    return read_delimited(path, is_heading)


def _read_parquet(path: Path) -> Table:
    try:
        return as_table(pd.read_parquet(path), str(path))
    except (OSError, ValueError):
        raise InputError(f"{path} is not a whole Parquet file; write it again") from None


def _read_workbook(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """The sheet with the most convincing header."""
    try:
        sheets = pd.read_excel(path, sheet_name=None, header=None, engine="openpyxl", dtype=object)
    except Exception:  # openpyxl raises every kind for a file that is not a workbook
        raise InputError(f"{path} is not a whole xlsx workbook; save it again") from None
    tops = {
        name: [
            ["" if pd.isna(cell) else str(cell) for cell in row]
            for row in sheet.values[:HEADER_SEARCH]
        ]
        for name, sheet in sheets.items()
    }
    found = {name: find_header(top, is_heading) for name, top in tops.items()}
    name = max(found, key=lambda key: found[key][0])
    merit, first = found[name]
    if not any(merit):
        raise InputError(f"{path} has no header over rows of numbers; give a table of measurements")
    if sum(other == merit for other, _ in found.values()) > 1:
        raise InputError(
            f"{path} has several sheets of measurements; save one to a file of its own"
        )
    headings, cells = [cell.strip() for cell in tops[name][first]], sheets[name][first + 1 :]
    if len(cells) and is_units_row(units := tops[name][first + 1]):
        headings, cells = with_units(headings, units), cells[1:]
    cells = cells.dropna(how="all").set_axis(headings, axis="columns")
    return Table(cells.set_axis(cells.index + 1), f"{path}, sheet {name}")


def _read_comtrade(path: Path) -> Table:
    import comtrade

    encoding = encoding_of(path) if path.suffix.lower() == ".cfg" else None
    try:
        record = comtrade.load(
            str(path),
            use_double_precision=True,
            ignore_warnings=True,
            encoding=encoding or "latin-1",
        )
    except Exception as error:  # as does comtrade
        raise InputError(
            f"{path} is not a whole COMTRADE record ({error}); export it again"
        ) from None
    time = np.array(record.time)
    rate = 1 / np.median(np.diff(time)) if len(time) > 1 else 0.0
    phased = any(_PHASE_HINT.search(f"{c.name} {c.ph} {c.uu}") for c in record.cfg.analog_channels)
    if rate > 1.01 * _MOST_PHASORS_A_CYCLE * (record.frequency or 60) or not phased:
        raise InputError(
            f"{path} holds waveforms, at {rate:.0f} samples/s, and not phasors;"
            " export the device's synchrophasor record instead"
        )
    columns, units, uses = {"time": time}, {}, Counter(record.analog_channel_ids)
    for channel, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        name = f"{channel.name} {channel.ph}" if uses[channel.name] > 1 else channel.name
        name = f"{name} [{channel.uu.strip()}]" if channel.uu.strip() else name
        stepped_down = channel.pors.lower() == "s" and channel.uu.strip().lower()[:3] not in (
            "deg",
            "rad",
            "hz",
        )
        ratio = channel.primary / channel.secondary if stepped_down and channel.secondary else 1.0
        columns[name], units[name] = ratio * np.array(values), channel.uu.strip()
    columns |= dict(zip(record.status_channel_ids, map(np.array, record.status), strict=True))
    return Table(pd.DataFrame(columns, pd.RangeIndex(1, len(time) + 1)), str(path), "sample", units)
