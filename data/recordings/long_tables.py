"""Long tables, with a row for each tag or terminal at each time, and their pivot."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..files import limits
from ..files.tables import Table, plain
from ..files.units import known_unit, without_unit
from .channels import parse_header
from .quality import Status, is_status, usual_good
from .timebase import common_frames
from .wide import Wide, heading_of, placed

_IDENTIFIER = re.compile(
    r"(?i).*(id|no\.?|num(ber)?|tag|key|name|term(inal)?|pmu|station|site|bus|device|machine|gen"
    r"(erator)?|point|signal|channel|measurement|ppa)"
)
_TAG = re.compile(
    r"(tag|point|signal|channel|measurement|variable|quantity)[ _]?(name|id|tag)?|_field"
)
_VALUE = re.compile(r"(\w*[ _])?val(ue)?")
_UNIT = re.compile(r"(eng\w*[ _]?)?units?|uom")
_MOST_CLASHES = 0.05  # of a long table's rows


def keys_of(wide: Wide) -> list[int]:
    """The columns that say which signal or terminal a row is of, if the table is a long one."""
    cells, names = wide.table.cells, [plain(heading) for heading in wide.table.headings]
    tags = [k for k, name in enumerate(names) if _TAG.fullmatch(name)]
    times = pd.factorize(wide.time)[0]
    if times.max() + 1 > 0.75 * len(times):  # Each tag may have times of its own.
        return tags[:1] if any(map(_VALUE.fullmatch, names)) else []
    candidates = {}
    for k, name in enumerate(names[:100]):
        column = cells.iloc[:, k]
        if is_status(name) or _VALUE.fullmatch(name) or parse_header(name):
            continue
        is_text = column.dtype == object and bool(re.search(r"[^\W\d_eE]", str(column.iloc[0])))
        if is_text or _IDENTIFIER.fullmatch(name) or name == "unit":
            candidates[k] = pd.factorize(column)[0]
    ordered = sorted(
        candidates,
        key=lambda k: (k not in tags, not candidates[k].any(), bool(_UNIT.fullmatch(names[k]))),
    )[:6]
    for keys in (keys for count in (1, 2, 3) for keys in combinations(ordered, count)):
        codes = pd.DataFrame({k: candidates[k] for k in keys})
        recurs = (~codes.duplicated()).sum() <= max(len(times) / 2, len(times) * (times.max() == 0))
        if recurs and codes.assign(time=times).duplicated().mean() <= _MOST_CLASHES:
            return sorted(keys)
    return []


def pivoted(wide: Wide, keys: list[int], quality: Status | None) -> Wide:
    table, names = wide.table, [plain(heading) for heading in wide.table.headings]
    rest = [k for k in range(len(names)) if k not in keys]
    statuses = [quality] if quality else [_quality(table, k) for k in rest if is_status(names[k])]
    good, notes = np.ones(len(wide.time), dtype=bool), list(table.notes)
    for status in statuses:
        good &= (own := status.rows(table))
        rest.remove(table.position(status.column))
        if not own.all():
            notes.append(f"{np.sum(~own)} of {len(own)} rows are missing, by their {status.column}")
    unit = next((k for k in rest if _UNIT.fullmatch(names[k])), None)
    value = _value_columns(names, rest)
    if len(value) > 1:
        notes.append(
            f"each of {', '.join(table.headings[k] for k in value)} may be the value, so all are"
            " kept; choose in a channel map, or call one Value"
        )
        value = []
    values = value or [k for k in rest if k != unit]
    by_tag = len(values) == 1 and (value or any(_TAG.fullmatch(names[k]) for k in keys))
    key_cells = table.cells.iloc[:, keys].reset_index(drop=True).set_axis(keys, axis="columns")
    if (unnamed := key_cells.isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"{table.place(int(np.argmax(unnamed)))}: {table.headings[keys[0]]} is empty;"
            " fill it in"
        )
    codes = key_cells.groupby(keys, sort=False).ngroup().to_numpy()
    limits.COLUMNS.check((codes.max() + 1) * len(values), table.source)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    time, frames = common_frames([wide.time[rows] for rows in groups])
    limits.MISSING_CELLS.check((len(time) * len(groups) - len(codes)) * len(values), table.source)
    arrays = {k: table.cells.iloc[:, k].to_numpy() for k in range(len(names))}
    if unit is not None and not (value or any(known_unit(str(u)) for u in pd.unique(arrays[unit]))):
        unit = None  # It names a generating unit.
    columns, lines, clashes = {}, np.zeros(len(time), dtype=int), 0
    for rows, own in zip(groups, frames, strict=True):
        lines[own], key = (
            table.cells.index[rows],
            [_key(table, k, arrays[k][rows[0]]) for k in keys],
        )
        stated = "" if unit is None or not by_tag else _unit_of(table, unit, rows[good[rows]])
        if by_tag and not stated:
            stated = known_unit(table.unit(table.headings[values[0]])) or ""
        for k in values:
            heading = heading_of(key if by_tag else [*key, table.headings[k]])
            heading += f" [{stated}]" if stated else ""
            places, given = own[good[rows]], arrays[k][rows[good[rows]]]
            columns[heading] = placed(len(time), places, given)
            clashes += np.sum(pd.notna(given) & (columns[heading][places] != given))
    if clashes > max(2, _MOST_CLASHES * len(codes)):
        raise InputError(
            f"{table.source}: {clashes} values share a time and a {table.headings[keys[0]]} with"
            " another;"
            " write the time with more digits, or list every key under `by` in a channel map"
        )
    notes += [f"{clashes} values share a time with a later one, which is used"] * bool(clashes)
    turned = replace(table, cells=pd.DataFrame(columns, lines), notes=tuple(notes))
    return replace(wide, table=turned, time=time)


def _value_columns(names: list[str], among: list[int]) -> list[int]:
    """The plain `Value`, or else every column such as `Raw Value`."""
    bare = {k: without_unit(names[k])[0] for k in among}
    found = [k for k in among if _VALUE.fullmatch(bare[k])]
    return [k for k in found if bare[k] in ("value", "val")] or found


def _unit_of(table: Table, position: int, rows: Array) -> str:
    """The one that these rows of a tag state, though some may leave it blank."""
    cells = table.cells.iloc[:, position].to_numpy()[rows]
    stated = [cell for cell in pd.unique(cells) if isinstance(cell, str) and cell.strip()]
    first, *others = [cell for cell in stated if known_unit(cell)] or stated[:1] or [""]
    if changed := [cell for cell in others if known_unit(cell) != known_unit(first)]:
        raise InputError(
            f"{table.place(rows[np.argmax(cells == changed[0])])}: the tag's unit changes from"
            f" {first} to {changed[0]}; export each tag in one unit"
        )
    return first


def _quality(table: Table, position: int) -> Status:
    heading, cells = table.headings[position], table.cells.iloc[:, position]
    if good := usual_good(heading, cells):
        return Status(column=heading, good=good)
    raise InputError(
        f"{table.source} does not show which values of {heading} are good ones; write"
        f" `quality: {{column: {heading}, good: [...]}}` in a channel_map="
    )


def _key(table: Table, position: int, cell: object) -> str:
    """A number alone would not say what it counts."""
    if isinstance(cell, str):
        return cell.strip()
    return f"{table.headings[position]} {str(cell).removesuffix('.0')}"
