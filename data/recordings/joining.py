"""Several files of one recording, joined on time."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files import limits
from ..files.tables import Label, Table
from ..files.units import without_unit
from .clock import start_of
from .stamps import ORDERS, Times
from .timebase import common_frames, distinct_frames
from .wide import Wide, heading_of, is_channel, placed


def joined(parts: Mapping[str, Wide], source: str) -> Wide:
    """Files side by side, or one after another where the same heading goes on in the next."""
    starts = {name: part if part.origin else start_of(part.table) for name, part in parts.items()}
    is_dated = all(starts.values())  # If not, any dates count as seconds since 1970 do.
    origins = _nearest_together(starts if is_dated else parts)
    origin = min(origins.values()) if is_dated else None
    times = [part.time + (origins.get(n, 0) - (origin or 0)) / 1e9 for n, part in parts.items()]
    for part, own in zip(parts.values(), times, strict=True):
        # Rows out of order, or that clash, are refused while their file and line are known.
        digests = pd.util.hash_pandas_object(part.table.cells, index=False).to_numpy()
        distinct_frames(part.table, pd.DataFrame({"time": own, "cells": digests.astype(float)}))
    time, frames = common_frames(times)
    # A file may have a heading twice, which matters only if the map names it.
    holders: dict[tuple[str, int], list[tuple[str, Array, Array]]] = defaultdict(list)
    for (name, part), own in zip(parts.items(), frames, strict=True):
        seen = Counter[str]()
        for heading, column in part.table.cells.items():
            holders[heading, seen[heading]].append((name, own, column.to_numpy()))
            seen[heading] += 1
    count, given = sum(map(len, holders.values())), sum(p.table.cells.size for p in parts.values())
    in_turn = {
        heading: _follow_one_another([own for _, own, _ in held])
        for (heading, copy), held in holders.items()
        if not copy
    }
    count -= sum(len(held) - 1 for (heading, _), held in holders.items() if in_turn[heading])
    limits.check_table(len(time), count, source)
    limits.MISSING_CELLS.check(len(time) * count - given, source)
    columns, headings, labels, spans = {}, list[str](), dict[str, Label](), {}
    for (heading, _), held in holders.items():
        for pieces in [held] if in_turn[heading] else [[each] for each in held]:
            name, own = pieces[0][0], np.concatenate([piece[1] for piece in pieces])
            alone = len(parts[name].table.headings) == 1 and not is_channel(heading)
            if alone and is_channel(name):
                unit = without_unit(heading)[1]
                new = f"{name} [{unit}]" if unit else name
            else:
                new = heading if in_turn[heading] else heading_of([name, heading])
            values = np.concatenate([piece[2] for piece in pieces])
            columns[len(headings)] = placed(len(time), own, values)
            headings.append(new)
            spans[name] = (own.min(), own.max())
            if new in parts[name].table.labels:
                labels[new] = parts[name].table.labels[new]
    latest, earliest = max(spans, key=lambda n: spans[n][0]), min(spans, key=lambda n: spans[n][1])
    if spans[latest][0] > spans[earliest][1]:
        raise InputError(
            f"{source}: {earliest} ends before {latest} begins;"
            " join only files of one event, on one"
            " clock, and list them under `files` in a channel map if the folder has others"
        )
    notes = tuple(f"{name}: {note}" for name, part in parts.items() for note in part.table.notes)
    cells = pd.DataFrame(columns, pd.RangeIndex(1, len(time) + 1))
    cells.columns = pd.Index(headings)
    method = tuple(f"{name}: {line}" for name, part in parts.items() for line in part.table.method)
    table = Table(cells, source, "frame", labels, notes, method=method)
    return Wide(table, time, origin, next(iter(parts.values())).clock)


def _nearest_together(starts: Mapping[str, Wide | Times | None]) -> dict[str, int]:
    """The origins, in the order of day, month and year that makes one recording of them."""
    readings = [
        {n: s.origin + s.shifts.get(order, 0) for n, s in starts.items() if s and s.origin}
        for order in ORDERS
    ]
    return min(readings, key=lambda r: max(r.values(), default=0) - min(r.values(), default=0))


def _follow_one_another(frames: Sequence[Array]) -> bool:
    """One may begin with the frame that ended the last."""
    spans = sorted((own.min(), own.max()) for own in frames)
    return all(end <= start < stop for (_, end), (start, stop) in pairwise(spans))
