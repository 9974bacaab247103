"""One device's frames, in order: which configuration holds, and how its clock runs."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from ..files import limits
from .configuration import Configuration
from .frames import Frame, Kind

CONFIGURATIONS = (Kind.CFG1, Kind.CFG3, Kind.CFG2)
_LAST_FRAGMENT = 0xFFFF
_PENDING, _OCCURRED, _DELETED = 0x10 << 24, 0x20 << 24, 0x40 << 24  # a leap second, in FRACSEC


@dataclass
class Conversation:
    """What one stream has said so far."""

    configuration: Configuration | None = None
    _cfg2: Configuration | None = None
    _cfg3: Configuration | None = None
    _fragments: bytearray = field(default_factory=bytearray)
    _next_fragment: int = 1

    def configure(self, frame: Frame) -> bool:
        """Take in a configuration frame, and say whether it completed a sound one.

        CFG-1 lists what a device could send, so it counts only until another comes. Of a CFG-2 and
        a CFG-3 for the same data, CFG-2 names the columns and CFG-3 scales them.
        """
        body = self._reassembled(frame.body) if frame.kind == Kind.CFG3 else frame.body
        with suppress(ValueError):
            new = Configuration.parse(body, frame.kind == Kind.CFG3)
            self._remember(new, frame.kind)
            best = self._cfg2.scaled_as(self._cfg3) if self._cfg2 else self._cfg3 or new
            if best != self.configuration:
                self.configuration = best
            return True
        return False

    def _remember(self, new: Configuration, kind: Kind) -> None:
        """Keep the latest of each kind, and forget the other kind's if the device has changed."""
        if kind == Kind.CFG2:
            if self._cfg3 and self._cfg2 not in (None, new) and self._cfg3.changes != new.changes:
                self._cfg3 = None
            self._cfg2 = new
        elif kind == Kind.CFG3:
            if self._cfg2 and self._cfg2.layout.itemsize != new.layout.itemsize:
                self._cfg2 = None
            self._cfg3 = new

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
