"""A table's cells under their headings, whichever kind of file they came from."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from .schema import suggestion
from .units import without_unit

log = logging.getLogger(__name__)

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *PARQUET_SUFFIXES)  # the kinds that are also written

# A mark that cannot part thousands: by the digits after it, or by another mark before it
_DECIMAL_MARK = re.compile(r"[.,](?=(\d\d?|\d{4,})\s*$)|(?<=,\d{3})\.|(?<=\.\d{3}),")
_GROUPED = r"[-+]?[1-9]\d{0,2}([\s'%s]\d{3})+(%s\d*)?"
_EITHER_COMMA = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")  # a decimal mark, or one of thousands
_WITH_COMMA = re.compile(r"[-+−]?[\d.]+,\d+([eE][-+]?\d+)?")
_MISSING = {"", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat"}
# What historians write for a value that they lack
_MISSING |= {"bad", "bad input", "no data", "no sample", "i/o timeout", "comm fail", "calc failed"}
_MISSING |= {"shutdown", "intf shut", "scan off", "out of serv", "pt created"}
_C_NAN = re.compile(r"[-+]?(nan\(\w*\)|1[.,]#(ind|qnan|snan)0*)")  # as C libraries print it
_SWITCHED = {"true": 1.0, "closed": 1.0, "false": 0.0, "open": 0.0}


LEVEL = " / "  # between the parts of a heading that several rows, a key or a file's name give


@dataclass(frozen=True)
class Label:
    """What a file says of a column apart from its heading. What it does not say is empty."""

    unit: str = ""
    station: str = ""
    name: str = ""  # within the station
    letter: str = ""  # v or i
    part: str = ""  # mag, ang, re or im; or dc, for a waveform record's column that is no phasor
    phase: str = ""  # a, b or c; two of them; or the sequence, 0, 1 or 2


@dataclass(frozen=True)
class Table:
    """Headings may repeat. The index says where each row stands in the file.

    Attributes:
        notes: say what the reader left out or took as missing, and why.
        start: a time stamp from which the file's own times count.
        method: says how the reader made the columns, if the file holds something else.
    """

    cells: pd.DataFrame
    source: str
    row_word: str = "row"
    labels: dict[str, Label] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    start: str | None = None
    method: tuple[str, ...] = ()

    @cached_property
    def headings(self) -> list[str]:
        return list(self.cells.columns)

    def unit(self, heading: str) -> str:
        return self.labels.get(heading, Label()).unit or without_unit(heading)[1]

    def position(self, column: str) -> int:
        """Where a column is. Case, runs of spaces and a unit do not matter, and any one level of
        a heading will do if no other column has it.
        """
        spellings = (column, plain(column), plain(without_unit(column)[0]), plain(column))
        for index, spelt in zip(self._indexes, spellings, strict=True):
            if len(places := index.get(spelt, [])) > 1:
                raise InputError(f"{self.source} has two columns {column}; rename one")
            if places:
                return places[0]
        hint = suggestion(column, self.headings[:2000]) or "`phasorlens inspect` lists its columns"
        raise InputError(f"{self.source} has no column {column}, which the map names; {hint}")

    def numbered(self, numbers: Iterable[int]) -> Self:
        """With these columns, counted from 1, headed by their numbers.

        If any of the numbers is a heading already, they are all names and nothing changes.
        """
        numbers = [number for number in numbers if 0 < number <= len(self.headings)]
        if not numbers or any(str(number) in self._indexes[-1] for number in numbers):
            return self
        headings = list(self.headings)
        for number in numbers:
            unit = self.unit(headings[number - 1])
            headings[number - 1] = f"{number} [{unit}]" if unit else str(number)
        return replace(self, cells=self.cells.set_axis(headings, axis="columns"))

    @cached_property
    def _indexes(self) -> list[dict[str, list[int]]]:
        indexes: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(4)]
        for position, heading in enumerate(self.headings):
            name = plain(without_unit(heading)[0])
            levels = {*name.split(LEVEL), *plain(heading).split(LEVEL)}
            spellings = ([heading], [plain(heading)], [name], levels)
            for index, spelt in zip(indexes, spellings, strict=True):
                for each in spelt:
                    index[each].append(position)
        return indexes

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.cells.index[row]}"

    def numbers(self, position: int) -> Array:
        """A column as float64, with NaN for an empty cell; an error for any other text."""
        if self._finite is not None:
            return self._finite[position]
        column = self.cells.iloc[:, position]
        if column.dtype.kind in "biuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = [str(cell) for cell in column.to_numpy(dtype=object)]
            values = _from_text(cells)
            self._warn_of_doubtful_comma(position, cells, values)
        self._warn_of_doubtful_point(position, values)
        if (wrong := np.isinf(values)).any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"{self.place(row)}: {column.name} is {str(column.iloc[row])[:40]!r}, which is not"
                " a finite number; correct the cell, or empty it"
            )
        return values

    @cached_property
    def _finite(self) -> Array | None:
        """All columns at once, of a table of numbers so wide that pandas is slow to give each."""
        rows, columns = self.cells.shape
        if rows > columns or any(dtype.kind not in "biuf" for dtype in set(self.cells.dtypes)):
            return None
        values = self.cells.to_numpy(dtype=float, na_value=np.nan).T
        return None if np.isinf(values).any() else values

    def _warn_of_doubtful_comma(self, position: int, cells: list[str], values: Array) -> None:
        """1,002 is read with a decimal comma, though nothing in the table may show that it is."""
        row = next((k for k, cell in enumerate(cells) if "," in cell), None)
        if row is None or not _EITHER_COMMA.fullmatch(cell := cells[row].strip()):
            return
        if abs(values[row]) >= 1000 or self._has_decimal_commas or _shows_decimal_comma(cells):
            return
        log.warning(
            "%s: %s is %r, which is read as %g; if the comma parts thousands, export the numbers"
            " without it",
            self.place(row),
            self.headings[position],
            cell,
            values[row],
        )

    def _warn_of_doubtful_point(self, position: int, values: Array) -> None:
        """1.002 is read with a decimal point, though the other columns have decimal commas."""
        if not self._has_decimal_commas or "," in "".join(
            map(str, self.cells.iloc[:100, position])
        ):
            return
        broken = np.flatnonzero(np.isfinite(values) & (values != np.round(values)))
        sizes = np.abs(values[broken])
        if len(sizes) and np.all((sizes > 1) & (sizes < 1000) & (sizes == np.round(sizes, 3))):
            log.warning(
                "%s: %s is read as %g, but other columns have decimal commas; if its point parts"
                " thousands, export the numbers without it",
                *(self.place(broken[0]), self.headings[position], values[broken[0]]),
            )

    @cached_property
    def _has_decimal_commas(self) -> bool:
        texts = self.cells.head(100).select_dtypes(exclude="number")
        return _shows_decimal_comma(map(str, texts.to_numpy(dtype=object).flat))


def _shows_decimal_comma(cells: Iterable[str]) -> bool:
    return any(
        _WITH_COMMA.fullmatch(cell) and not _EITHER_COMMA.fullmatch(cell)
        for cell in map(str.strip, cells)
    )


def _from_text(cells: list[str]) -> Array:
    with suppress(ValueError):
        return np.array([float(cell) for cell in cells])
    distinct = set(cells)
    marks = {match[0] for cell in distinct if (match := _DECIMAL_MARK.search(cell))}
    points = "." in marks or ("," not in marks and any("." in cell for cell in distinct))
    values = {cell: number(cell, points) for cell in distinct}
    return np.array([values[cell] for cell in cells], dtype=float)


def plain(text: str) -> str:
    """Text as it is compared: in one case, with single spaces."""
    return " ".join(text.casefold().split())


def as_table(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame, whose time may be its index."""
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    cells = frame.copy(deep=False)
    cells.index, cells.columns = pd.RangeIndex(1, len(frame) + 1), frame.columns.map(str)
    return Table(cells, source)


def number(cell: object, points: bool = False) -> float:
    """The cell's value; NaN if it is empty, and infinity if it is not a number.

    A comma is the decimal mark, unless the column has decimal `points`. The other mark, or a
    space, may part the thousands.
    """
    text = str(cell).strip(" \t\xa0'").replace("−", "-")
    if re.fullmatch(_GROUPED % ((",", r"\.") if points else (r"\.", ",")), text):
        text = re.sub(r"[\s'%s]" % ("," if points else "."), "", text)
    if text.lower() in _MISSING or _C_NAN.fullmatch(text.lower()):
        return np.nan
    if text.lower() in _SWITCHED:
        return _SWITCHED[text.lower()]
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.inf
