"""GAST: a gas turbine, whose droop gives way to a limit on the exhaust's temperature."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, limited_lag
from .diagram import Diagram
from .parameters import Parameter, gain, limit, limits, seconds

_VALVE, _FUEL, _EXHAUST = range(3)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    demand = min(c.reference + s.order - s.slip / c.r, c.at + c.kt * (c.at - x[_EXHAUST]))
    valve, dx[_VALVE] = limited_lag(x[_VALVE], demand, c.t1, c.vmin, c.vmax)
    fuel, dx[_FUEL] = lag(x[_FUEL], valve, c.t2)
    dx[_EXHAUST] = lag(x[_EXHAUST], fuel, c.t3)[1]
    return fuel - c.dt * s.slip


def _start(c: Any, s: Any, pm: float) -> list[float]:
    c.reference = pm
    return [pm, pm, pm]


_DESCRIBED = {
    "r": gain("droop", 0.02, 0.1),
    "t1": seconds("valve's lag", 0.02, 1),
    "t2": seconds("fuel system's lag", 0.02, 1),
    "t3": seconds("lag of the exhaust's temperature", 0.5, 5),
    "at": limit("load limit at the ambient temperature", 0.5, 2),
    "kt": limit("temperature limiter's gain", 0.1, 5),
    **limits("vmax", "vmin", "the valve", 2),
    "dt": Parameter("turbine's damping", 0.01, 1),
}
GAST = Diagram("governor", "r t1 t2 t3 at kt vmax vmin dt", _rates, _start, _DESCRIBED, "r t3")
