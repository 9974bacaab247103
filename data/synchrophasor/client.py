"""A client that asks a PMU or a concentrator for its data, and keeps asking."""

import logging
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .address import Address
from .frames import CONFIGURATION_CHANGE, Command, Configuration, Frame, Kind, Splitter

log = logging.getLogger(__name__)

_SILENCE = 3.0  # s without a data frame, after which the connection counts as lost
_BACK_OFF = (0.1, 10.0)  # s: the first and the longest wait between attempts
_ASK_AGAIN = 1.0  # s between requests for a configuration that does not come


@dataclass(frozen=True)
class Batch:
    """The data frames that arrived together. `fresh` marks the first of a connection."""

    configuration: Configuration
    frames: list[Frame]
    fresh: bool


def receive(address: Address, id_code: int, patience: float | None) -> Iterator[Batch]:
    """Batches as they come, over as many connections as it takes.

    It ends once `patience` seconds have passed with no data; with None, never.
    """
    wait, last = _BACK_OFF[0], time.monotonic()
    while True:
        try:
            for batch in _connection(address, id_code):
                yield batch
                wait, last = _BACK_OFF[0], time.monotonic()
        except OSError as error:
            reason = error.strerror or error
            log.warning(
                "%s:%d: %s; trying again in %.1f s", address.host, address.port, reason, wait
            )
        if patience is not None and time.monotonic() - last > patience:
            return
        time.sleep(min(wait, patience or wait))
        wait = min(2 * wait, _BACK_OFF[1])


def _connection(address: Address, id_code: int) -> Iterator[Batch]:
    link, place = address.open()

    def send(command: Command) -> None:
        link.sendall(bytes(Frame(Kind.COMMAND, id_code, int(time.time()), 0, command.to_bytes(2))))

    with link:
        link.settimeout(_SILENCE)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        link.connect(place)
        send(Command.SEND_CFG2)
        splitter, configuration, fresh, flagged = Splitter(), None, True, False
        asked = heard = time.monotonic()
        while data := link.recv(1 << 16):
            frames: list[Frame] = []
            for frame in splitter.feed(data):
                if frame.kind == Kind.CFG2:
                    if configuration and frames:
                        yield Batch(configuration, frames, fresh)
                        frames, fresh = [], False
                    configuration = _configuration(frame)
                    send(Command.START)
                elif frame.kind == Kind.DATA:
                    fits = configuration and len(frame.body) == configuration.layout.itemsize
                    # The flag rises up to a minute before a change, and falls once it is made.
                    flag = bool(fits) and _announces_change(configuration, frame)
                    if flag != flagged or (not fits and time.monotonic() - asked > _ASK_AGAIN):
                        send(Command.SEND_CFG2)
                        asked, flagged = time.monotonic(), flag
                    frames += [frame] * bool(fits)
            if configuration and frames:
                yield Batch(configuration, frames, fresh)
                fresh, heard = False, time.monotonic()
            elif time.monotonic() - heard > _SILENCE:
                raise TimeoutError("no usable data; check stream.id_code")
    raise ConnectionError("the connection was closed")


def _configuration(frame: Frame) -> Configuration:
    try:
        return Configuration.parse(frame.body)
    except ValueError:
        raise ConnectionError("its configuration frame is malformed") from None


def _announces_change(configuration: Configuration | None, frame: Frame) -> bool:
    fields = configuration.layout.fields if configuration else None
    offsets = [place[1] for name, place in (fields or {}).items() if name.endswith(".STAT")]
    return any(int.from_bytes(frame.body[k : k + 2]) & CONFIGURATION_CHANGE for k in offsets)
