"""Recordings: wide tables of `time` and `SITE.QUANTITY` columns, in the default units."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files.table_files import READABLE_SUFFIXES, read_table
from ..files.tables import Table, as_table
from .channel_map import ChannelMap, position_of, read_channel_map
from .channels import Header, is_machine, parse_header, split
from .timebase import distinct_frames, frame_grid, read_time

log = logging.getLogger(__name__)

_NEAR_MISS = re.compile(r"(?i).+\.([vi](mag|ang|m|a)|[pq]_?(mw|mvar))")


@dataclass(frozen=True)
class Recording:
    """Frames in order of time, and the name of their source for messages."""

    frames: pd.DataFrame
    source: str

    @property
    def machines(self) -> list[str]:
        sites = dict.fromkeys(split(channel)[0] for channel in self.frames.columns)
        return [site for site in sites if is_machine(site)]

    def rate(self, expected: float | None = None) -> float:
        return frame_grid(self.frames["time"].to_numpy(), self.source, expected)[1]

    def evenly_spaced(self, expected: float | None = None) -> tuple["Recording", float]:
        """The recording with an empty row for each dropped frame, and its frame rate."""
        time = self.frames["time"].to_numpy()
        numbers, rate = frame_grid(time, self.source, expected)
        if numbers[-1] == len(numbers) - 1:
            return self, rate
        frames = self.frames.set_axis(numbers).reindex(range(numbers[-1] + 1))
        frames["time"] = np.interp(frames.index, numbers, time)
        return Recording(frames, self.source), rate


def read_recording(path: str | Path, channel_map: str | Path | None = None) -> pd.DataFrame:
    """A recording of any kind, with plain channel names and in the default units."""
    return load_recording(
        Path(path), read_channel_map(Path(channel_map)) if channel_map else None
    ).frames


def load_recording(path: Path, channel_map: ChannelMap | None = None) -> Recording:
    table = read_table(path, lambda cell: is_heading(cell, channel_map))
    recording = interpret(table, channel_map)
    for name, site in channel_map.sites.items() if channel_map else ():
        held = [channel for channel in recording.frames if split(channel)[0] == name]
        if site.status and recording.frames[held].isna().all(axis=None):
            log.warning("%s: no row of %s has a status among the map's `good`", path, name)
    return recording


def load_recordings(path: Path, channel_map: ChannelMap | None) -> dict[str, Recording]:
    """Every recording in a folder, or a single file, by name."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a folder of recordings")
    files = [path] if path.is_file() else sorted(filter(_is_recording, path.iterdir()))
    if not files:
        raise InputError(f"{path} holds no recordings; put CSV or Parquet files in it")
    stems = [file.stem for file in files]
    return {
        f.stem if stems.count(f.stem) == 1 else f.name: load_recording(f, channel_map)
        for f in files
    }


def as_recording(frames: pd.DataFrame, source: str = "the recording") -> Recording:
    """A DataFrame, read by the same rules as a file."""
    return interpret(as_table(frames, source), None)


def _is_recording(path: Path) -> bool:
    hidden = path.name.startswith((".", "~$")) or path.stem.lower() in ("readme", "license")
    return path.is_file() and path.suffix.lower() in READABLE_SUFFIXES and not hidden


def is_heading(cell: str, channel_map: ChannelMap | None) -> bool:
    return parse_header(cell) is not None or bool(channel_map and channel_map.names(cell))


def interpret(table: Table, channel_map: ChannelMap | None) -> Recording:
    """The channels that the map names, and those whose headings name themselves."""
    if table.cells.empty:
        raise InputError(f"{table.source} has no rows; give a recording with frames in it")
    mapped = channel_map.channels(table) if channel_map else {}
    columns = {"time": read_clock(table, channel_map)}
    for position, heading in enumerate(table.cells.columns):
        header = parse_header(heading)
        if header is None and not channel_map and _NEAR_MISS.fullmatch(heading):
            log.warning("%s: %s is not a known quantity, and is left out", table.source, heading)
        if header is None or header.name == "time" or (channel_map and channel_map.names(heading)):
            continue
        if header.name in columns:
            raise InputError(f"{table.source}: {header.name} has two columns; keep one")
        factor, values = _factor(table, header), table.numbers(position)
        columns[header.name] = values * factor if factor else values
    if len(columns) + len(mapped) == 1:
        raise InputError(
            f"{table.source} has no SITE.QUANTITY column, such as gen2.v_mag;"
            " give a channel_map=, which `phasorlens inspect` drafts"
        )
    if channel_map:
        columns = channel_map.at_terminals(columns | mapped, table.source)
    return Recording(distinct_frames(table, pd.DataFrame(columns)), table.source)


def read_clock(table: Table, channel_map: ChannelMap | None) -> Array:
    """The time in seconds. Of several clocks, the map's counts, or else the one called `time`."""
    headings = list(table.cells.columns)
    if clock := channel_map and channel_map.time:
        position, header, form = (
            position_of(table, clock.column),
            Header("time", clock.unit),
            clock.format,
        )
    elif clocks := [
        (k, h) for k, text in enumerate(headings) if (h := parse_header(text)) and h.name == "time"
    ]:
        position, header = min(
            clocks, key=lambda found: headings[found[0]].lower().split()[0] != "time"
        )
        form = None
    else:
        raise InputError(
            f"{table.source} has no column `time`; add one, or name it in a channel_map="
        )
    return read_time(table, position, _factor(table, header), form)


def _factor(table: Table, header: Header) -> float | None:
    """What takes a column to its default unit; None if it states no unit."""
    if header.unit and header.unit.casefold() not in header.units:
        raise InputError(
            f"{table.source}: {header.name} is in {header.unit}; use one of"
            f" {', '.join(header.units)}, or give its unit and base in a channel_map="
        )
    return header.units.get(header.unit.casefold())
