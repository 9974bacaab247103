"""PSS2A and PSS2B: two inputs, most often made into the integral of accelerating power."""

from dataclasses import replace
from math import inf
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import Block, lag, lead_lag, limited, washout
from .diagram import Diagram, Unusable
from .parameters import Parameter, gain, lead_and_lag, limits, seconds, switch
from .stabiliser_inputs import OF_A_STABILISER, at_rest, transducer

_MOST_LAGS = 8  # that m·n may be
_SPEED, _SPEED_WASHOUT1, _SPEED_WASHOUT2, _SPEED_LAG, _POWER = range(5)
_POWER_WASHOUT1, _POWER_WASHOUT2, _POWER_LAG, _FIRST_LEAD, _SECOND_LEAD, _THIRD_LEAD = range(5, 11)
_RAMP_FILTER = _THIRD_LEAD + 1  # the first of its m·n states


@equation
def _washed(x: float, u: float, t: float) -> Block:
    """A washout that a time constant of 0 bypasses."""
    return washout(x, u, t, t) if t else (u, 0.0)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    speed, dx[_SPEED] = transducer(x[_SPEED], s, c.code1)
    speed, dx[_SPEED_WASHOUT1] = _washed(
        x[_SPEED_WASHOUT1], limited(speed, c.vs1min, c.vs1max) - c.reference, c.tw1
    )
    speed, dx[_SPEED_WASHOUT2] = _washed(x[_SPEED_WASHOUT2], speed, c.tw2)
    speed, dx[_SPEED_LAG] = lag(x[_SPEED_LAG], speed, c.t6)
    power, dx[_POWER] = transducer(x[_POWER], s, c.code2)
    power, dx[_POWER_WASHOUT1] = _washed(
        x[_POWER_WASHOUT1], limited(power, c.vs2min, c.vs2max) - c.resting_power, c.tw3
    )
    power, dx[_POWER_WASHOUT2] = _washed(x[_POWER_WASHOUT2], power, c.tw4)
    power, dx[_POWER_LAG] = lag(x[_POWER_LAG], c.ks2 * power, c.t7)
    tracked = speed + c.ks3 * power
    for k in range(int(c.m * c.n)):  # ((1 + s·t8) / (1 + s·t9)^m)^n
        lead = c.t8 if k % int(c.m) == 0 else 0.0
        tracked, dx[_RAMP_FILTER + k] = lead_lag(x[_RAMP_FILTER + k], tracked, lead, c.t9)
    first, dx[_FIRST_LEAD] = lead_lag(x[_FIRST_LEAD], c.ks1 * (tracked - power), c.t1, c.t2)
    second, dx[_SECOND_LEAD] = lead_lag(x[_SECOND_LEAD], first, c.t3, c.t4)
    third, dx[_THIRD_LEAD] = lead_lag(x[_THIRD_LEAD], second, c.t10, c.t11)
    return limited(third, c.vstmin, c.vstmax)


def _start(c: Any, s: Any, _: float) -> list[float]:
    if not (c.m in range(_MOST_LAGS + 1) and c.n in range(_MOST_LAGS + 1)) or (
        c.m * c.n > _MOST_LAGS
    ):
        raise Unusable(f"has M = {c.m:g} and N = {c.n:g}, whose product must be 0 to {_MOST_LAGS}")
    (one, speed), (other, power) = at_rest(s, c.code1, c.bus1), at_rest(s, c.code2, c.bus2)
    c.reference = limited(speed, c.vs1min, c.vs1max)
    c.resting_power = limited(power, c.vs2min, c.vs2max)
    states = [0.0] * (_RAMP_FILTER + int(c.m * c.n))
    states[_SPEED], states[_POWER] = one, other
    return states


_SHARED = "code1 bus1 code2 bus2 m n tw1 tw2 t6 tw3 tw4 t7 ks2 ks3 t8 t9 ks1 t1 t2 t3 t4"
PSS2B = Diagram(
    "stabiliser",
    f"{_SHARED} t10 t11 vs1max vs1min vs2max vs2min vstmax vstmin",
    _rates,
    _start,
    OF_A_STABILISER
    | {f"tw{k}": seconds("washout's time constant", 1, 30) for k in (1, 2, 3, 4)}
    | lead_and_lag("t1", "t2", "first stage", 6)
    | lead_and_lag("t3", "t4", "second stage", 6)
    | lead_and_lag("t10", "t11", "third stage", 6)
    | lead_and_lag("t8", "t9", "ramp-tracking filter", 2)
    | limits("vs1max", "vs1min", "the first input", 999)
    | limits("vs2max", "vs2min", "the second input", 999)
    | limits("vstmax", "vstmin", "the output", 0.5)
    | {
        "m": switch("lags in a stage of the ramp-tracking filter"),
        "n": switch("stages of that filter"),
        "t6": seconds("first input's lag", 0.001, 1),
        "t7": seconds("second input's lag", 0.001, 30),
        "ks1": gain("stabiliser's gain", -100, 100),
        "ks2": Parameter("second input's gain, which is usually t7 / 2H", 0.05, 10),
        "ks3": Parameter("second input's share in the ramp-tracking filter", 0.1, 2),
    },
    derived="resting_power",
)
PSS2A = replace(
    PSS2B,
    parameters=f"{_SHARED} vstmax vstmin",
    variant={"vs1max": inf, "vs1min": -inf, "vs2max": inf, "vs2min": -inf},
)
