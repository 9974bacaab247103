"""ESST1A, the bus-fed static exciter of IEEE 421.5, and EXST1, its forerunner of 1981."""

from dataclasses import replace
from math import inf
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag_in_loop, lead_lag, limited, limited_lag, washout
from .diagram import Diagram, regulating, voltage_error


@equation
def _field_limiter(c: Record, s: Record) -> float:
    return max(c.klr * (s.ifd - c.ilr), 0.0)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    late = s.stabilising if c.vos == 2 else 0.0  # which then enters after the amplifier
    added = late - _field_limiter(c, s)
    feedback, dx[4] = washout(x[4], x[3] + added, c.kf, c.tf)
    error = limited(voltage_error(c, x, dx, s) - late - feedback, c.vimin, c.vimax)
    reduced, dx[1] = lead_lag(x[1], error, c.tc, c.tb)
    raised, dx[2] = lead_lag(x[2], reduced, c.tc1, c.tb1)
    amplified, dx[3] = limited_lag(x[3], c.ka * raised, c.ta, c.vamin, c.vamax)
    floor = s.v * c.vrmin - c.loaded_floor * c.kc * s.ifd
    return limited(amplified + added, floor, s.v * c.vrmax - c.kc * s.ifd)


def _start(c: Any, s: Any, vf: float) -> list[float]:
    leads = (c.tc / c.tb if c.tb else 1) * (c.tc1 / c.tb1 if c.tb1 else 1)
    c.ta = lag_in_loop(c.ta, c.tf and c.ka * leads * c.kf / c.tf)
    error = (vf + _field_limiter(c, s)) / c.ka
    return [regulating(c, s, error), error, error, c.ka * error, vf]


ESST1A = Diagram(
    "exciter",
    "uel vos tr vimax vimin tc tb tc1 tb1 ka ta vamax vamin vrmax vrmin kc kf tf klr ilr",
    _rates,
    _start,
    gains="ka",
    limits="vimax vimin vamax vamin vrmax vrmin kc klr ilr",
    switches="uel vos",
    positive="ka",
    units="kf s",
)
EXST1 = replace(
    ESST1A,
    parameters="tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf",
    variant={"vamax": inf, "vamin": -inf, "loaded_floor": 1},
)
