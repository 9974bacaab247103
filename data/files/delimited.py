"""Tables in text, in any common dialect, under any title. Long ones are read in pieces."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ...models.errors import InputError
from . import limits
from .headers import HEADER_SEARCH, SAMPLED, IsHeading, find_header, first_of_values, headings_of
from .tables import Table
from .text import count_lines, read_lines

_DELIMITERS = (",", ";", "\t", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!|##)")
_ANNOTATION = re.compile(r'"?#(group|datatype|default)\b"?[,;\t]')  # InfluxDB's, above its header
# A unit in brackets stays with its heading.
_SPACED_CELL = re.compile(r"""'[^']*'|"[^"]*"|\S+(?:\s{1,9}[\[(][^\])]{0,99}[\])])?""")
_PIECE = 2_000_000  # cells
_MANY_ROWS = 1000
_SAMPLED_TEXT = 100 * SAMPLED  # characters


class _Layout(NamedTuple):
    delimiter: str
    header: list[str]  # its lines
    headings: list[str]
    start: str | None
    above: int  # the lines before the first row


def read_delimited(path: Path, is_heading: IsHeading) -> Table:
    count = count_lines(path)
    return parse_delimited(read_lines(path), count, str(path), is_heading)


def parse_delimited(lines: Iterator[str], count: int, source: str, is_heading: IsHeading) -> Table:
    """The table in some `count` lines."""
    top: list[str] = []
    for line in islice(lines, HEADER_SEARCH):
        top.append(line)
        limits.COLUMNS.check(max(map(line.count, _DELIMITERS[:-1])), source)
        if len(top) > 9 and sum(map(len, top)) > limits.LINE_BYTES.most:
            break
    delimiter, header, headings, start, above = _layout(top, source, is_heading)
    limits.check_table(count - limits.SPARE_LINES, len(headings), source)

    repeated = set(header)
    rows: Iterator[tuple[int, str]] = (
        (number, line.strip(" "))
        for number, line in enumerate(chain(top[above:], lines), above + 1)
        if line.strip(' \t,;|"\xa0') and line not in repeated and not _is_comment(line)
    )
    pieces = []
    while piece := list(islice(rows, max(100, _PIECE // len(headings)))):
        pieces.append(_parse(source, piece, delimiter, len(headings)))
    if not pieces:
        raise InputError(f"{source} has a header but no rows; give a recording with frames in it")
    limits.check_table(sum(map(len, pieces)), len(headings), source)
    table = pd.concat(pieces)
    table.columns = pd.Index(headings)
    return Table(table, source, "line", start=start)


def _layout(top: list[str], source: str, is_heading: IsHeading) -> _Layout:
    """From a file's first lines. Columns that have no header are headed by their numbers."""
    samples = ["" if _ANNOTATION.match(line) else line[:_SAMPLED_TEXT] for line in top]
    split = {
        mark: [_split(line, mark)[:SAMPLED] for line in samples]
        for mark in _DELIMITERS
        if mark == " " or any(mark in line for line in samples)
    }
    found = {mark: find_header(rows, is_heading) for mark, rows in split.items()}
    delimiter = max(
        found, key=lambda mark: (found[mark].merit[0], _weight(mark, found[mark].merit))
    )
    merit, main, place = found[delimiter]
    if any(merit):
        header = [top[k] for k in place if k == main or not _is_comment(top[k])]
        cells = [_split(line, delimiter) for line in header]
        limits.COLUMNS.check(max(map(len, cells)), source)
        headings, start = headings_of(cells, header.index(top[main]), is_heading)
        return _Layout(delimiter, header, headings, start, place.stop)
    for mark in sorted(split, key=lambda mark: mark in ", "):  # These also stand within a cell.
        rows = [
            [] if _is_comment(line) else row for line, row in zip(top, split[mark], strict=True)
        ]
        if (first := first_of_values(rows)) is not None:
            own = _split(top[first], mark)
            counted = [str(k) for k in range(len(own) + 1)]
            if own in (counted[:-1], counted[1:]):  # a header, as pandas writes for an array
                return _Layout(mark, [top[first]], own, None, first + 1)
            return _Layout(mark, [], counted[1:], None, first)
    raise InputError(f"{source} has no header over rows of numbers; give a table of measurements")


def _weight(delimiter: str, merit: tuple[int, int]) -> tuple[bool, int]:
    """Spaces also part the words of a heading, so they count only where nothing else does."""
    return delimiter != " " and merit[1] > 0, merit[1]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        found = islice(_SPACED_CELL.finditer(line.lstrip("# ")), limits.COLUMNS.most + 1)
        cells = [match[0] for match in found]
    elif '"' in line and delimiter in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length, so this is not the delimiter
            cells = [line]
    else:
        cells = line.split(delimiter, limits.COLUMNS.most)
    return [cell.strip().strip("'\"") for cell in cells]


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(line)


def _parse(source: str, rows: list[tuple[int, str]], delimiter: str, width: int) -> pd.DataFrame:
    # A cell too many or too few would shift measurements into other columns.
    for number, row in rows:
        if delimiter == " " or '"' in row or row.count(delimiter) != width - 1:
            cells = _split(row, delimiter)
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{source}, line {number}: {len(cells)} cells under {width} headings; give"
                    " every row one cell a column, and leave a missing measurement's empty"
                )
    numbers, lines = zip(*rows, strict=True)
    text = "\n".join([delimiter.join(map(str, range(width))), *lines]).encode()
    if len(rows) >= _MANY_ROWS and (plain := _plain_numbers(text, delimiter)) is not None:
        return plain.set_axis(pd.Index(numbers))
    try:
        piece = pd.read_csv(
            io.BytesIO(text),
            sep=r"\s+" if delimiter == " " else delimiter,
            usecols=lambda name: name.isdigit(),
            index_col=False,
            skipinitialspace=True,
            float_precision="round_trip",
            low_memory=False,
        )
        piece.index = pd.Index(numbers)
    except (ValueError, OverflowError):
        raise InputError(f"{source} has a quoted cell that runs over a line; close it") from None
    return piece


def _plain_numbers(text: bytes, delimiter: str) -> pd.DataFrame | None:
    """The table, if it holds only decimal numbers. Arrow reads those exactly, and much faster."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    if delimiter == " " or any(mark in text for mark in (b'"', b"x", b"X")):
        return None
    try:
        table = arrow.read_csv(
            pa.BufferReader(text),
            arrow.ReadOptions(block_size=len(text) // 4),
            arrow.ParseOptions(delimiter=delimiter),
        )
    except pa.ArrowInvalid:
        return None
    is_plain = set(table.schema.types) <= {pa.int64(), pa.float64()}
    return table.to_pandas(use_threads=False) if is_plain else None
