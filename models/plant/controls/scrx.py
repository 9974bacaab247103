"""SEXS, the simplified exciter, and SCRX: the same on a bridge, which may be fed from the bus."""

from dataclasses import replace
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lead_lag, limited_lag
from .diagram import Diagram, regulating, voltage_error
from .parameters import Parameter, gain, limits, seconds, switch

_SENSED, _LEAD_LAG, _BRIDGE = range(3)


@equation
def _supply(c: Record, s: Record) -> float:
    return 1.0 if c.cswitch else s.v


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    reduced, dx[_LEAD_LAG] = lead_lag(
        x[_LEAD_LAG], voltage_error(c, x, dx, s), c.ta_tb * c.tb, c.tb
    )
    bridge, dx[_BRIDGE] = limited_lag(x[_BRIDGE], c.k * reduced, c.te, c.emin, c.emax)
    if s.ifd < 0 and c.rc_rfd > 0:  # A negative field current goes through the crowbar.
        return -c.rc_rfd * s.ifd
    return bridge * _supply(c, s)


def _start(c: Any, s: Any, vf: float) -> list[float]:
    bridge = vf / _supply(c, s)
    return [regulating(c, s, bridge / c.k), bridge / c.k, bridge]


_DESCRIBED = {
    "ta_tb": Parameter("transient gain as a share of the steady one", 0.05, 1),
    "tb": seconds("regulator's lag", 1, 30),
    "k": gain("regulator's gain", 10, 1000),
    "te": seconds("exciter's lag", 0.001, 1),
    **limits("emax", "emin", "the field voltage", 99),
    "cswitch": switch("0 if the bridge is fed from the terminal"),
    "rc_rfd": switch("crowbar's resistance over the field's"),
}
_SIMPLE = "ta_tb tb k te emin emax"
SEXS = Diagram("exciter", _SIMPLE, _rates, _start, _DESCRIBED, "k", variant={"cswitch": 1})
SCRX = replace(SEXS, parameters=f"{_SIMPLE} cswitch rc_rfd", variant={})
