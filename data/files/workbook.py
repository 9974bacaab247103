"""Excel workbooks, read row by row, so that a stray cell in a far corner costs nothing."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ...models.errors import InputError
from . import limits
from .headers import HEADER_SEARCH, SAMPLED, IsHeading, find_header, headings_of
from .tables import Table


def read_workbook(path: Path, is_heading: IsHeading) -> Table:
    """The sheet with the most convincing header."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            limits.WORKBOOK_BYTES.check(sum(part.file_size for part in archive.infolist()), path)
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book,
        ):
            return _best_sheet(book.worksheets, path, is_heading)
    except InputError:
        raise
    except Exception:  # openpyxl raises every kind for a file that is not a workbook
        raise InputError(f"{path} is not a whole xlsx workbook; save it again") from None


def _best_sheet(sheets: Sequence[Any], path: Path, is_heading: IsHeading) -> Table:
    places = [
        find_header(_as_text(list(islice(_rows(s, path), HEADER_SEARCH)), SAMPLED), is_heading)
        for s in sheets
    ]
    merits = [place.merit for place in places]
    if not any(best := max(merits)):
        raise InputError(f"{path} has no header over rows of numbers; give a table of measurements")
    if merits.count(best) > 1:
        raise InputError(
            f"{path} has several sheets of measurements; save one to a file of its own"
        )
    sheet, (_, main, place) = sheets[merits.index(best)], places[merits.index(best)]
    rows = _rows(sheet, path)
    header = _as_text(list(islice(rows, place.start, place.stop)), None)
    headings, start = headings_of(header, main - place.start, is_heading)
    kept = [k for k in range(len(headings)) if k == 0 or any(row[k] for row in header)]
    cells = {}
    for number, row in enumerate(rows, place.stop + 1):
        values = [row[k] if k < len(row) else None for k in kept] if row else []
        if any(value not in (None, "") for value in values):
            cells[number] = values
            limits.WORKBOOK_CELLS.check(len(cells) * len(kept), path)
    columns = [headings[k] for k in kept]
    frame = pd.DataFrame(list(cells.values()), list(cells), columns, dtype=object)
    return Table(frame.infer_objects(), f"{path}, sheet {sheet.title}", start=start)


def _rows(sheet: Any, path: Path) -> Iterator[Sequence[object]]:
    """Each as long as its own last cell makes it, whatever size the sheet claims."""
    sheet.reset_dimensions()
    cells = 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) + 1
        limits.WORKBOOK_CELLS.check(cells, path)
        yield row


def _as_text(rows: Sequence[Sequence[object]], most: int | None) -> list[list[str]]:
    texts = [["" if cell is None else str(cell).strip() for cell in row[:most]] for row in rows]
    width = max(map(len, texts), default=0)
    return [row + [""] * (width - len(row)) for row in texts]
