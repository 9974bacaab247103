"""ESST1A, the bus-fed static exciter of IEEE 421.5, and EXST1, its forerunner of 1981."""

from dataclasses import replace
from math import inf
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag_in_loop, lead_lag, limited, limited_lag, washout
from .diagram import Diagram, regulating, voltage_error
from .parameters import OF_AN_EXCITER, lead_and_lag, limit, switch

_SENSED, _FIRST_LEAD, _SECOND_LEAD, _AMPLIFIER, _FEEDBACK = range(5)


@equation
def _field_limiter(c: Record, s: Record) -> float:
    return max(c.klr * (s.ifd - c.ilr), 0.0)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    late = s.stabilising if c.vos == 2 else 0.0  # which then enters after the amplifier
    added = late - _field_limiter(c, s)
    feedback, dx[_FEEDBACK] = washout(x[_FEEDBACK], x[_AMPLIFIER] + added, c.kf, c.tf)
    error = limited(voltage_error(c, x, dx, s) - late - feedback, c.vimin, c.vimax)
    reduced, dx[_FIRST_LEAD] = lead_lag(x[_FIRST_LEAD], error, c.tc, c.tb)
    raised, dx[_SECOND_LEAD] = lead_lag(x[_SECOND_LEAD], reduced, c.tc1, c.tb1)
    amplified, dx[_AMPLIFIER] = limited_lag(x[_AMPLIFIER], c.ka * raised, c.ta, c.vamin, c.vamax)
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
    OF_AN_EXCITER
    | lead_and_lag("tc1", "tb1", "second stage", 30)
    | {
        "vos": switch("2 if the stabiliser enters after the amplifier"),
        "kc": limit("commutation drop of the ceiling", 0.001, 1),
        "klr": limit("field current limiter's gain", 0.1, 50),
        "ilr": limit("field current at which that limiter starts", 1, 99),
    },
    positive="ka",
)
EXST1 = replace(
    ESST1A,
    parameters="tr vimax vimin tc tb ka ta vrmax vrmin kc kf tf",
    variant={"vamax": inf, "vamin": -inf, "loaded_floor": 1},
)
