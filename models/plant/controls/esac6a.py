"""ESAC6A: an alternator behind a regulator that is bus-fed, with a current limiter."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lead_lag, limited, limited_lead_lag
from .diagram import Diagram, regulating, voltage_error
from .exciter_machine import CURVE, DERIVED, excitation, exciter, resting_exciter
from .parameters import OF_A_ROTATING_EXCITER, lead_and_lag, limit

_SENSED, _FIRST_LEAD, _SECOND_LEAD, _VE, _LIMITER = range(5)


@equation
def _excess(c: Record, field_current: float) -> float:
    return limited(c.kh * (field_current - c.vfelim), 0.0, c.vhmax)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    error = c.ka * voltage_error(c, x, dx, s)
    first, dx[_FIRST_LEAD] = lead_lag(x[_FIRST_LEAD], error, c.tk, c.ta)
    second, dx[_SECOND_LEAD] = limited_lead_lag(
        x[_SECOND_LEAD], first, c.tc, c.tb, c.vamin, c.vamax
    )
    excess = _excess(c, excitation(c, s, x[_VE]))
    limiter, dx[_LIMITER] = lead_lag(x[_LIMITER], excess, c.tj, c.th)
    vf, dx[_VE] = exciter(c, s, x[_VE], limited(second - limiter, s.v * c.vrmin, s.v * c.vrmax))
    return vf


def _start(c: Any, s: Any, vf: float) -> list[float]:
    ve, held = resting_exciter(c, s, vf)
    amplified = held + _excess(c, held)
    return [regulating(c, s, amplified / c.ka), amplified, amplified, ve, _excess(c, held)]


ESAC6A = Diagram(
    "exciter",
    f"tr ka ta tk tb tc vamax vamin vrmax vrmin te vfelim kh vhmax th tj kc kd ke {CURVE}",
    _rates,
    _start,
    OF_A_ROTATING_EXCITER
    | lead_and_lag("tk", "ta", "first stage", 10)
    | {
        "vfelim": limit("exciter's field current at which the limiter starts", 1, 99),
        "kh": limit("limiter's gain", 0.1, 200),
        "vhmax": limit("upper limit of the limiter", 1, 999),
        "th": limit("limiter's lag", 0.01, 2, "s"),
        "tj": limit("limiter's lead", 0.001, 2, "s"),
    },
    positive="ka te",
    derived=DERIVED,
)
