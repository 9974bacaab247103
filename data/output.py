"""Writing results whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from .tables import PARQUET_SUFFIXES

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomically(target: Path) -> Iterator[Path]:
    """A path at which to build a file or a folder. It becomes `target` only if all goes well."""
    target = Path(os.path.realpath(target))
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:12]}")
    scratch.mkdir()
    draft, previous = scratch / "draft", scratch / "previous"
    try:
        yield draft
        if draft.is_dir() and target.is_dir():  # A rename cannot replace a folder that has files.
            target.rename(previous)
        draft.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Parquet or CSV, by the suffix. CSV keeps every digit, and no cell of it is a formula."""
    with atomically(path) as draft:
        if path.suffix.lower() in PARQUET_SUFFIXES:
            table.to_parquet(draft, index=False)
        else:
            text = table.select_dtypes(exclude="number").map(as_text)
            separator = "\t" if path.suffix.lower() == ".tsv" else ","
            table.assign(**text).rename(columns=as_text).to_csv(draft, index=False, sep=separator)


def as_text(cell: object) -> object:
    """The cell, behind an apostrophe if a spreadsheet would otherwise run it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
