"""Controls in series, such as a stabiliser and its exciter: set at rest, and run compiled."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from ....filters.compiled import Record, equation, in_place, piece, record_type
from ....filters.gaussian import Array
from ..integrate import WORK_ROWS, runge_kutta_in_place
from .blocks import INSTANT
from .diagram import SIGNALS, Unusable
from .table import DIAGRAMS, FROM_ELSEWHERE, Control

_RATES = list(dict.fromkeys(diagram.rates for diagram in DIAGRAMS.values()))
_NAMES = " ".join(f"{d.parameters} {d.derived} {' '.join(d.variant)}" for d in DIAGRAMS.values())
# `equations` is a place among the `_RATES`, and `first` that of its first state in the chain's.
_UNSET = dict.fromkeys(["equations", "first", "reference", *_NAMES.split()], 0.0) | FROM_ELSEWHERE
CONTROL = record_type(**dict.fromkeys(_UNSET, ()))
_SIGNALS = SIGNALS.names or ()
_STEP_IN_LAGS, _FASTEST = 2.0, 2e4  # the longest step over the shortest lag; and 1/s
_AT_REST = 1e-7
_NUDGE = 1e-7
_SMALL = 1e-4  # of a swing, that meets no limit


@dataclass(frozen=True)
class Chain:
    """`CONTROL` records and their states at rest. With none, the output follows the order."""

    records: Array
    states: Array
    signals: Array  # one record of `SIGNALS`, at rest
    output: float

    @classmethod
    def at_rest(cls, controls: Sequence[Control], signals: Array, output: float) -> Self:
        """Those whose last gives this output, under these signals."""
        s = SimpleNamespace(**dict(zip(_SIGNALS, signals.item(), strict=True)))
        rows, states = [], list[float]()
        for control in controls:
            diagram = control.diagram
            c = SimpleNamespace(**{**_UNSET, **diagram.variant, **control.values})
            c.equations, c.first = _RATES.index(diagram.rates), len(states)
            try:
                if lacking := [n for n in diagram.positive.split() if not getattr(c, n) > 0]:
                    raise Unusable(f"needs {lacking[0]} above 0")
                states += diagram.start(c, s, output / c.rating)
            except Unusable as reason:
                raise Unusable(f"its {control.model} {reason}") from None
            rows.append(tuple(vars(c).values()))
        at_rest = np.array([signals], SIGNALS).reshape(1)
        at_rest["order"] = 0.0
        return cls(np.array(rows, CONTROL), np.array(states, float), at_rest, output)

    @cached_property
    def stays_at_rest(self) -> bool:
        """It does not if the operating point is beyond one of its limits."""
        output, *rates = self._evaluated(self.states[None], self.signals.copy())[0]
        return bool(np.abs([output - self.output, *rates]).max() < _AT_REST)

    @cached_property
    def fastest_rate(self) -> float:
        """In 1/s, at rest or against a limit."""
        roots = np.linalg.eigvals(self._linearised[0][1:])
        return min(max(np.abs(roots).max(initial=0.0), 1 / INSTANT), _FASTEST)

    def transfer(self, hertz: Array) -> dict[str, Array]:
        """From each signal to the output, for small swings about rest at these frequencies."""
        (system, inputs), s = self._linearised, 2j * np.pi * np.reshape(hertz, (-1, 1, 1))
        states = np.linalg.solve(s * np.eye(len(self.states)) - system[1:], inputs[1:])
        return dict(zip(_SIGNALS, (system[0] @ states + inputs[0]).T, strict=True))

    def steps_in(self, period: float) -> int:
        return math.ceil(period * self.fastest_rate / _STEP_IN_LAGS)

    def response(self, signals: Array, period: float, steps: int = 0) -> Array:
        """The output in each frame of `SIGNALS`, which are straight between frames.

        Runs that are to be compared finely take the same number of `steps` in a frame.
        """
        outputs, now = np.empty(len(signals)), self.signals.copy()
        frames, work = _flat(signals), np.zeros((1 + WORK_ROWS, len(self.states)))
        work[0] = self.states
        given = (self.records, self.output, now, _flat(now)[0], 1 / period)
        _respond(given, frames, steps or self.steps_in(period), work, outputs)
        return outputs

    def linear_response(self, signals: Array, period: float) -> Array:
        """The same, if it acted throughout as it does on small swings about rest."""
        small = _flat(self.signals) + _SMALL * (_flat(signals) - _flat(self.signals))
        return self.output + self._small_change(small.view(SIGNALS)[:, 0], period) / _SMALL

    def step_response(self, signal: str, frames: int, period: float) -> Array:
        """The output's change for each pu of a small step in a signal, after the first frame."""
        signals = np.repeat(self.signals, frames)
        signals[signal][1:] += _NUDGE
        return self._small_change(signals, period) / _NUDGE

    def _small_change(self, signals: Array, period: float) -> Array:
        """One that starts just beyond a limit moves by itself, which is no response."""
        chain, resting = self._without_deadband, np.repeat(self.signals, len(signals))
        alone = self.output if self.stays_at_rest else chain.response(resting, period)
        return chain.response(signals, period) - alone

    @property
    def _without_deadband(self) -> Self:
        """Any swing that matters is beyond one, as a nudge is not."""
        records = self.records.copy()
        records["db"] = records["db2"] = 0.0
        return replace(self, records=records)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """The derivatives of the output and of each rate, by the states and by the signals."""
        count, resting = len(self.states), np.r_[self.states, _flat(self.signals)[0]]
        points = resting + _NUDGE * np.eye(len(resting) + 1)[:, 1:]
        values = self._without_deadband._evaluated(
            points[:, :count].copy(), points[:, count:].copy().view(SIGNALS)[:, 0]
        )
        slopes = np.nan_to_num(values[1:] - values[0]).T / _NUDGE
        return slopes[:, :count], slopes[:, count:]

    def _evaluated(self, states: Array, signals: Array) -> Array:
        """The output and the rates, at each row."""
        outputs, rates = np.empty(len(states)), np.zeros_like(states)
        _evaluate(self.records, self.output, states, rates, signals, outputs)
        return np.c_[outputs, rates]


