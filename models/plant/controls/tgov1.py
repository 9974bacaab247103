"""TGOV1: a droop, a valve, and a steam turbine whose first stage comes before the reheater."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lead_lag, limited_lag
from .diagram import Diagram
from .parameters import Parameter, gain, limits, seconds

_VALVE, _REHEATER = range(2)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    valve, dx[_VALVE] = limited_lag(
        x[_VALVE], c.reference + s.order - s.slip / c.r, c.t1, c.vmin, c.vmax
    )
    power, dx[_REHEATER] = lead_lag(x[_REHEATER], valve, c.t2, c.t3)
    return power - c.dt * s.slip


def _start(c: Any, s: Any, pm: float) -> list[float]:
    c.reference = pm
    return [pm, pm]


_DESCRIBED = {
    "r": gain("droop", 0.02, 0.1),
    "t1": seconds("valve's lag", 0.02, 1),
    **limits("vmax", "vmin", "the valve", 99),
    "t2": seconds("t3 times the share of the power before the reheater", 0.1, 10),
    "t3": seconds("reheater's lag", 0.1, 15),
    "dt": Parameter("turbine's damping", 0.01, 1),
}
TGOV1 = Diagram("governor", "r t1 vmax vmin t2 t3 dt", _rates, _start, _DESCRIBED, "r")
