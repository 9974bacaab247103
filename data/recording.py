"""Recordings: wide tables of `time` and `SITE.QUANTITY` columns, in the default units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..models.errors import InputError
from .channels import is_machine, parse_header, split
from .tables import TABLE_SUFFIXES, Table, as_table, read_table
from .timebase import distinct_frames, frame_grid, read_time


@dataclass(frozen=True)
class Recording:
    """Frames in order of time, and the name of their source for messages."""

    frames: pd.DataFrame
    source: str

    @property
    def machines(self) -> list[str]:
        sites = dict.fromkeys(split(channel)[0] for channel in self.frames.columns)
        return [site for site in sites if is_machine(site)]

    def evenly_spaced(self, expected: float | None = None) -> tuple["Recording", float]:
        """The recording with an empty row for each dropped frame, and its frame rate."""
        time = self.frames["time"].to_numpy()
        numbers, rate = frame_grid(time, self.source, expected)
        if numbers[-1] == len(numbers) - 1:
            return self, rate
        frames = self.frames.set_axis(numbers).reindex(range(numbers[-1] + 1))
        frames["time"] = np.interp(frames.index, numbers, time)
        return Recording(frames, self.source), rate


def read_recording(path: str | Path) -> pd.DataFrame:
    """A CSV or Parquet recording, with plain channel names and in the default units."""
    return load_recording(Path(path)).frames


def load_recording(path: Path) -> Recording:
    return _interpret(read_table(path, lambda cell: parse_header(cell) is not None))


def load_recordings(path: Path) -> dict[str, Recording]:
    """Every recording in a folder, or a single file, by name."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a folder of recordings")
    files = [path] if path.is_file() else sorted(filter(_is_recording, path.iterdir()))
    if not files:
        raise InputError(f"{path} holds no recordings; put CSV or Parquet files in it")
    stems = [file.stem for file in files]
    return {f.stem if stems.count(f.stem) == 1 else f.name: load_recording(f) for f in files}


def as_recording(frames: pd.DataFrame, source: str = "the recording") -> Recording:
    """A DataFrame, read by the same rules as a file."""
    return _interpret(as_table(frames, source))


def _is_recording(path: Path) -> bool:
    hidden = path.name.startswith((".", "~$")) or path.stem.lower() in ("readme", "license")
    return path.is_file() and path.suffix.lower() in TABLE_SUFFIXES and not hidden


def _interpret(table: Table) -> Recording:
    if table.cells.empty:
        raise InputError(f"{table.source} has no rows; give a recording with frames in it")
    headings = list(table.cells.columns)
    columns = {}
    for position, heading in enumerate(headings):
        header = parse_header(heading)
        if header is None or (header.name == "time" and heading != _time_heading(headings)):
            continue
        if header.name in columns:
            raise InputError(f"{table.source}: {header.name} has two columns; keep one")
        factor = header.units.get(header.unit.casefold()) if header.unit else 1.0
        if factor is None:
            raise InputError(
                f"{table.source}: column {heading} is in {header.unit};"
                f" convert it to one of {', '.join(header.units)}"
            )
        values = read_time(table, position) if header.name == "time" else table.numbers(position)
        columns[header.name] = values * factor
    if "time" not in columns:
        raise InputError(f"{table.source} has no column `time`; add one, in seconds")
    frames = pd.DataFrame({"time": columns.pop("time"), **columns})
    return Recording(distinct_frames(table, frames), table.source)


def _time_heading(headings: list[str]) -> str:
    """Of several clocks, the one called `time`, or else the first."""
    clocks = [text for text in headings if (h := parse_header(text)) and h.name == "time"]
    return min(clocks, key=lambda text: text.lower().split()[0] != "time")
