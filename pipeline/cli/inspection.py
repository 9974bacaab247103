"""`phasorlens inspect`: what a file holds, and a draft of its channel map."""

from pathlib import Path

import numpy as np
import pandas as pd

from ...data.files.table_files import read_table
from ...data.files.tables import Table
from ...data.recordings.channel_map import ChannelMap
from ...data.recordings.channels import MEASURED, without_unit
from ...data.recordings.machine_channels import require_plausible
from ...data.recordings.map_draft import draft_map
from ...data.recordings.recording import interpret, is_heading, read_clock
from ...data.recordings.timebase import frame_grid
from ...models.errors import InputError


def describe(path: Path, channel_map: ChannelMap | None) -> tuple[str, str]:
    """The description, and the draft of a map if the file needs one and has none."""
    table = read_table(path, lambda cell: is_heading(cell, channel_map))
    lines = [
        f"{table.source}: {len(table.cells)} rows",
        _timing(table, channel_map),
        "",
        _columns(table),
    ]
    draft = "" if channel_map else draft_map(table)
    if not draft:
        try:
            recording = interpret(table, channel_map)
            lines += ["", "Channels, in pu and rad:", _columns(Table(recording.frames, ""))]
            require_plausible(recording, MEASURED)
        except InputError as error:
            lines += ["", f"Not usable as it stands: {error}"]
    return "\n".join(lines), draft


def _timing(table: Table, channel_map: ChannelMap | None) -> str:
    try:
        time = read_clock(table, channel_map)
        numbers, rate = frame_grid(np.unique(time), table.source)
    except InputError as error:
        return f"time: {error}"
    gaps = np.diff(numbers) - 1
    text = f"{rate:g} frames/s for {np.ptp(time):.6g} s; {len(time) - len(numbers)} rows repeated"
    text += f"; {gaps.sum()} frames dropped in {np.count_nonzero(gaps)} gaps"
    if gaps.any():
        text += f", the longest of {gaps.max()} after {np.unique(time)[gaps.argmax()]:.12g} s"
    return text + ("; NOT in order of time" if (np.diff(time) < 0).any() else "")


def _columns(table: Table) -> str:
    rows = []
    for position, heading in enumerate(table.cells.columns):
        name, unit = without_unit(heading)
        try:
            values = pd.Series(table.numbers(position))
            figures = [f"{v:.6g}" for v in values.quantile([0, 0.5, 1])] + [
                str(values.isna().sum())
            ]
        except InputError:
            figures = ["text", "", "", ""]
        printable = "".join(letter if letter.isprintable() else "?" for letter in name)
        rows.append([printable, table.units.get(heading, unit), *figures])
    columns = ["column", "unit", "least", "median", "most", "missing"]
    return pd.DataFrame(rows, columns=columns).to_string(index=False)
