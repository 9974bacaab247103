"""IEEEG1: a servo, and a steam turbine of four stages. The even k drive a second shaft."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import integrator, lag, lead_lag, limited
from .diagram import Diagram, Unusable


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    speed, dx[0] = lead_lag(x[0], c.k * s.slip, c.t2, c.t1)
    demand = (c.reference + s.order) / (c.k1 + c.k3 + c.k5 + c.k7) - speed
    valve, dx[1] = integrator(x[1], limited((demand - x[1]) / c.t3, c.uc, c.uo), c.pmin, c.pmax)
    chest, dx[2] = lag(x[2], valve, c.t4)
    reheater, dx[3] = lag(x[3], chest, c.t5)
    crossover, dx[4] = lag(x[4], reheater, c.t6)
    last, dx[5] = lag(x[5], crossover, c.t7)
    return c.k1 * chest + c.k3 * reheater + c.k5 * crossover + c.k7 * last


def _start(c: Any, s: Any, pm: float) -> list[float]:
    if (share := c.k1 + c.k3 + c.k5 + c.k7) <= 0:
        raise Unusable("gives its own shaft no power")
    c.reference = pm
    return [0.0, *[pm / share] * 5]


IEEEG1 = Diagram(
    "governor",
    "bus2 id2 k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8",
    _rates,
    _start,
    gains="k",
    limits="uo uc pmax pmin",
    switches="bus2 id2 k1 k2 k3 k4 k5 k6 k7 k8",  # The shares must keep their sum.
    units="uo pu/s uc pu/s",
    positive="t3",
)
