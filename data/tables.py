"""Tables as tools save them: Parquet, or delimited text in any common dialect."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..filters.gaussian import Array
from ..models.errors import InputError
from .text import read_text, require_file

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *PARQUET_SUFFIXES)

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!|##)")
_HEADER_SEARCH = 60  # lines
_MISSING = ("", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "null", "none", "<na>")


@dataclass(frozen=True)
class Table:
    """Cells under their headings, which may repeat. The index says where each row stands."""

    cells: pd.DataFrame
    source: str
    row_word: str = "row"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.cells.index[row]}"

    def numbers(self, position: int) -> Array:
        """A column as float64, with NaN for an empty cell; an error for any other text."""
        column = self.cells.iloc[:, position]
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.array([_number(cell) for cell in column], dtype=float)
        if (wrong := np.isinf(values)).any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"{self.place(row)}: {column.name} is {str(column.iloc[row])[:40]!r}, which is not"
                " a finite number; correct the cell, or empty it"
            )
        return values


def as_table(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame, whose time may be its index."""
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    return Table(frame.set_axis(range(1, len(frame) + 1)).rename(columns=str), source)


def read_table(path: Path, is_heading: Callable[[str], bool]) -> Table:
    """The table in a file. In text, the header is the line with most cells that are headings."""
    require_file(path)
    if path.suffix.lower() in PARQUET_SUFFIXES:
        try:
            return as_table(pd.read_parquet(path), str(path))
        except (OSError, ValueError):
            raise InputError(f"{path} is not a whole Parquet file; write it again") from None
    lines = read_text(path).split("\n")
    first, delimiter = _find_header(path, lines, is_heading)
    headings = _split(lines[first], delimiter)
    numbers = [
        number
        for number, line in enumerate(lines[first + 1 :], first + 2)
        if line.strip(' \t,;|"\xa0') and line != lines[first] and not _is_comment(line)
    ]
    if numbers and _is_units_row(units := _split(lines[numbers[0] - 1], delimiter)):
        stated = (unit.strip("[]()-") for unit in [*units, *[""] * len(headings)])
        headings = [f"{h} [{u}]" if u else h for h, u in zip(headings, stated, strict=False)]
        del numbers[0]
    if not numbers:
        raise InputError(f"{path} has a header but no rows; give a recording with frames in it")
    rows = [lines[number - 1].strip(" ") for number in numbers]
    del lines
    _require_width(path, rows, numbers, delimiter, len(headings))
    try:
        cells = pd.read_csv(
            io.BytesIO("\n".join([delimiter.join("x" * len(headings)), *rows]).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            usecols=range(len(headings)),
            index_col=False,
            skipinitialspace=True,
            float_precision="round_trip",
            low_memory=False,
        )
        cells.index = pd.Index(numbers)
    except ValueError:
        raise InputError(f"{path} has a quoted cell that runs over a line; close it") from None
    return Table(cells.set_axis(headings, axis="columns"), str(path), "line")


def _find_header(
    path: Path, lines: list[str], is_heading: Callable[[str], bool]
) -> tuple[int, str]:
    scores = {
        (number, delimiter): sum(map(is_heading, _split(line, delimiter)))
        for number, line in enumerate(lines[:_HEADER_SEARCH])
        for delimiter in _DELIMITERS
    }
    best = max(scores, key=lambda key: scores[key])
    if scores[best] < 2:
        raise InputError(
            f"{path} has no header of `time` and SITE.QUANTITY columns;"
            " name them as in time,gen2.v_mag,gen2.v_ang"
        )
    return best


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A unit in brackets stays with its heading.
        cells = re.findall(r"""'[^']*'|"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])])?""", line.lstrip("# "))
    else:
        cells = next(
            csv.reader([line[:10_000_000]], delimiter=delimiter, skipinitialspace=True), []
        )
    return [cell.strip().strip("'\"") for cell in cells]


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(line)


def _is_units_row(cells: list[str]) -> bool:
    return not any(re.search(r"\d", cell) for cell in cells)


def _require_width(
    path: Path, rows: list[str], numbers: list[int], delimiter: str, width: int
) -> None:
    """A cell too many or too few would shift readings into their neighbours' columns."""
    for row, number in zip(rows, numbers, strict=True):
        if delimiter != " " and '"' not in row and row.count(delimiter) == width - 1:
            continue
        cells = _split(row, delimiter)
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells under {width} headings; give every"
                " row one cell a column, and leave a missing reading's empty"
            )


def _number(cell: object) -> float:
    """The cell's value; NaN if it is empty, and infinity if it is not a number."""
    text = str(cell).strip(" \t\xa0'").replace("−", "-")
    if text.lower() in _MISSING:
        return np.nan
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.inf
