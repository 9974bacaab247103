"""IEEEST: a stabiliser of one input, with a notch filter, two lead-lags and a washout."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, lead_lag, limited, second_order
from .diagram import Diagram, Unusable
from .stabiliser_inputs import at_rest, transducer


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    signal, dx[0] = transducer(x[0], s, c.code)
    smoothed = second_order(x[1:], dx[1:], signal - c.reference, c.a1, c.a2)[0]
    y, slope, bend = second_order(x[3:], dx[3:], smoothed, c.a3, c.a4)
    first, dx[5] = lead_lag(x[5], y + c.a5 * slope + c.a6 * bend, c.t1, c.t2)
    second, dx[6] = lead_lag(x[6], first, c.t3, c.t4)
    lagged, dx[7] = lag(x[7], c.ks * second, c.t6)
    washed = c.t5 * dx[7] if c.t5 else lagged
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
    gains="ks",
    limits="lsmax lsmin",
    units="a1 s a2 s² a3 s a4 s² a5 s a6 s²",
    switches="code bus vcu vcl",
)
