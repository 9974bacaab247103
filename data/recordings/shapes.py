"""From a table of any shape, or several, to one wide table with a row for each time."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...models.errors import InputError
from ..files.table_files import read_table, tables_in
from ..files.tables import Table
from .channel_map import ChannelMap
from .channels import parse_header
from .clock import Clock, own_clock, read_clock
from .joining import joined
from .long_tables import keys_of, pivoted
from .quality import Status
from .tag_clocks import block_of, clock_blocks
from .wide import Wide


def read_wide(path: Path, channel_map: ChannelMap, guessing: bool = False) -> Wide:
    """A file, a folder of files, or the files that the map lists.

    When `guessing`, a table with no known clock is taken to have it in its first column.
    """
    knows, parts = partial(is_heading, channel_map=channel_map), {}
    files = files_of(path, channel_map)
    stems = Counter(file.stem for file in files)
    for file in files:
        table = read_table(file, knows, channel_map.trust_clock)
        name = file.stem if stems[file.stem] == 1 else file.name
        parts[name] = widened(table, channel_map, guessing, by_number=len(files) == 1)
    return next(iter(parts.values())) if len(parts) == 1 else joined(parts, str(path))


def files_of(path: Path, channel_map: ChannelMap) -> list[Path]:
    if not channel_map.files:
        return tables_in(path) if path.is_dir() else [path]
    listed = [(path if path.is_dir() else path.parent) / name for name in channel_map.files]
    return listed if path.is_dir() or path in listed else [path, *listed]


def is_heading(cell: str, channel_map: ChannelMap | None = None) -> bool:
    return parse_header(cell) is not None or bool(channel_map and channel_map.names(cell))


def widened(
    table: Table, channel_map: ChannelMap, guessing: bool = False, by_number: bool = True
) -> Wide:
    """With `by_number`, a number in the map that is no heading counts the table's columns."""
    if table.cells.empty:
        raise InputError(f"{table.source} has no rows; give a recording with frames in it")
    blocks, clock = clock_blocks(table, channel_map.time), channel_map.time or own_clock(table)
    if by_number:
        table = table.numbered(channel_map.column_numbers)
    parts = {}
    for position, columns in blocks:
        block, heading = block_of(table, position, columns), table.headings[position]
        own = channel_map.time or own_clock(block) or Clock(column=heading)
        own = own.model_copy(update={"column": heading})
        name = f"column {position + 1}"
        if len(block.cells) and len(columns) > len(own.columns):
            parts[name] = _on_one_clock(replace(block, notes=()), own, channel_map)
    if not parts:
        return _on_one_clock(table, clock, channel_map, guessing)
    wide = joined(parts, table.source)
    return replace(wide, table=replace(wide.table, notes=(*table.notes, *wide.table.notes)))


def _on_one_clock(
    table: Table, clock: Clock | None, channel_map: ChannelMap, guessing: bool = False
) -> Wide:
    if not clock and not guessing:
        raise InputError(
            f"{table.source} has no column `time`; add one, or name it in a channel_map="
        )
    clock = clock or Clock(column=table.headings[0])
    time, origin, shifts = read_clock(table, clock)
    clocks = {
        name if name in table.headings else table.headings[table.position(name)]
        for name in clock.columns
    }
    others = [heading not in clocks for heading in table.headings]
    wide = Wide(replace(table, cells=table.cells.loc[:, others]), time, origin, clock, shifts)
    keys = [wide.table.position(name) for name in channel_map.by] or keys_of(wide)
    if keys:
        return pivoted(wide, keys, channel_map.quality)
    if channel_map.quality:
        return replace(wide, table=without_bad_rows(wide.table, channel_map.quality))
    return wide


def without_bad_rows(table: Table, quality: Status) -> Table:
    """The table with those rows emptied, but for their quality."""
    try:
        position = table.position(quality.column)
    except InputError as error:  # A map may serve files of which only some have the column.
        return replace(table, notes=(*table.notes, f"`quality` is not applied, as {error}"))
    if (good := quality.rows(table)).all():
        return table
    kept = good[:, None] | (np.arange(len(table.headings)) == position)
    note = f"{np.sum(~good)} of {len(good)} rows are missing, by their {quality.column}"
    return replace(table, cells=table.cells.where(kept), notes=(*table.notes, note))
