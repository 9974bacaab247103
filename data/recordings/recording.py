"""Recordings: wide tables of `time` and `SITE.QUANTITY` columns, in the default units."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files import limits
from ..files.table_files import tables_in
from ..files.tables import as_table
from .channel_map import ChannelMap, read_channel_map
from .channels import MEASURED, is_machine, parse_header, split
from .clock import factor_of
from .phase_check import check_phases
from .shapes import read_wide, widened
from .timebase import distinct_frames, frame_grid
from .wide import Wide

log = logging.getLogger(__name__)

_NEAR_MISS = re.compile(r"(?i).+\.([vi](mag|ang|m|a)|[pq]_?(mw|mvar))")
_LONGEST_COAST = 300  # frames
_NO_MAP = ChannelMap()


@dataclass(frozen=True)
class Recording:
    """Frames in order of time, and the name of their source for messages.

    If the source has dates, `origin` is the nanoseconds since 1970 at which `time` is 0.
    """

    frames: pd.DataFrame
    source: str
    origin: int | None = None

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
        missing = numbers[-1] + 1 - len(numbers)
        limits.MISSING_CELLS.check(missing * self.frames.shape[1], self.source)
        frames = self.frames.set_axis(numbers).reindex(range(numbers[-1] + 1))
        frames["time"] = np.interp(frames.index, numbers, time)
        return Recording(frames, self.source, self.origin), rate


def across_gaps(
    recording: Recording, estimate: Callable[[Recording], pd.DataFrame]
) -> pd.DataFrame:
    """An estimator's table for evenly spaced frames. After a long gap it starts afresh.

    It coasts for a while, and the rest of the gap's rows are empty and cost nothing.
    """
    frames = recording.frames
    places = np.arange(len(frames))
    has_data = frames.iloc[:, 1:].notna().any(axis=1).to_numpy()
    since = places - np.maximum.accumulate(np.where(has_data, places, 0))
    wanted = (since <= _LONGEST_COAST) | np.r_[has_data[1:], False]
    if wanted.all():
        return estimate(recording)
    stretches = np.split(places[wanted], np.flatnonzero(np.diff(places[wanted]) > 1) + 1)
    parts = (
        replace(recording, frames=frames.iloc[rows].reset_index(drop=True)) for rows in stretches
    )
    table = pd.concat(map(estimate, parts)).set_axis(places[wanted]).reindex(places)
    texts = dict.fromkeys(table.select_dtypes(object), "") | {"status": "no_readings"}
    return table.fillna(texts).assign(time=frames["time"].to_numpy())


def read_recording(path: str | Path, channel_map: str | Path | None = None) -> pd.DataFrame:
    """A recording of any kind, with plain channel names and in the default units."""
    return load_recording(
        Path(path), read_channel_map(Path(channel_map)) if channel_map else None
    ).frames


def load_recording(path: Path, channel_map: ChannelMap | None = None) -> Recording:
    """A file, or the files in a folder joined on time."""
    channel_map = channel_map or ChannelMap()
    return _recording_of(read_wide(path, channel_map), channel_map, str(path))


def _recording_of(wide: Wide, channel_map: ChannelMap, source: str) -> Recording:
    for note in notes_on(wide, channel_map):
        log.warning("%s: %s", source, note)
    phases = check_phases(wide, channel_map)
    for note in phases.notes:
        log.warning("%s: %s", source, note)
    recording = interpret(wide, channel_map, phases.left_out)
    require_fitting_voltages(recording, channel_map)
    return recording


def load_recordings(path: Path, channel_map: ChannelMap | None) -> dict[str, Recording]:
    """Every recording in a folder, or a single file, by name.

    If the map lists `files`, a recording is a folder that has them.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist; give a folder of recordings")
    if path.is_dir() and channel_map and channel_map.files:
        folders = [path, *sorted(path.iterdir())]
        files = [each for each in folders if (each / channel_map.files[0]).exists()] or [path]
    else:
        files = [path] if path.is_file() else tables_in(path)
    stems = Counter(file.stem for file in files)
    return {f.stem if stems[f.stem] == 1 else f.name: load_recording(f, channel_map) for f in files}


