"""A table's cells under their headings, whichever kind of file they came from."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *PARQUET_SUFFIXES)  # the kinds that are also written

# A mark that cannot part thousands: by the digits after it, or by another mark before it
_DECIMAL_MARK = re.compile(r"[.,](?=(\d\d?|\d{4,})\s*$)|(?<=,\d{3})\.|(?<=\.\d{3}),")
_GROUPED = r"[-+]?[1-9]\d{0,2}([\s'%s]\d{3})+(%s\d*)?"
_MISSING: tuple[str, ...] = (
    "",
    "-",
    "--",
    "–",
    "—",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "<na>",
    "nat",
)
# What historians write for a value that they lack
_MISSING += ("bad", "bad input", "no data", "no sample", "i/o timeout", "comm fail", "calc failed")
_MISSING += ("shutdown", "intf shut", "scan off", "out of serv", "pt created")


@dataclass(frozen=True)
class Table:
    """Headings may repeat. The index says where each row stands in the file.

    `units` holds those that the file states apart from the headings, as hints for a channel map.
    """

    cells: pd.DataFrame
    source: str
    row_word: str = "row"
    units: dict[str, str] = field(default_factory=dict)

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.cells.index[row]}"

    def numbers(self, position: int) -> Array:
        """A column as float64, with NaN for an empty cell; an error for any other text."""
        column = self.cells.iloc[:, position]
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            marks = {match[0] for cell in column if (match := _DECIMAL_MARK.search(str(cell)))}
            points = "." in marks or ("," not in marks and any("." in str(cell) for cell in column))
            values = np.array([number(cell, points) for cell in column], dtype=float)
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
    if text.lower() in _MISSING:
        return np.nan
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.inf
