"""C37.118 traffic in a file: a packet capture, or the bare bytes of a stream."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ..files import limits
from ..files.tables import Table
from ..files.text import require_file
from ..recordings.timebase import common_frames
from .configuration import Configuration, unique
from .conversation import CONFIGURATIONS, Conversation, SteadyClock
from .frames import Frame, Kind, Splitter
from .packets import flows_in

CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap", ".bin")

Device = tuple[bytes, int]  # a host's address, and the stream's IDCODE


class Run(NamedTuple):
    """Data frames that one device sent in one conversation, under one configuration."""

    device: Device
    configuration: Configuration
    frames: list[Frame]


class Traffic(NamedTuple):
    runs: list[Run]
    configurations: dict[Device, list[Configuration]]
    counts: Counter[Kind]
    notes: list[str]


def read_capture(path: Path, trust_clock: bool) -> Table:
    """The data of every PMU in the file, joined on time."""
    runs, _, counts, notes = traffic_in(path)
    if not runs:
        found = ", ".join(f"{count} {kind.name}" for kind, count in counts.items()) or "no C37.118"
        raise InputError(
            f"{path} holds {found} frames, but no data that a configuration frame describes;"
            " capture from the start of the connection"
        )
    if undecoded := counts[Kind.DATA] - sum(len(run.frames) for run in runs):
        notes.append(f"{undecoded} data frames have no configuration, and are left out")
    tables = [run.configuration.table(run.frames, "", trust_clock) for run in _named_apart(runs)]
    period = 1 / max(run.configuration.frame_rate for run in runs)
    frames, rows = common_frames([table.cells["time"].to_numpy() for table in tables], period)
    headings = list(dict.fromkeys(heading for table in tables for heading in table.headings))
    limits.check_table(len(frames), len(headings), path)
    limits.MISSING_CELLS.check(
        len(frames) * len(headings) - sum(t.cells.size for t in tables), path
    )
    values, columns = np.full((len(frames), len(headings)), np.nan), pd.Index(headings)
    for table, own in zip(tables, rows, strict=True):
        place = np.ix_(own, columns.get_indexer(table.headings))
        values[place] = np.where(np.isnan(values[place]), table.cells, values[place])
        notes += table.notes
        if clashes := len(table.cells.drop_duplicates()) - len(np.unique(own)):
            notes.append(f"{clashes} frames have the time of another, and are left out")
    labels = {heading: label for table in tables for heading, label in table.labels.items()}
    cells = pd.DataFrame(values, pd.RangeIndex(1, len(frames) + 1), columns)
    return Table(cells, str(path), "frame", labels, tuple(notes))


def read_configuration(path: Path, id_code: int | None) -> Configuration:
    """The last configuration in a file, for a stream that sends none."""
    found = [
        said[-1]
        for (_, code), said in traffic_in(path).configurations.items()
        if id_code in (None, code)
    ]
    if len(found) != 1:
        raise InputError(
            f"{path} holds the configurations of {len(found)} such streams; check stream.id_code="
        )
    return found[0]


def traffic_in(path: Path) -> Traffic:
    traffic = Traffic([], defaultdict(list), Counter(), [])
    streams: list[tuple[Device, list[tuple[Configuration | None, Frame]]]] = []
    for host, frames in _flows(path, traffic.notes):
        conversations: dict[int, Conversation] = defaultdict(Conversation)
        data = defaultdict(list)
        for frame in frames:
            traffic.counts[frame.kind] += 1
            said = conversations[frame.id_code]
            if frame.kind == Kind.DATA:
                data[frame.id_code].append((said.configuration, frame))
            elif frame.kind in CONFIGURATIONS and said.configure(frame) and said.configuration:
                traffic.configurations[host, frame.id_code] += [said.configuration]
        for code, pairs in data.items():
            # UDP that is sent unasked brings its configuration once a minute, so after some data.
            later = next((c for c, _ in pairs if c), conversations[code].configuration)
            streams.append(((host, code), [(c or later, frame) for c, frame in pairs]))
    scaled = {device: _scaled_later(said) for device, said in traffic.configurations.items()}
    for device, known in traffic.configurations.items():
        known[:] = [scaled[device].get(id(each), each) for each in known]
    for device, pairs in streams:
        described = [(scaled.get(device, {}).get(id(c), c), frame) for c, frame in pairs]
        traffic.runs.extend(_runs(device, described, traffic.configurations.get(device, [])))
    return traffic


def _scaled_later(said: list[Configuration]) -> dict[int, Configuration]:
    """By its id, what each CFG-2 became when a CFG-3 followed. That holds for earlier data too."""
    return {
        id(earlier): later
        for earlier, later in pairwise(said)
        if earlier is not later and not any(station.scales for station in earlier.stations)
        if earlier.scaled_as(later) == later
    }


def _flows(path: Path, notes: list[str]) -> Iterator[tuple[bytes, Iterator[Frame]]]:
    require_file(path)
    limits.BINARY_BYTES.check(path.stat().st_size, path)
    if path.suffix.lower() == ".bin":
        yield b"", Splitter().feed(path.read_bytes())
    else:
        for flow, content in flows_in(path, notes):
            yield flow.sender, Splitter().feed(content)


def _runs(
    device: Device,
    described: list[tuple[Configuration | None, Frame]],
    elsewhere: list[Configuration],
) -> Iterator[Run]:
    """Data may come by UDP, and their configuration from the same host by TCP: that is `elsewhere`.

    It serves if it is the only one that fits.
    """
    by_size: dict[int, Configuration | None] = {}
    for each in elsewhere:
        size = each.layout.itemsize
        by_size[size] = each if by_size.get(size, each) == each else None
    clock, decodable = SteadyClock(), []
    for own, frame in described:
        if (configuration := own or by_size.get(len(frame.body))) and configuration.fits(frame):
            decodable.append((configuration, clock.restamped(frame, configuration)))
    for configuration, pairs in groupby(decodable, key=lambda pair: pair[0]):
        yield Run(device, configuration, [frame for _, frame in pairs])


def _named_apart(runs: list[Run]) -> Iterator[Run]:
    """The runs, with #2 and so on after the name of a station that is not the first of that name.

    Two are one station if they are of one device, and never differ at one time.
    """
    stations: dict[tuple[Device, str], list[tuple[str, dict[tuple[int, int], bytes]]]] = {}
    uses: dict[str, int] = {}
    for run in runs:
        sent = {(frame.second, frame.fraction): frame.body for frame in run.frames}
        renamed = []
        for station in run.configuration.stations:
            namesakes = stations.setdefault((run.device, station.name), [])
            same = (
                known
                for known in namesakes
                if all(known[1].get(time, body) == body for time, body in sent.items())
            )
            if (found := next(same, None)) is None:
                namesakes.append(found := (unique(station.name, uses), {}))
            found[1].update(sent)
            renamed.append(replace(station, name=found[0]))
        yield run._replace(configuration=replace(run.configuration, stations=tuple(renamed)))
