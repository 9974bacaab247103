"""IEESGO: a governor and a turbine of three stages, for steam or, with other values, for water."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, lead_lag, limited
from .diagram import Diagram
from .parameters import Parameter, gain, lead_and_lag, limits, seconds

_SPEED, _SERVO, _CHEST, _REHEATER, _CROSSOVER = range(5)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    speed, dx[_SPEED] = lag(x[_SPEED], c.k1 * s.slip, c.t1)
    closing, dx[_SERVO] = lead_lag(x[_SERVO], speed, c.t2, c.t3)
    valve = limited(c.reference + s.order - closing, c.pmin, c.pmax)
    chest, dx[_CHEST] = lag(x[_CHEST], valve, c.t4)
    reheater, dx[_REHEATER] = lag(x[_REHEATER], c.k2 * chest, c.t5)
    crossover, dx[_CROSSOVER] = lag(x[_CROSSOVER], c.k3 * reheater, c.t6)
    return (1 - c.k2) * chest + (1 - c.k3) * reheater + crossover


def _start(c: Any, s: Any, pm: float) -> list[float]:
    c.reference = pm
    return [0.0, 0.0, pm, c.k2 * pm, c.k3 * c.k2 * pm]


_DESCRIBED = {
    "t1": seconds("controller's lag", 0.01, 100),
    **lead_and_lag("t2", "t3", "servo", 10),
    "t4": seconds("steam chest's lag", 0.01, 1),
    "t5": seconds("reheater's lag", 0.1, 50),
    "t6": seconds("crossover's lag", 0.01, 1),
    "k1": gain("gain, or 1 / droop", 5, 50),
    "k2": Parameter("share of the power behind the reheater", 0.1, 3),
    "k3": Parameter("share of that behind the crossover", -1, 1),
    **limits("pmax", "pmin", "the valve", 99),
}
IEESGO = Diagram("governor", "t1 t2 t3 t4 t5 t6 k1 k2 k3 pmax pmin", _rates, _start, _DESCRIBED)
