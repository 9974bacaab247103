"""Tables in text, in any common dialect, under any title. Long ones are read in pieces."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import pandas as pd

from ...models.errors import InputError
from .tables import Table
from .text import read_lines

HEADER_SEARCH = 60  # lines

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!|##)")
_PIECE = 2_000_000  # cells


def read_delimited(path: Path, is_heading: Callable[[str], bool]) -> Table:
    lines = read_lines(path)
    top = list(islice(lines, HEADER_SEARCH))
    found = {d: find_header([_split(line, d) for line in top], is_heading) for d in _DELIMITERS}
    delimiter = max(found, key=lambda key: found[key][0])
    score, first = found[delimiter]
    if not any(score):
        raise InputError(f"{path} has no header over rows of numbers; give a table of measurements")
    headings = _split(top[first], delimiter)
    rows: Iterator[tuple[int, str]] = (
        (number, line.strip(" "))
        for number, line in enumerate(chain(top[first + 1 :], lines), first + 2)
        if line.strip(' \t,;|"\xa0') and line != top[first] and not _is_comment(line)
    )
    piece, pieces = list(islice(rows, max(2, _PIECE // len(headings)))), []
    if piece and is_units_row(units := _split(piece[0][1], delimiter)):
        headings, piece = with_units(headings, units), piece[1:]
    while piece:
        pieces.append(_parse(path, piece, delimiter, len(headings)))
        piece = list(islice(rows, len(piece)))
    if not pieces:
        raise InputError(f"{path} has a header but no rows; give a recording with frames in it")
    cells = pd.concat(pieces)
    cells.columns = pd.Index(headings)
    return Table(cells, str(path), "line")


def find_header(
    rows: Sequence[Sequence[str]], is_heading: Callable[[str], bool]
) -> tuple[tuple[int, int], int]:
    """The header's merit and its place: the row with most known headings, else with most words."""

    def merit(k: int) -> tuple[int, int]:
        known = sum(map(is_heading, rows[k]))
        words = sum(bool(re.search(r"[^\W\deE]", cell)) for cell in rows[k])
        fits = any(
            len(row) == len(rows[k]) and not is_units_row(row) for row in rows[k + 1 : k + 4]
        )
        return known * (known > 1), words * (fits and words > 1)

    best = max(range(len(rows)), key=merit, default=None)
    return ((0, 0), 0) if best is None else (merit(best), best)


def is_units_row(cells: Sequence[str]) -> bool:
    return not any(re.search(r"\d", cell) for cell in cells)


def with_units(headings: Sequence[str], units: Sequence[str]) -> list[str]:
    stated = (unit.strip("[]()-") for unit in [*units, *[""] * len(headings)])
    return [f"{h} [{unit}]" if unit else h for h, unit in zip(headings, stated, strict=False)]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A unit in brackets stays with its heading.
        cells = re.findall(r"""'[^']*'|"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])])?""", line.lstrip("# "))
    elif '"' in line and delimiter in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length, so this is not the delimiter
            cells = [line]
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("'\"") for cell in cells]


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(line)


def _parse(path: Path, rows: list[tuple[int, str]], delimiter: str, width: int) -> pd.DataFrame:
    for (
        number,
        row,
    ) in rows:  # A cell too many or too few would shift measurements into other columns.
        if delimiter == " " or '"' in row or row.count(delimiter) != width - 1:
            cells = _split(row, delimiter)
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{path}, line {number}: {len(cells)} cells under {width} headings; give"
                    " every row one cell a column, and leave a missing measurement's empty"
                )
    numbers, lines = zip(*rows, strict=True)
    try:
        piece = pd.read_csv(
            io.BytesIO("\n".join([delimiter.join(map(str, range(width))), *lines]).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            usecols=range(width),
            index_col=False,
            skipinitialspace=True,
            float_precision="round_trip",
            low_memory=False,
        )
        piece.index = pd.Index(numbers)
    except ValueError:
        raise InputError(f"{path} has a quoted cell that runs over a line; close it") from None
    return piece