def signals_of(given: Mapping[str, Any]) -> Array:
    """`SIGNALS` from arrays or numbers by name. The others are 0."""
    signals = np.zeros(np.broadcast(*given.values()).shape, SIGNALS)
    for name, values in given.items():
        signals[name] = values
    return signals


def _flat(signals: Array) -> Array:
    return signals.view(float).reshape(len(signals), -1)


def _one_of(functions: Sequence[Callable[..., float]], first: int = 0) -> Callable[..., float]:
    """The control's own among them, by bisection, which compiles faster than a row of branches."""
    if len(functions) == 1:
        return functions[0]
    middle = first + (half := len(functions) // 2)
    low, high = _one_of(functions[:half], first), _one_of(functions[half:], middle)
    return equation(
        lambda c, x, dx, s: low(c, x, dx, s) if c.equations < middle else high(c, x, dx, s)
    )


_own_rates = _one_of(_RATES)


@piece
def chain_rates(records: Array, resting: float, x: Array, dx: Array, s: Record) -> float:
    """The output of `CONTROL` records in series. Their states' rates go into dx."""
    output, order, s.stabilising = resting + s.order, s.order, 0.0
    for c in records:
        s.order, first = order / c.rating, int(c.first)
        s.stabilising = output = c.rating * _own_rates(c, x[first:], dx[first:], s)
    s.order = order
    return output


@in_place
def _evaluate(
    records: Array, resting: float, states: Array, rates: Array, signals: Array, outputs: Array
) -> None:
    for k in range(len(states)):
        outputs[k] = chain_rates(records, resting, states[k], rates[k], signals[k])


@equation
def _driven(x: Array, dx: Array, time: float, given: tuple[Any, ...]) -> float:
    (records, resting, signals, flat, frame_rate), before, after = given
    for k in range(len(flat)):
        flat[k] = before[k] + time * frame_rate * (after[k] - before[k])
    return chain_rates(records, resting, x, dx, signals[0])


@in_place
def _respond(chain: tuple[Any, ...], frames: Array, steps: int, work: Array, out: Array) -> None:
    h = 1 / (chain[-1] * steps)
    for k in range(len(frames)):
        given = (chain, frames[k], frames[min(k + 1, len(frames) - 1)])
        for step in range(steps):
            output = runge_kutta_in_place(_driven, work, step * h, h, given)
            out[k] = out[k] if step else output
