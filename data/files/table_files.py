"""Every kind of file that holds a recording, read into a `Table`."""

from pathlib import Path

from ...models.errors import InputError
from ..synchrophasor.capture import CAPTURE_SUFFIXES, read_capture
from .comtrade_record import read_comtrade
from .delimited import read_delimited
from .headers import IsHeading
from .matlab import read_matlab
from .parquet import read_parquet
from .tables import PARQUET_SUFFIXES, TABLE_SUFFIXES, Table
from .text import require_file
from .workbook import read_workbook

_COMTRADE_SUFFIXES = (".cfg", ".cff")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_FOREIGN = {  # each format, and what to export in its place
    ".cev": ("a SEL event report", "COMTRADE from SEL's software"),
    ".pdat": ("a BPA PDAT archive", "CSV or COMTRADE"),
    ".aux": ("a PowerWorld auxiliary file", "its results as CSV, or its models as DYR"),
}
_READABLE = (*TABLE_SUFFIXES, *_WORKBOOK_SUFFIXES, *_COMTRADE_SUFFIXES, *CAPTURE_SUFFIXES, ".mat")


def read_table(path: Path, is_heading: IsHeading, trust_clock: bool = False) -> Table:
    """The table in a file. `is_heading` helps to find the header below a title.

    With `trust_clock`, a frame counts although its PMU says that its time is in doubt.
    """
    require_file(path)
    suffix = path.suffix.lower()
    if suffix in PARQUET_SUFFIXES:
        return read_parquet(path)
    if suffix in _WORKBOOK_SUFFIXES:
        return read_workbook(path, is_heading)
    if suffix == ".mat":
        return read_matlab(path, is_heading)
    if suffix in CAPTURE_SUFFIXES:
        return read_capture(path, trust_clock)
    if suffix in _COMTRADE_SUFFIXES:
        return read_comtrade(path, trust_clock)
    if suffix in (".m", ".raw", ".dyr", ".dyd", ".yaml", ".json"):
        raise InputError(
            f"{path} is a case or a map, not a recording; give a table of measurements"
        )
    if suffix in _FOREIGN:
        raise InputError(
            f"{path} is {_FOREIGN[suffix][0]}, which is not read; export {_FOREIGN[suffix][1]}"
        )
    settings = [path.with_suffix(ending) for ending in (".cfg", ".CFG")]
    if suffix == ".dat" and (beside := [each for each in settings if each.is_file()]):
        return read_comtrade(beside[0], trust_clock)
    return read_delimited(path, is_heading)


def tables_in(folder: Path) -> list[Path]:
    """The files of a folder that may hold recordings."""
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file() and path.suffix.lower() in _READABLE
        if not path.name.startswith((".", "~$")) and path.stem.lower() not in ("readme", "license")
    ]
    if not files:
        raise InputError(f"{folder} holds no recordings; put CSV or Parquet files in it")
    return files
