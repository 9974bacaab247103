"""What acts on a control in one event and is in no record: its set-point's moves, and a limiter.

These have the event's own unknowns z for that part, each with a standard normal prior. The first
is the set-point at the start.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import toeplitz

from ....filters.gaussian import Array
from ...plant.unit import Part
from ..inference.alternatives import Alternatives
from .events import OPENING, ROW, Stretch

_LEAST_OFFSET = 1e-4  # pu, by which the set-point may differ from that which holds the start
_MOVE = 0.05  # pu: a move's deviation
_TYPICAL_GAIN = 20.0  # of a regulator, in the seconds after a step
_RAMPS = (0.0, 0.5, 1.0, 2.0, 4.0)  # s that a move may take
_MOST_MOVES = 4
_ODDS_OF_A_MOVE = 0.1
_ODDS_OF_A_LIMITER = 0.02
_LEVELS = np.linspace(0.05, 0.95, 10)  # of the output's reach, at which a limiter may hold it


@dataclass(frozen=True)
class Move:
    """In s from the event's start."""

    start: float
    span: float

    def shapes(self, event: Stretch) -> Array:
        """Of the move, and of the small shifts of it in time that the rows cannot resolve."""
        since = event.time - event.time[0] - self.start - np.array([[0], [-ROW], [ROW]])
        now, *others = (since / max(self.span, event.period) + 0.5 * (not self.span)).clip(0, 1)
        return np.array([now, *(others - now)])


@dataclass(frozen=True)
class Limiter:
    """It keeps the output's change within `level`, upwards if `way` is 1 and else downwards."""

    way: int
    level: float
    deviation: float

    def held(self, change: Array, z: Array | float) -> Array:
        return self.way * np.minimum(self.way * change, self.level + self.deviation * z)


@dataclass(frozen=True)
class Unrecorded:
    part: Part
    event: Stretch
    z: Array
    move_size: float
    moves: tuple[Move, ...] = ()
    limiter: Limiter | None = None

    @classmethod
    def nothing(cls, part: Part, event: Stretch, has_record: bool = True) -> Self:
        """With no record, a move is one of the output itself."""
        gain = _TYPICAL_GAIN if part == "exciter" and not has_record else 1.0
        return cls(part, event, np.zeros(1), gain * _MOVE)

    @property
    def shapes(self) -> Array:
        """What each of z, but for a limiter's, adds to the set-point in each frame."""
        held = self.event.values[: self.event.frames(OPENING), 0 if self.part == "exciter" else 2]
        offset = np.full(len(self.event.time), _LEAST_OFFSET + 2 * held.std())
        return np.vstack(
            [offset, *(self.move_size * move.shapes(self.event) for move in self.moves)]
        )

    def setpoint_change(self, z: Array) -> Array:
        recorded, shapes = self.event.setpoint_change(self.part), self.shapes
        return z[..., : len(shapes)] @ shapes + (0.0 if recorded is None else recorded)

    def limited(self, change: Array, z: Array) -> Array:
        return self.limiter.held(change, z[..., -1:]) if self.limiter else change

    def with_(self, found: Move | Limiter) -> Self:
        if isinstance(found, Limiter):
            return replace(self, limiter=found, z=np.r_[self.z, 0.0])
        z = np.insert(self.z, [len(self.shapes)] * len(found.shapes(self.event)), 0.0)
        return replace(self, moves=(*self.moves, found), z=z)

    def possible_moves(self, response: Array, calm: Array) -> Alternatives:
        """From each calm row on. `response` is the residual's to a unit step, in rows."""
        row = self.event.frames(ROW) * self.event.period
        sums = np.cumsum(toeplitz(self.move_size * response, np.zeros(len(response))), axis=1)
        is_open = self.event.setpoint_change(self.part) is None and len(self.moves) < _MOST_MOVES
        starts = np.flatnonzero(is_open & (np.convolve(~calm, np.ones(3), "same") == 0))[1:]
        moves, columns = [], []
        for rows in (round(span / row) for span in _RAMPS):
            first = starts[starts < len(calm) - 1 - rows]
            moves += [Move(k * row, rows * row) for k in first.tolist()]
            columns.append((sums[:, first + rows] - sums[:, first - 1]) / (rows + 1))
        odds = np.full(len(moves), _ODDS_OF_A_MOVE / max(len(moves), 1))
        sizes = np.hstack(columns)
        delays = -np.diff(sizes, axis=0, prepend=0)
        return Alternatives(moves, 0 * sizes, np.array([sizes, delays]), odds)

    def possible_limiters(self, change: Array) -> tuple[list[Limiter], Array]:
        """For an output that changes so, with their odds."""
        reaches = {way: float(np.max(way * change)) for way in (1, -1) if not self.limiter}
        found = [
            Limiter(way, level * reach, reach / len(_LEVELS))
            for way, reach in reaches.items()
            for level in (_LEVELS if reach > 0 else ())
        ]
        return found, np.full(len(found), _ODDS_OF_A_LIMITER / (2 * len(_LEVELS)))
