"""Columns that say whether a row's measurements can be believed."""

import re

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ..files.schema import Schema
from ..files.tables import Table, number, plain

_STATUS = re.compile(
    r"(\w*[ _]|data|is)?(status|stat|quality|flags?|good|questionable|valid)(\W?\w+)?"
)
_GOOD_WORDS = re.compile(r"good\b.*|ok|normal|valid")
_OPC_GOOD = range(192, 256)


class Status(Schema):
    """Measurements count as missing in each row whose status is not `good`."""

    column: str
    good: list[str] = ["0"]

    def rows(self, table: Table) -> Array:
        cells, good = table.cells.iloc[:, table.position(self.column)], set(map(_code, self.good))
        return cells.isin([cell for cell in cells.unique() if _code(cell) in good]).to_numpy()


def is_status(heading: str) -> bool:
    name = plain(heading)
    return bool(_STATUS.fullmatch(name)) and not name.startswith(("station", "stator", "state"))


def usual_good(heading: str, cells: pd.Series) -> list[str] | None:
    """The values that mean good by a common custom, or None if the column follows none.

    Numbers follow one only if most rows are then good: 0 is good to a PMU, and bad to OPC.
    """
    shares = cells.map({cell: _code(cell) for cell in cells.dropna().unique()}).fillna("")
    shares = shares.value_counts(normalize=True)
    if words := [code for code in shares.index if _GOOD_WORDS.fullmatch(code)]:
        return words
    if re.search("good|valid", plain(heading)) and set(shares.index) <= {"0", "1", ""}:
        return ["1"]
    if opc := [code for code in shares.index if code.isdigit() and int(code) in _OPC_GOOD]:
        return opc if shares[opc].sum() > 0.5 else None
    return next(([code] for code in ("0", "") if shares.get(code, 0) > 0.5), None)


def _code(cell: object) -> str:
    """One spelling for each status: 0, 0.0, 0x0000 and 00 00 are alike."""
    text = str(cell).strip()
    if re.fullmatch(r"(?i)0x[\da-f]{1,16}|[\da-f]{2}( [\da-f]{2}){1,7}", text):
        return str(int(text.replace(" ", ""), 16))
    if np.isfinite(value := number(text)):
        return f"{value:.0f}"
    return "" if pd.isna(cell) else plain(text)
