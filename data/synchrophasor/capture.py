"""C37.118 traffic in a file: a packet capture, or the bare bytes of a stream."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ..files.tables import Table
from .frames import Configuration, Frame, Kind, Splitter

log = logging.getLogger(__name__)

CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap", ".bin")

Runs = list[tuple[Configuration, list[Frame]]]

# The bytes before the IP header, by link type: loopback, Ethernet, raw IP and Linux's two.
_LINK_HEADERS = {0: 4, 1: 14, 12: 0, 101: 0, 108: 4, 113: 16, 276: 20}
_VLAN_TAG = b"\x81\x00"


def read_capture(path: Path) -> Table:
    """The data of every PMU in the file, joined on time."""
    runs, counts = data_runs(path)
    if not runs:
        found = ", ".join(f"{count} {kind.name}" for kind, count in counts.items()) or "no C37.118"
        raise InputError(
            f"{path} holds {found} frames, but no data after its configuration;"
            " capture from the start of the connection"
        )
    if undecoded := counts[Kind.DATA] - sum(len(frames) for _, frames in runs):
        log.warning("%s: %d data frames have no configuration and are left out", path, undecoded)
    tables = [configuration.table(frames, str(path)) for configuration, frames in runs]
    rate = max(configuration.frame_rate for configuration, _ in runs)
    cells = pd.concat([table.cells for table in tables])
    cells = cells.groupby(np.rint(cells["time"].to_numpy() * rate)).first()
    units = {name: unit for table in tables for name, unit in table.units.items()}
    return Table(cells.set_axis(range(1, len(cells) + 1)), str(path), "frame", units)


def data_runs(path: Path) -> tuple[Runs, Counter[Kind]]:
    """Each configuration with the data frames that follow it, and the count of each kind."""
    runs: Runs = []
    current: dict[int, tuple[Configuration, list[Frame]]] = {}
    counts = Counter[Kind]()
    for frame in frames_in(path):
        counts[frame.kind] += 1
        if frame.kind == Kind.CFG2 or (frame.kind == Kind.CFG1 and frame.id_code not in current):
            with suppress(ValueError):
                current[frame.id_code] = (Configuration.parse(frame.body), [])
                runs.append(current[frame.id_code])
        elif frame.kind == Kind.DATA and frame.id_code in current:
            configuration, frames = current[frame.id_code]
            if len(frame.body) == configuration.layout.itemsize:
                frames.append(frame)
    return [run for run in runs if run[1]], counts


def frames_in(path: Path) -> Iterator[Frame]:
    splitters: dict[object, Splitter] = defaultdict(Splitter)
    for flow, payload in (
        [(None, path.read_bytes())] if path.suffix.lower() == ".bin" else _payloads(path)
    ):
        yield from splitters[flow].feed(payload)


def _payloads(path: Path) -> Iterator[tuple[object, bytes]]:
    """Each packet's flow and data. A TCP segment sent twice counts once."""
    import dpkt

    seen = set()
    with path.open("rb") as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
            skip = _LINK_HEADERS[reader.datalink()]
        except (ValueError, KeyError, dpkt.UnpackError):
            raise InputError(f"{path} is not a capture of IP traffic; save it as pcap") from None
        try:
            for _, packet in reader:
                ip = _ip(dpkt, packet[skip + 4 * (packet[skip - 2 : skip] == _VLAN_TAG) :])
                if ip and isinstance(part := ip.data, dpkt.tcp.TCP | dpkt.udp.UDP) and part.data:
                    flow = (ip.src, part.sport, ip.dst, part.dport)
                    segment = (flow, getattr(part, "seq", object()), len(part.data))
                    if segment not in seen:
                        seen.add(segment)
                        yield flow, bytes(part.data)
        except dpkt.UnpackError:
            log.warning("%s ends in the middle of a packet; what comes before is used", path)


def _ip(dpkt: Any, data: bytes) -> Any:
    with suppress(dpkt.UnpackError, LookupError):
        return {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[data[0] >> 4](data)
