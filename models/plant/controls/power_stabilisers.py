"""STAB2A and STAB3: stabilisers whose only input is the electrical power."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, limited, washout
from .diagram import Diagram
from .parameters import Parameter, gain, limit, seconds

_WASHOUTS = 3  # STAB2A's first states
_SLOW_PATH, _FIRST_FILTER, _SECOND_FILTER = range(_WASHOUTS, _WASHOUTS + 3)
_TRANSDUCER, _FILTER, _WASHOUT = range(3)  # STAB3's


@equation
def _stab2a_rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    washed = c.reference - s.p
    for k in range(_WASHOUTS):
        washed, dx[k] = washout(x[k], washed, c.k2 * c.t2, c.t2)
    slow, dx[_SLOW_PATH] = lag(x[_SLOW_PATH], c.k3 * washed, c.t3)
    first, dx[_FIRST_FILTER] = lag(x[_FIRST_FILTER], c.k5 * (slow + c.k4 * washed), c.t5)
    second, dx[_SECOND_FILTER] = lag(x[_SECOND_FILTER], c.k5 * first, c.t5)
    return limited(second, -c.hlim, c.hlim)


@equation
def _stab3_rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    sensed, dx[_TRANSDUCER] = lag(x[_TRANSDUCER], c.reference - s.p, c.tt)
    filtered, dx[_FILTER] = lag(x[_FILTER], sensed, c.tx1)
    washed, dx[_WASHOUT] = washout(x[_WASHOUT], filtered, c.kx, c.tx2)
    return limited(washed, -c.vlim, c.vlim)


def _start(c: Any, s: Any, _: float) -> list[float]:
    c.reference = s.p
    return [0.0] * (_SECOND_FILTER + 1)


STAB2A = Diagram(
    "stabiliser",
    "k2 t2 k3 t3 k4 k5 t5 hlim",
    _stab2a_rates,
    _start,
    {
        "k2": Parameter("each washout's gain", 0.1, 2),
        "t2": seconds("each washout's time constant", 0.1, 10),
        "k3": gain("gain of the lagged path", 0.01, 10),
        "t3": seconds("that path's lag", 0.01, 10),
        "k4": gain("gain of the direct path", 0.01, 10),
        "k5": Parameter("each filter's gain", 0.1, 2),
        "t5": seconds("each filter's lag", 0.001, 1),
        "hlim": limit("limit of the output", 0.01, 0.5),
    },
    positive="t2",
)
STAB3 = Diagram(
    "stabiliser",
    "tt tx1 tx2 kx vlim",
    _stab3_rates,
    _start,
    {
        "tt": seconds("power transducer's lag", 0.001, 1),
        "tx1": seconds("filter's lag", 0.001, 5),
        "tx2": seconds("washout's time constant", 0.1, 30),
        "kx": gain("washout's gain", 0.01, 50, "s"),
        "vlim": limit("limit of the output", 0.01, 0.5),
    },
    positive="tx2",
)
