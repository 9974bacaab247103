"""The rotating exciters with a PID regulator: AC7B, AC8B and DC4B of IEEE 421.5-2005."""

from dataclasses import replace
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import limited_lag, pi, washout
from .diagram import Diagram, Unusable, regulating, voltage_error
from .exciter_machine import CURVE, DERIVED, excitation, exciter, resting_exciter
from .parameters import OF_A_ROTATING_EXCITER, Parameter, gain, limit, limits, seconds

_SENSED, _INTEGRAL, _DERIVATIVE, _AMPLIFIER, _VE, _WASHOUT = range(6)
OF_A_PID = {
    "kpr": gain("regulator's proportional gain", 0.5, 500),
    "kir": gain("regulator's integral gain", 0.1, 500, "1/s"),
    "kdr": Parameter("regulator's derivative gain", 0.01, 200, "s"),
    "tdr": seconds("derivative's lag", 0.001, 1),
}


@equation
def pid(c: Record, x: Array, dx: Array, error: float, low: float, high: float) -> float:
    """On an exciter's second and third states. Its integral stops while it is at a limit."""
    derivative, dx[_DERIVATIVE] = washout(x[_DERIVATIVE], error, c.kdr, c.tdr)
    output, dx[_INTEGRAL] = pi(x[_INTEGRAL] + derivative, error, c.kpr, c.kir, low, high)
    return output


def resting_pid(c: Any, s: Any, output: float) -> list[float]:
    """The first three states."""
    if not (c.kpr or c.kir):
        raise Unusable("has no gain from its regulator to the field")
    error = 0.0 if c.kir else output / c.kpr
    return [regulating(c, s, error), output - c.kpr * error, error]


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    supply = s.v if c.bus_fed else 1.0
    feedback, dx[_WASHOUT] = washout(x[_WASHOUT], x[_VE], c.kf, c.tf)
    demand = pid(c, x, dx, voltage_error(c, x, dx, s) - feedback, c.vpidmin, c.vpidmax)
    low, high = supply * c.vrmin, supply * c.vrmax
    drive, dx[_AMPLIFIER] = limited_lag(x[_AMPLIFIER], c.ka * supply * demand, c.ta, low, high)
    vf, dx[_VE] = exciter(c, s, x[_VE], drive)
    return vf


def _start(c: Any, s: Any, vf: float) -> list[float]:
    if min(c.ta, c.tdr, c.kc, c.kd) < 0:
        raise Unusable("has a negative lag or factor; check that it is in PSS/E's order")
    ve, held = resting_exciter(c, s, vf)
    if not (c.vpidmax or c.vpidmin):
        c.vpidmax, c.vpidmin = c.vrmax / c.ka, c.vrmin / c.ka
    return [*resting_pid(c, s, held / c.ka / (s.v if c.bus_fed else 1.0)), held, ve, ve]


@equation
def _ac7b_rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    field_current = excitation(c, s, x[_VE])
    demand = pid(c, x, dx, voltage_error(c, x, dx, s), c.vrmin, c.vrmax)
    rate, dx[_WASHOUT] = washout(x[_WASHOUT], field_current, c.kf3, c.tf)
    vf = exciter(c, s, x[_VE], 0.0)[0]
    error = demand - c.kf1 * vf - c.kf2 * field_current - rate
    firing, dx[_AMPLIFIER] = pi(x[_AMPLIFIER], error, c.kpa, c.kia, c.vamin, c.vamax)
    dx[_VE] = exciter(c, s, x[_VE], max(_source(c, s) * firing, -c.kl * field_current))[1]
    return vf


@equation
def _source(c: Record, s: Record) -> float:
    return c.kp * s.v if c.kp else 1.0


def _ac7b_start(c: Any, s: Any, vf: float) -> list[float]:
    if not (c.kpa or c.kia):
        raise Unusable("has no gain from its regulator to the field")
    ve, held = resting_exciter(c, s, vf)
    firing = held / _source(c, s)
    error = 0.0 if c.kia else firing / c.kpa
    demand = error + c.kf1 * vf + c.kf2 * held
    return [*resting_pid(c, s, demand), firing - c.kpa * error, ve, held]


AC8B = Diagram(
    "exciter",
    f"tr kpr kir kdr tdr vpidmax vpidmin ka ta vrmax vrmin kc kd ke te vfemax vemin {CURVE}",
    _rates,
    _start,
    OF_A_ROTATING_EXCITER
    | OF_A_PID
    | limits("vpidmax", "vpidmin", "the PID", 999)
    | {"ka": Parameter("amplifier's gain", 0.1, 1000)},
    positive="ka te",
    derived=DERIVED,
)
DC4B = replace(
    AC8B,
    parameters=f"oel uel tr kpr kir kdr tdr vrmax vrmin ka ta ke te kf tf vemin {CURVE}",
    variant={"bus_fed": 1},
)
AC7B = Diagram(
    "exciter",
    "tr kpr kir kdr tdr vrmax vrmin kpa kia vamax vamin kp kl kf1 kf2 kf3 tf kc kd ke te vfemax"
    f" vemin {CURVE}",
    _ac7b_rates,
    _ac7b_start,
    OF_A_ROTATING_EXCITER
    | OF_A_PID
    | {
        "kpa": Parameter("inner loop's proportional gain", 0.1, 200),
        "kia": Parameter("inner loop's integral gain", 0.1, 200, "1/s"),
        "kp": Parameter("source's gain on the voltage", 0.5, 50),
        "kl": limit("lower limit of the drive, over the exciter's field current", 0.1, 99),
        "kf1": Parameter("feedback of the field voltage", 0.01, 2),
        "kf2": Parameter("feedback of the exciter's field current", 0.01, 2),
        "kf3": Parameter("rate feedback of that current", 0.001, 2, "s"),
    },
    positive="te",
    derived=DERIVED,
)
