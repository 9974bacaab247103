"""What acts on a control in one event and is in no record: its set-point's moves, and a limiter.

These have the event's own unknowns z for that part, each with a standard normal prior. The first
is the set-point at the start.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import toeplitz

from ....filters.gaussian import Array
from ...machine.sensors.noise_level import noise_level
from ...plant.unit import Part
from ..inference.alternatives import Alternatives
from .events import ROW, Stretch

_LEAST_OFFSET = 1e-4  # pu, by which the set-point may differ from that which holds the start
_MOVE = 0.05  # pu: a move's deviation
_TYPICAL_GAIN = 20.0  # of a regulator, in the seconds after a step
_RAMPS = (0.0, 0.5, 1.0, 2.0, 4.0)  # s that a move may take
_MOST_MOVES = 4
_APART = 0.5  # s between two moves. A closer one would only reshape the first.
_OF_A_MOVE = 3  # unknowns: its size, its delay in rows, and the stretch of its span
_SPAN_DEVIATION = 0.3  # of its logarithm
_ODDS_OF_A_MOVE = 0.1
_ODDS_OF_A_LIMITER = 0.02
_ODDS_OF_MANUAL = 1.0  # A rejection of reactive load is as often run with the regulator off.
_RIDGE = 1e-6  # of the mean curvature, in a deconvolution
_CLEAR_OF_NOISE = 4.0  # deviations
_LEVELS = np.linspace(0.05, 0.95, 10)  # of the output's reach, at which a limiter may hold it


@dataclass(frozen=True)
class Move:
    """In s from the event's start."""

    start: float
    span: float

    def at(self, event: Stretch, size: float, delay: float, stretch: float) -> Array:
        """In each frame, for its three unknowns."""
        span = self.span * np.exp(_SPAN_DEVIATION * stretch)
        since = event.time - event.time[0] - self.start - self.span / 2 - ROW * delay
        return size * (since / max(span, event.period) + 0.5).clip(0, 1)


class StepAndReturn(NamedTuple):
    """As a test engineer makes them, in either order."""

    up: Move
    down: Move


@dataclass(frozen=True)
class Limiter:
    """It keeps the output's change within `level`, upwards if `way` is 1 and downwards if -1.

    With a `way` of 0 the output does not change at all, as under manual control.
    """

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
        """What a unit of the first unknown, and of each move's size, adds to the set-point."""
        moves = zip(self.moves, self._of_the_moves(self.z), strict=True)
        moved = [each.at(self.event, self.move_size, *own[1:]) for each, own in moves]
        return np.vstack([np.full(len(self.event.time), self._offset), *moved])

    @property
    def sizes(self) -> Array:
        """Of those `shapes`."""
        return np.r_[self.z[0], self._of_the_moves(self.z)[:, 0]]

    @property
    def moments(self) -> list[float]:
        """At which the moves begin, in the recording's time."""
        delays = ROW * self._of_the_moves(self.z)[:, 1]
        return (self.event.time[0] + delays + [move.start for move in self.moves]).tolist()

    @cached_property
    def _offset(self) -> float:
        held = self.event.values[: self.event.opening, 0 if self.part == "exciter" else 2]
        return float(_LEAST_OFFSET + 2 * held.std())

    def _of_the_moves(self, z: Array) -> Array:
        return z[1 : 1 + _OF_A_MOVE * len(self.moves)].reshape(-1, _OF_A_MOVE)

    @property
    def is_manual(self) -> bool:
        return self.limiter is not None and not self.limiter.way

    def setpoint_change(self, z: Array) -> Array:
        recorded = self.event.setpoint_change(self.part)
        change = np.zeros(len(self.event.time)) if recorded is None else recorded
        for move, own in zip(self.moves, self._of_the_moves(z), strict=True):
            change = change + self.move_size * move.at(self.event, *own)
        return change + self._offset * z[0]

    def limited(self, change: Array, z: Array) -> Array:
        return self.limiter.held(change, z[..., -1:]) if self.limiter else change

    def with_(self, found: Move | StepAndReturn | Limiter, own: Array) -> Self:
        """`own` has z as it is with that, and last its first unknown."""
        if isinstance(found, Limiter):
            return replace(self, limiter=found, z=np.r_[self.z, 0.0])
        moves = [found] if isinstance(found, Move) else found
        sizes = np.outer([1, -1][: len(moves)], [own[-1], 0.0, 0.0]).ravel()
        z = np.insert(own[:-1], 1 + _OF_A_MOVE * len(self.moves), sizes)
        return replace(self, moves=(*self.moves, *moves), z=z)

    def staged_steps(self, response: Array, residual: Array) -> Alternatives:
        """The step up and the step down that this residual most suggests: each alone, and both.

        Deconvolution gives their moments within a row, without which a fast exciter's would not
        fit. One of a step and its return would explain too little to be found.
        """
        row = self.event.frames(ROW) * self.event.period
        steps = toeplitz(self.move_size * response, np.zeros(len(response)))
        normal = steps.T @ steps
        ridge = _RIDGE * normal.diagonal().mean() * np.eye(len(normal))
        sizes = np.linalg.solve(normal + ridge, steps.T @ (residual[0] - residual))
        sizes *= self._is_apart(row * np.arange(len(sizes)))
        moves, columns = [], []
        for way in (1, -1):
            first = np.argmax(np.convolve(way * sizes[1:], np.ones(2), "valid")) + 1
            shares = (way * sizes[first : first + 2]).clip(1e-12)
            shares /= shares.sum()
            moves.append(Move(float((first + shares[1]) * row), 0.0))
            columns.append(steps[:, first : first + 2] @ shares)
        each = np.c_[columns[0], columns[1], columns[0] - columns[1]]
        odds = _ODDS_OF_A_MOVE / len(sizes) ** np.array([1, 1, 2])
        delays = -np.diff(each, axis=0, prepend=0)
        return Alternatives(
            [*moves, StepAndReturn(*moves)], 0 * each, np.array([each, delays]), odds
        )

    @property
    def may_move(self) -> bool:
        return self.event.setpoint_change(self.part) is None and len(self.moves) < _MOST_MOVES

    def _is_apart(self, moments: Array) -> Array:
        return (np.abs(moments[:, None] - [move.start for move in self.moves]) > _APART).all(axis=1)

    def possible_moves(self, response: Array, calm: Array) -> Alternatives:
        """From each calm row on. `response` is the residual's to a unit step, in rows."""
        row = self.event.frames(ROW) * self.event.period
        sums = np.cumsum(toeplitz(self.move_size * response, np.zeros(len(response))), axis=1)
        calm = (np.convolve(~calm, np.ones(3), "same") == 0) & self.may_move
        starts = np.flatnonzero(calm & self._is_apart(row * np.arange(len(calm))))[1:]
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
        least = _CLEAR_OF_NOISE * float(noise_level([change]))  # Clipping noise explains nothing.
        found = [
            Limiter(way, level * reach, min(level / 2, 1 / len(_LEVELS)) * reach)
            for way, reach in reaches.items()
            for level in _LEVELS[_LEVELS * reach > least]
        ]
        odds = [_ODDS_OF_A_LIMITER / (2 * len(_LEVELS))] * len(found)
        if self.part == "exciter" and self.event.is_rejection and not self.limiter:
            return [*found, Limiter(0, 0.0, 0.0)], np.array([*odds, _ODDS_OF_MANUAL])
        return found, np.array(odds)
