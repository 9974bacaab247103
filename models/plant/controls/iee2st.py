"""IEE2ST and ST2CUT: two inputs, a washout and three lead-lags. They differ in their cut-out."""

from dataclasses import replace
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, lead_lag, limited
from .diagram import Diagram, Unusable
from .parameters import gain, lead_and_lag, seconds
from .stabiliser_inputs import OF_A_STABILISER, at_rest, transducer

_FIRST_INPUT, _SECOND_INPUT, _FIRST_LAG, _SECOND_LAG = range(4)
_WASHOUT, _FIRST_LEAD, _SECOND_LEAD, _THIRD_LEAD = range(4, 8)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    one, dx[_FIRST_INPUT] = transducer(x[_FIRST_INPUT], s, c.code1)
    one, dx[_FIRST_LAG] = lag(x[_FIRST_LAG], c.k1 * (one - c.reference), c.t1)
    other, dx[_SECOND_INPUT] = transducer(x[_SECOND_INPUT], s, c.code2)
    other, dx[_SECOND_LAG] = lag(x[_SECOND_LAG], c.k2 * (other - c.second_reference), c.t2)
    lagged, dx[_WASHOUT] = lag(x[_WASHOUT], one + other, c.t4)
    washed = c.t3 * dx[_WASHOUT] if c.t3 else lagged
    first, dx[_FIRST_LEAD] = lead_lag(x[_FIRST_LEAD], washed, c.t5, c.t6)
    second, dx[_SECOND_LEAD] = lead_lag(x[_SECOND_LEAD], first, c.t7, c.t8)
    third, dx[_THIRD_LEAD] = lead_lag(x[_THIRD_LEAD], second, c.t9, c.t10)
    is_cut_out = (c.vcu != 0 and s.v > c.vcu) or s.v < c.vcl
    return 0.0 if is_cut_out else limited(third, c.lsmin, c.lsmax)


def _start(c: Any, s: Any, _: float) -> list[float]:
    if c.t3 and not c.t4:
        raise Unusable("has a block with more zeros than poles")
    if c.about_rest:
        c.vcu, c.vcl = c.vcu and s.v + c.vcu, c.vcl and s.v + c.vcl
    one, c.reference = at_rest(s, c.code1, c.bus1)
    other, c.second_reference = at_rest(s, c.code2, c.bus2)
    return [one, other, *[0.0] * (_THIRD_LEAD - _SECOND_INPUT)]


IEE2ST = Diagram(
    "stabiliser",
    "code1 bus1 code2 bus2 k1 k2 t1 t2 t3 t4 t5 t6 t7 t8 t9 t10 lsmax lsmin vcu vcl",
    _rates,
    _start,
    OF_A_STABILISER
    | lead_and_lag("t5", "t6", "first stage", 10)
    | lead_and_lag("t7", "t8", "second stage", 10)
    | lead_and_lag("t9", "t10", "third stage", 10)
    | {
        "k1": gain("first input's gain", -100, 100),
        "k2": gain("second input's gain", -100, 100),
        "t1": seconds("first input's lag", 0.001, 10),
        "t2": seconds("second input's lag", 0.001, 10),
        "t3": seconds("washout's numerator", 0.5, 30),
        "t4": seconds("washout's time constant", 0.5, 30),
    },
    derived="second_reference",
)
ST2CUT = replace(IEE2ST, variant={"about_rest": 1})
