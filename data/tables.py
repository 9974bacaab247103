"""A table's cells under their headings, whichever kind of file they came from."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..filters.gaussian import Array
from ..models.errors import InputError

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *PARQUET_SUFFIXES)  # the kinds that are also written

_MISSING = ("", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "null", "none", "<na>", "nat")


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
            values = np.array([number(cell) for cell in column], dtype=float)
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


def number(cell: object) -> float:
    """The cell's value; NaN if it is empty, and infinity if it is not a number."""
    text = str(cell).strip(" \t\xa0'").replace("−", "-")
    if text.lower() in _MISSING:
        return np.nan
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.inf
