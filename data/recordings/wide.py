"""The wide table that every shape of file becomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...filters.gaussian import Array
from ..files.tables import LEVEL, Table
from .channels import parse_header
from .clock import Clock


@dataclass(frozen=True)
class Wide:
    """A table with a column for each signal, and its rows' times apart.

    Attributes:
        origin: the nanoseconds since 1970 at which `time` is 0, if the file gives dates.
        clock: the columns that told the time.
        shifts: what each possible order of day, month and year would add to the origin.
    """

    table: Table
    time: Array
    origin: int | None
    clock: Clock
    shifts: Mapping[str, int] = field(default_factory=dict)


def heading_of(parts: Sequence[str]) -> str:
    dotted = ".".join(parts)
    return dotted if len(parts) == 2 and is_channel(dotted) else LEVEL.join(parts)


def is_channel(heading: str) -> bool:
    return bool((header := parse_header(heading)) and header.name != "time")


def placed(length: int, frames: Array, values: Array) -> Array:
    column = np.full(length, np.nan, dtype=float if values.dtype.kind in "biuf" else object)
    column[frames] = values
    return column
