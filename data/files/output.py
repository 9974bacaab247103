"""Writing tables."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from .atomic import atomically
from .tables import PARQUET_SUFFIXES

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONG = 200_000  # cells


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Parquet or CSV, by the suffix. CSV keeps every digit, and no cell of it is a formula."""
    with atomically(path) as draft:
        if path.suffix.lower() in PARQUET_SUFFIXES:
            table.to_parquet(draft, index=False)
        else:
            _to_csv(table, draft, sep="\t" if path.suffix.lower() == ".tsv" else ",")


def _to_csv(table: pd.DataFrame, path: Path | None, sep: str = ",") -> str:
    table = table.copy(deep=False)
    for name, dtype in table.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            table[name] = table[name].map(as_text)
    header = [as_text(name) for name in table.columns]
    if path and table.size > _LONG and _write_quickly(table, header, path, sep):
        return ""
    return table.to_csv(path, index=False, header=header, sep=sep, lineterminator="\n")


def _write_quickly(table: pd.DataFrame, header: list[object], path: Path, sep: str) -> bool:
    """By pyarrow, which finds the digits ten times as fast. False if it cannot."""
    import pyarrow as pa
    from pyarrow import csv

    if any(dtype.kind not in "fiO" for dtype in table.dtypes):
        return False
    options = csv.WriteOptions(include_header=False, delimiter=sep, quoting_style="none")
    rows = max(1, 2 * _LONG // table.shape[1])

    def text_of(first: int) -> pa.Buffer:
        piece = [pa.array(column) for _, column in table[first : first + rows].items()]
        text = pa.BufferOutputStream()
        csv.write_csv(pa.table(piece, [str(k) for k in range(len(piece))]), text, options)
        return text.getvalue()

    heading = table[:0].to_csv(index=False, header=header, sep=sep, lineterminator="\n")
    try:
        with path.open("wb") as file, ThreadPoolExecutor(pa.cpu_count()) as pool:
            file.write(heading.encode())
            file.writelines(pool.map(text_of, range(0, len(table), rows)))
    except pa.ArrowException:  # A text needs quotes, or a column is of mixed kinds.
        return False
    return True


def as_text(cell: object) -> object:
    """The cell, behind an apostrophe if a spreadsheet would otherwise run it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
