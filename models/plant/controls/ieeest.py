"""IEEEST: a stabiliser of one input, with a notch filter, two lead-lags and a washout."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, lead_lag, limited, second_order
from .diagram import Diagram, Unusable
from .parameters import Parameter, gain, lead_and_lag, seconds
from .stabiliser_inputs import OF_A_STABILISER, at_rest, transducer

_TRANSDUCER, _FILTER, _FILTER_RATE, _NOTCH = range(4)
_NOTCH_RATE, _FIRST_LEAD, _SECOND_LEAD, _WASHOUT = range(4, 8)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    signal, dx[_TRANSDUCER] = transducer(x[_TRANSDUCER], s, c.code)
    smoothed = second_order(x[_FILTER:], dx[_FILTER:], signal - c.reference, c.a1, c.a2)[0]
    y, slope, bend = second_order(x[_NOTCH:], dx[_NOTCH:], smoothed, c.a3, c.a4)
    first, dx[_FIRST_LEAD] = lead_lag(x[_FIRST_LEAD], y + c.a5 * slope + c.a6 * bend, c.t1, c.t2)
    second, dx[_SECOND_LEAD] = lead_lag(x[_SECOND_LEAD], first, c.t3, c.t4)
    lagged, dx[_WASHOUT] = lag(x[_WASHOUT], c.ks * second, c.t6)
    washed = c.t5 * dx[_WASHOUT] if c.t5 else lagged
    is_cut_out = (c.vcu != 0 and s.v > c.vcu) or s.v < c.vcl
    return 0.0 if is_cut_out else limited(washed, c.lsmin, c.lsmax)


def _start(c: Any, s: Any, _: float) -> list[float]:
    """The numerator goes with the second filter, which must therefore have the higher order."""
    if not (c.a2 or c.a4):
        c.a1, c.a3, c.a4 = 0.0, c.a1 + c.a3, c.a1 * c.a3
    elif not c.a4:
        c.a1, c.a2, c.a3, c.a4 = c.a3, c.a4, c.a1, c.a2
    if (c.a6 and not c.a4) or (c.a5 and not (c.a3 or c.a4)) or (c.t5 and not c.t6):
        raise Unusable("has a block with more zeros than poles")
    state, c.reference = at_rest(s, c.code, c.bus)
    return [state, *[0.0] * 7]


IEEEST = Diagram(
    "stabiliser",
    "code bus a1 a2 a3 a4 a5 a6 t1 t2 t3 t4 t5 t6 ks lsmax lsmin vcu vcl",
    _rates,
    _start,
    OF_A_STABILISER
    | {f"a{k}": seconds("notch filter's coefficient of s", 0.001, 1) for k in (1, 3, 5)}
    | {f"a{k}": Parameter("notch filter's coefficient of s²", 1e-5, 1, "s²") for k in (2, 4, 6)}
    | lead_and_lag("t1", "t2", "first stage", 10)
    | lead_and_lag("t3", "t4", "second stage", 10)
    | {
        "t5": seconds("washout's numerator", 0.5, 30),
        "t6": seconds("washout's time constant", 0.5, 30),
        "ks": gain("stabiliser's gain", -100, 100),
    },
)