def as_recording(frames: pd.DataFrame, source: str = "the recording") -> Recording:
    """A DataFrame, read by the same rules as a file."""
    return _recording_of(widened(as_table(frames, source), _NO_MAP), _NO_MAP, source)


def notes_on(wide: Wide, channel_map: ChannelMap) -> list[str]:
    """Why measurements are missing that the file does hold, and what it says against the map."""
    notes = list(wide.table.notes)
    for name, site in channel_map.sites.items():
        if site.status and (bad := np.sum(~site.status.rows(wide.table))):
            notes.append(
                f"{name}: {bad} of {len(wide.time)} frames are missing, since"
                f" {site.status.column} is not among the map's `good`"
            )
        notes += [f"{name}: {note}" for note in site.contradictions(wide.table)]
    return notes


def interpret(wide: Wide, channel_map: ChannelMap, left_out: Mapping[str, Array] = {}) -> Recording:
    """The channels that the map names, and those whose headings name themselves.

    `left_out` has the rows in which a mapped site is missing.
    """
    table, columns = wide.table, {"time": wide.time}
    mapped, sites = channel_map.channels(table, left_out), channel_map.sites.items()
    good = {name.casefold(): site.good_rows(table) for name, site in sites if site.status}
    for position, heading in enumerate(table.headings):
        header = parse_header(heading)
        if header is None and not channel_map.sites and _NEAR_MISS.fullmatch(heading):
            log.warning("%s: %s is not a known quantity, and is left out", table.source, heading)
        if header is None or header.name == "time" or channel_map.names(heading):
            continue
        factor, values, name = factor_of(header, table.source), table.numbers(position), header.name
        values = values * factor if factor else values
        if (rows := good.get(split(name)[0].casefold())) is not None:
            values = np.where(rows, values, np.nan)
        if name in columns:
            site, quantity = split(name)
            is_copy = np.array_equal(values, columns[name], equal_nan=True)
            if is_machine(site) or quantity not in MEASURED or is_copy:
                raise InputError(f"{table.source}: {name} has two columns; keep one")
            name = next(n for k in count(2) if (n := f"{site}.{quantity}_{k}") not in columns)
        columns[name] = values
    for name in [name for name in columns if split(name)[1] == "frequency"]:
        site = split(name)[0]  # It only stands in for the angle of a voltage.
        if f"{site}.v_ang" in columns | mapped or f"{site}.v_mag" not in columns | mapped:
            del columns[name]
    if len(columns) + len(mapped) == 1:
        raise InputError(
            f"{table.source} has no SITE.QUANTITY column, such as gen2.v_mag;"
            " give a channel_map=, which `phasorlens inspect` drafts"
        )
    columns = channel_map.at_terminals(columns | mapped, table.source)
    return Recording(distinct_frames(table, pd.DataFrame(columns)), table.source, wide.origin)


def require_fitting_voltages(recording: Recording, channel_map: ChannelMap) -> None:
    """Refuse a voltage that stays near √3 or 1/√3: line and phase values were confused."""
    for name, site in channel_map.sites.items():
        source = site.channels.get("v_mag") or site.channels.get("v_re")
        if source is None or not source.unit.casefold().endswith(("_ln", "_ll")):
            continue
        low, high = recording.frames[f"{name}.v_mag"].quantile([0.1, 0.9])
        centre, other = (
            (3**0.5, "_ll") if source.unit.casefold().endswith("_ln") else (3**-0.5, "_ln")
        )
        if 0.88 * centre < low <= high < 1.12 * centre:
            raise InputError(
                f"{recording.source}: {name}.v_mag comes to {high:.2f} pu; in the channel map, give"
                f" base_kv line to line, or the unit {source.unit[:-3]}{other}"
            )
