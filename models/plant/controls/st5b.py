"""ST5B: a bus-fed static exciter with two lead-lags. Its limiters' own lead-lags are not used."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import limited_lag, limited_lead_lag
from .diagram import Diagram, regulating, voltage_error
from .parameters import OF_AN_EXCITER, gain, lead_and_lag, seconds, switch

_SENSED, _FIRST_LEAD, _SECOND_LEAD, _BRIDGE = range(4)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    error = c.kr * voltage_error(c, x, dx, s)
    first, dx[_FIRST_LEAD] = limited_lead_lag(x[_FIRST_LEAD], error, c.tc1, c.tb1, c.vrmin, c.vrmax)
    second, dx[_SECOND_LEAD] = limited_lead_lag(
        x[_SECOND_LEAD], first, c.tc2, c.tb2, c.vrmin, c.vrmax
    )
    low, high = s.v * c.vrmin, s.v * c.vrmax
    vf, dx[_BRIDGE] = limited_lag(x[_BRIDGE], second - c.kc * s.ifd, c.t1, low, high)
    return vf


def _start(c: Any, s: Any, vf: float) -> list[float]:
    regulator = vf + c.kc * s.ifd
    return [regulating(c, s, regulator / c.kr), regulator, regulator, vf]


_OF_THE_LIMITERS = "tuc1 tub1 tuc2 tub2 toc1 tob1 toc2 tob2"
ST5B = Diagram(
    "exciter",
    f"tr tc1 tb1 tc2 tb2 kr vrmax vrmin t1 kc {_OF_THE_LIMITERS}",
    _rates,
    _start,
    OF_AN_EXCITER
    | lead_and_lag("tc1", "tb1", "first stage", 100)
    | lead_and_lag("tc2", "tb2", "second stage", 2)
    | {"kr": gain("regulator's gain", 50, 1500), "t1": seconds("bridge's lag", 0.001, 0.1)}
    | dict.fromkeys(_OF_THE_LIMITERS.split(), switch("a limiter's lead or lag")),
    positive="kr",
)
