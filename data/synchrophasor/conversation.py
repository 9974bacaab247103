"""One device's frames, in order: which configuration holds, and how its clock runs."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from ..files import limits
from .configuration import Configuration
from .frames import Frame, Kind

CONFIGURATIONS = (Kind.CFG1, Kind.CFG3, Kind.CFG2)  # from the least preferred to the most
_LAST_FRAGMENT = 0xFFFF
_PENDING, _OCCURRED, _DELETED = 0x10 << 24, 0x20 << 24, 0x40 << 24  # a leap second, in FRACSEC


@dataclass
class Conversation:
    """What one stream has said so far."""

    configuration: Configuration | None = None
    _kind: Kind = Kind.CFG1
    _fragments: bytearray = field(default_factory=bytearray)
    _next_fragment: int = 1

    def configure(self, frame: Frame) -> bool:
        """Take in a configuration frame, and say whether it completed a sound one.

        CFG-1 lists what a device could send, so it counts only until another comes. Of a CFG-2 and
        a CFG-3 for the same data, CFG-2 names the columns.
        """
        body = self._reassembled(frame.body) if frame.kind == Kind.CFG3 else frame.body
        with suppress(ValueError):
            new, old = Configuration.parse(body, frame.kind == Kind.CFG3), self.configuration
            preferred = CONFIGURATIONS.index(frame.kind) >= CONFIGURATIONS.index(self._kind)
            changed = old and frame.kind == Kind.CFG3 and old.layout.itemsize != new.layout.itemsize
            if preferred or changed:
                self.configuration, self._kind = old if new == old else new, frame.kind
            return True
        return False

    def _reassembled(self, body: bytes) -> bytes:
        """A CFG-3 frame's whole body, or nothing until its last fragment has come."""
        index = int.from_bytes(body[:2])
        if index == 0:
            return body[2:]
        if index not in (self._next_fragment, _LAST_FRAGMENT):  # One was lost.
            self._fragments, self._next_fragment = bytearray(), 1
        if index in (self._next_fragment, _LAST_FRAGMENT):
            self._fragments += body[2:]
            self._next_fragment += 1
            limits.CONFIGURATION_BYTES.check(len(self._fragments), "the stream")
        if index != _LAST_FRAGMENT:
            return b""
        whole, self._fragments, self._next_fragment = bytes(self._fragments), bytearray(), 1
        return whole


@dataclass
class SteadyClock:
    """UTC repeats or skips a second at a leap. This keeps a stream's seconds evenly spaced."""

    _offset: int = 0
    _leapt: bool = False  # since the flags rose
    _last: tuple[float, int] | None = None  # the time and the flags

    def restamped(self, frame: Frame, configuration: Configuration) -> Frame:
        time, flags = configuration.time_of(frame), frame.fraction & (_PENDING | _OCCURRED)
        before, earlier_flags = self._last or (time, flags)
        if (flags or earlier_flags) and self._last and not self._leapt:
            jump = time - before - 1 / configuration.frame_rate
            # In a gap only the flag shows the leap, and a frame that is merely late is not one.
            newly = flags & ~earlier_flags & _OCCURRED
            if frame.fraction & _DELETED:
                self._leapt = bool(newly and jump > 0.5)
                self._offset -= self._leapt
            else:
                self._leapt = -1.25 < jump < -0.75 or bool(newly and abs(jump) > 0.01)
                self._offset += self._leapt
        self._leapt, self._last = self._leapt and bool(flags), (time, flags)
        return replace(frame, second=frame.second + self._offset) if self._offset else frame
