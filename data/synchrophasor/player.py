"""A recording played as a PMU, for trying a client without one."""

import logging
import select
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from ...filters.gaussian import wrap
from ...models.errors import InputError
from ..recordings.channels import MEASURED, split
from ..recordings.recording import Recording
from . import configuration as wire
from .address import Address
from .configuration import Configuration, Station
from .frames import Command, Frame, Kind, Splitter
from .status import DATA_ERROR

log = logging.getLogger(__name__)

_TIME_BASE = 1_000_000
_ALL_FLOAT = wire.POLAR | wire.FLOAT_PHASORS | wire.FLOAT_ANALOGS | wire.FLOAT_FREQUENCY
_ID_CODE = 1


def encode(recording: Recording) -> tuple[Configuration, Iterator[tuple[float, bytes]]]:
    """A station for each site, in per unit, and each frame's time and bytes. No true state goes.

    Voltage and current are the phasors `v` and `i`. Other channels are analogs of their own names.
    """
    table, rate = recording.frames, recording.rate()
    sites = dict.fromkeys(split(name)[0] for name in table.columns if split(name)[1] in MEASURED)
    if long := [site for site in sites if len(site.encode()) > wire.NAME_LENGTH]:
        raise InputError(f"{long[0]} is too long for a station's name; keep to 16 characters")
    if not sites:
        raise InputError(
            f"{recording.source} has only true states; give a recording of measurements"
        )
    data_rate = rate if rate >= 1 else -1 / rate
    if abs(data_rate - round(data_rate)) > 1e-6 or abs(data_rate) >= 2**15:
        raise InputError(f"{recording.source} has {rate:g} frames/s; resample it to a whole rate")
    if not 0 <= table["time"].min() <= table["time"].max() < 2**32:
        raise InputError(f"{recording.source} has times that no PMU sends; let them count from 0")
    stations = []
    for number, site in enumerate(sites, 1):
        held = [quantity for quantity in MEASURED if f"{site}.{quantity}" in table]
        phasors = {x: (x == "i") << 24 for x in "vi" if {f"{x}_mag", f"{x}_ang"} <= set(held)}
        analogs = {quantity: 0 for quantity in held if quantity.partition("_")[0] not in phasors}
        stations.append(Station(site, number, _ALL_FLOAT, phasors, analogs, 0, 60.0))
    configuration = Configuration(_TIME_BASE, tuple(stations), round(data_rate))
    if len(bytes(configuration)) > 60_000:
        raise InputError(f"{recording.source} has too many channels for one stream; leave some out")
    records = np.zeros(len(table), configuration.layout)
    for station in stations:
        (status, _), *fields = station.fields()
        values = table.reindex(columns=[name for name, _ in fields])
        for name in values:
            records[name] = wrap(values[name]) if name.endswith("_ang") else values[name]
        records[status] = DATA_ERROR * values.isna().all(axis=1)
    ticks = np.rint(table["time"].to_numpy() * _TIME_BASE).astype(np.int64).tolist()
    stamps = (divmod(tick, _TIME_BASE) for tick in ticks)
    frames = (
        Frame(Kind.DATA, _ID_CODE, second, fraction, records[k : k + 1].tobytes())
        for k, (second, fraction) in enumerate(stamps)
    )
    return configuration, zip(table["time"].tolist(), map(bytes, frames), strict=True)


class Player:
    """Serves one client at a time. The recording moves on only while a client is taking data."""

    def __init__(self, recording: Recording, speed: float) -> None:
        self._configuration, self._frames = encode(recording)
        self._speed, self._next = speed, next(self._frames, None)

    def serve(self, address: Address) -> None:
        """Play the recording once, to its end."""
        with address.listen() as listener:
            log.info("waiting for a client on %s:%d", address.host, address.port)
            while self._next:
                with suppress(ConnectionError):
                    if address.protocol == socket.SOCK_DGRAM:
                        self._converse(listener)
                    else:
                        with listener.accept()[0] as link:
                            self._converse(link)
                            _let_drain(link)

    def _converse(self, link: socket.socket) -> None:
        splitter, origin = Splitter(), None  # `origin`: the clock at the recording's 0 s
        send: Callable[[bytes], object] = link.sendall
        while self._next:
            due = self._next[0] / self._speed
            wait = None if origin is None else max(0.0, origin + due - time.monotonic())
            if not select.select([link], [], [], wait)[0]:
                send(self._next[1])
                self._next = next(self._frames, None)
                continue
            data, peer = link.recvfrom(4096)
            if link.type == socket.SOCK_DGRAM:
                send = partial(_send_to, link, peer)
            elif not data:
                return
            for frame in splitter.feed(data):
                command = int.from_bytes(frame.body[:2]) if frame.kind == Kind.COMMAND else None
                if command in (Command.SEND_CFG1, Command.SEND_CFG2):
                    kind = Kind.CFG1 if command == Command.SEND_CFG1 else Kind.CFG2
                    send(
                        bytes(
                            Frame(kind, _ID_CODE, int(time.time()), 0, bytes(self._configuration))
                        )
                    )
                elif command in (Command.START, Command.STOP):
                    origin = time.monotonic() - due if command == Command.START else None


def _send_to(link: socket.socket, peer: tuple[str, int], data: bytes) -> None:
    link.sendto(data, peer)


def _let_drain(link: socket.socket) -> None:
    """Closing with commands unread would reset the connection, and lose the last frames."""
    with suppress(OSError):
        link.shutdown(socket.SHUT_WR)
        link.settimeout(5)
        while link.recv(4096):
            pass
