"""SEXS, the simplified exciter, and SCRX: the same on a bridge, which may be fed from the bus."""

from dataclasses import replace
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lead_lag, limited_lag
from .diagram import Diagram, regulating, voltage_error


@equation
def _supply(c: Record, s: Record) -> float:
    return 1.0 if c.cswitch else s.v


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    reduced, dx[1] = lead_lag(x[1], voltage_error(c, x, dx, s), c.ta_tb * c.tb, c.tb)
    bridge, dx[2] = limited_lag(x[2], c.k * reduced, c.te, c.emin, c.emax)
    if s.ifd < 0 and c.rc_rfd > 0:  # A negative field current goes through the crowbar.
        return -c.rc_rfd * s.ifd
    return bridge * _supply(c, s)


def _start(c: Any, s: Any, vf: float) -> list[float]:
    bridge = vf / _supply(c, s)
    return [regulating(c, s, bridge / c.k), bridge / c.k, bridge]


SEXS = Diagram(
    "exciter",
    "ta_tb tb k te emin emax",
    _rates,
    _start,
    gains="k",
    limits="emin emax",
    positive="k",
    units="ta_tb pu",
    variant={"cswitch": 1},
)
SCRX = replace(
    SEXS, parameters=f"{SEXS.parameters} cswitch rc_rfd", switches="cswitch rc_rfd", variant={}
)
