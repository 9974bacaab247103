"""The frames of IEEE C37.118.2-2011, clause 6, from bytes and to bytes."""

import struct
from binascii import crc_hqx
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ..files.tables import Table

SYNC = 0xAA
POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8  # the bits of FORMAT
UNUSABLE = 0xE000  # of STAT: a PMU error, test mode or absent data, and loss of the time source
CONFIGURATION_CHANGE = 0x0400
NAME_LENGTH = 16

_HEAD = struct.Struct(">BBHHII")
_ABSENT = -0x8000  # in a signed integer


class Kind(IntEnum):
    DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)


class Command(IntEnum):
    STOP, START, SEND_HEADER, SEND_CFG1, SEND_CFG2 = range(1, 6)


@dataclass(frozen=True)
class Frame:
    kind: Kind
    id_code: int
    second: int
    fraction: int  # of the time base, in the low 24 bits; time quality above them
    body: bytes

    def __bytes__(self) -> bytes:
        size = _HEAD.size + len(self.body) + 2
        head = _HEAD.pack(SYNC, self.kind << 4 | 1, size, self.id_code, self.second, self.fraction)
        return head + self.body + crc_hqx(head + self.body, 0xFFFF).to_bytes(2)


class Splitter:
    """Cuts a byte stream into frames, however it was split or joined, and skips what is damaged."""

    def __init__(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> Iterator[Frame]:
        """The frames that `data` completes.

        A damaged length could make a reader wait for bytes that never come. So while one
        candidate is incomplete the search goes on, and a whole frame after it disproves it.
        """
        buffer, start, waiting = self._buffer + data, -1, None
        while (start := buffer.find(SYNC, start + 1)) >= 0:
            if len(buffer) - start < _HEAD.size:
                waiting = start if waiting is None else waiting
                break
            _, flags, size, *stamp = _HEAD.unpack_from(buffer, start)
            if flags >> 4 > Kind.CFG3 or flags & 15 not in (1, 2, 3) or size < _HEAD.size + 2:
                continue
            if start + size > len(buffer):
                waiting = start if waiting is None else waiting
            elif crc_hqx(buffer[start : start + size], 0xFFFF) == 0:
                body = buffer[start + _HEAD.size : start + size - 2]
                start, waiting = start + size - 1, None
                yield Frame(Kind(flags >> 4), stamp[0], stamp[1], stamp[2], body)
        kept = len(buffer) if waiting is None else waiting
        self._buffer = buffer[kept:]


@dataclass(frozen=True)
class Station:
    """One PMU. A phasor's unit holds its kind in the top byte, and 1e-5 V or A a count below."""

    name: str
    id_code: int
    format: int
    phasors: dict[str, int]
    analogs: dict[str, int]
    digitals: int  # words
    frequency: float

    def fields(self) -> list[tuple[str, str]]:
        """The layout of its part of a data frame, as numpy names and types."""
        size, angle = (
            (">f4", ">f4")
            if self.format & FLOAT_PHASORS
            else (">u2" if self.format & POLAR else ">i2", ">i2")
        )
        frequency, analog = (
            ">f4" if self.format & bit else ">i2" for bit in (FLOAT_FREQUENCY, FLOAT_ANALOGS)
        )
        fields = [("STAT", ">u2")]
        fields += [
            (f"{name}_{part}", kind)
            for name in self.phasors
            for part, kind in (("mag", size), ("ang", angle))
        ]
        fields += [
            ("FREQ", frequency),
            ("DFREQ", frequency),
            *((name, analog) for name in self.analogs),
        ]
        fields += [(f"DIGITAL{word + 1}", ">u2") for word in range(self.digitals)]
        return [(f"{self.name}.{name}", kind) for name, kind in fields]

    def values(self, raw: Array) -> dict[str, Array]:
        """Its columns in volts, amperes, radians and hertz. Analogs are as they were sent."""
        values = {
            name: np.where(raw[name] == _ABSENT, np.nan, raw[name])
            if kind == ">i2"
            else raw[name].astype(float)
            for name, kind in self.fields()
        }
        for name, unit in self.phasors.items():
            size, angle = f"{self.name}.{name}_mag", f"{self.name}.{name}_ang"
            if not self.format & POLAR:
                phasor = values[size] + 1j * values[angle]
                values[size], values[angle] = np.abs(phasor), np.angle(phasor)
            elif not self.format & FLOAT_PHASORS:
                values[size], values[angle] = values[size] + 0 * values[angle], values[angle] / 1e4
            if not self.format & FLOAT_PHASORS:
                values[size] = values[size] * (unit & 0xFFFFFF) / 1e5
        if not self.format & FLOAT_FREQUENCY:
            values[f"{self.name}.FREQ"] = self.frequency + values[f"{self.name}.FREQ"] / 1e3
            values[f"{self.name}.DFREQ"] /= 100
        return values


@dataclass(frozen=True)
class Configuration:
    """What a CFG-1 or CFG-2 frame says."""

    time_base: int
    stations: tuple[Station, ...]
    data_rate: int  # frames a second; if negative, seconds a frame

    @classmethod
    def parse(cls, body: bytes) -> Self:
        """Raises ValueError for a body that does not hold together."""
        try:
            (time_base, count), position = struct.unpack_from(">IH", body), 6
            stations: list[Station] = []
            for _ in range(count):
                station, position = _parse_station(body, position, {s.name for s in stations})
                stations.append(station)
            (rate,) = struct.unpack(">h", body[position:])
        except struct.error as error:
            raise ValueError(error) from None
        if not (rate and time_base & 0xFFFFFF and stations):
            raise ValueError("no data rate, time base or station")
        return cls(time_base & 0xFFFFFF, tuple(stations), rate)

    def __bytes__(self) -> bytes:
        parts = [struct.pack(">IH", self.time_base, len(self.stations))]
        for each in self.stations:
            names = [each.name, *each.phasors, *each.analogs, *[""] * (16 * each.digitals)]
            name, *labels = (text.encode().ljust(NAME_LENGTH) for text in names)
            counts = (len(each.phasors), len(each.analogs), each.digitals)
            units = [*each.phasors.values(), *each.analogs.values(), *[0] * each.digitals]
            parts += [name, struct.pack(">5H", each.id_code, each.format, *counts), *labels]
            parts += [struct.pack(f">{len(units)}IHH", *units, each.frequency == 50, 0)]
        return b"".join(parts) + struct.pack(">h", self.data_rate)

    @property
    def frame_rate(self) -> float:
        return float(self.data_rate) if self.data_rate > 0 else -1 / self.data_rate

    @cached_property
    def layout(self) -> np.dtype:
        return np.dtype([field for station in self.stations for field in station.fields()])

    def decode(self, frames: Sequence[Frame]) -> dict[str, Array]:
        """The data frames' values, whatever their status, with `time` in seconds since 1970."""
        raw = np.frombuffer(b"".join(frame.body for frame in frames), self.layout)
        columns = {
            "time": np.array([f.second + (f.fraction & 0xFFFFFF) / self.time_base for f in frames])
        }
        with np.errstate(invalid="ignore"):  # Any bit pattern may arrive as a float.
            return columns | {
                k: v for station in self.stations for k, v in station.values(raw).items()
            }

    def table(self, frames: Sequence[Frame], source: str) -> Table:
        """The same as a table, in which what a station's STAT disowns is missing."""
        columns, units = self.decode(frames), dict[str, str]()
        for station in self.stations:
            (status, _), *fields = station.fields()
            unusable = columns[status].astype(int) & UNUSABLE > 0
            columns |= {
                n: np.where(unusable | np.isinf(columns[n]), np.nan, columns[n]) for n, _ in fields
            }
            del columns[status]
            for name, unit in station.phasors.items():
                stem = f"{station.name}.{name}"
                units |= {f"{stem}_mag": "A" if unit >> 24 else "V", f"{stem}_ang": "rad"}
        return Table(
            pd.DataFrame(columns, pd.RangeIndex(1, len(frames) + 1)), source, "frame", units
        )


def _parse_station(body: bytes, position: int, taken: set[str]) -> tuple[Station, int]:
    name, id_code, form, phasors, analogs, digitals = struct.unpack_from(">16s5H", body, position)
    labels, factors = phasors + analogs + 16 * digitals, phasors + analogs + digitals
    rest = struct.Struct(">" + "16s" * labels + f"{factors}IHH")
    *fields, nominal, _ = rest.unpack_from(body, position + 26)
    used = {"STAT", "FREQ", "DFREQ"}
    channels = [
        (_unique(label, used), unit)
        for label, unit in zip(fields[: phasors + analogs], fields[labels:], strict=False)
    ]
    station = Station(
        _unique(name, taken), id_code, form, dict(channels[:phasors]), dict(channels[phasors:]),
        digitals, 50.0 if nominal & 1 else 60.0,
    )  # fmt: skip
    return station, position + 26 + rest.size


def _unique(label: bytes, taken: set[str]) -> str:
    """The label as text, with #2 and so on after one that is in use."""
    text = name = label.partition(b"\0")[0].decode(errors="replace").strip() or "unnamed"
    count = 1
    while name in taken:
        count += 1
        name = f"{text}#{count}"
    taken.add(name)
    return name
