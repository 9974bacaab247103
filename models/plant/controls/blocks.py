"""The blocks of every control's diagram, on numbers or on arrays.

A block with a state takes it first and then its input, and returns its output and the state's rate.
A time constant of 0 bypasses a lag or a lead-lag, as in PSS/E.
"""

import math
from typing import Any

import numpy as np

from ....filters.compiled import equation

Block = tuple[Any, Any]

# s. A state closes on a hard limit with this lag, so that no step of integration overshoots it.
INSTANT = 0.005
_LOOP_LAG = 0.002  # s


@equation
def limited(u: Any, low: Any, high: Any) -> Any:
    """A limit with wind-up: what drives it runs on."""
    return np.minimum(np.maximum(u, low), high)


@equation
def lag(x: Any, u: Any, t: Any) -> Block:
    """1 / (1 + s·t). At rest x = u, as in every block that follows from it."""
    bypassed = 1.0 * (t == 0)
    return x + bypassed * (u - x), (u - x) * ((1 - bypassed) / (t + bypassed))


@equation
def lead_lag(x: Any, u: Any, lead: Any, t: Any) -> Block:
    """(1 + s·lead) / (1 + s·t)."""
    y, rate = lag(x, u, t)
    return y + lead * rate, rate


@equation
def washout(x: Any, u: Any, gain: Any, t: Any) -> Block:
    """s·gain / (1 + s·t), and 0 if t is."""
    rate = lag(x, u, t)[1]
    return gain * rate, rate


@equation
def integrator(x: Any, rate: Any, low: Any, high: Any) -> Block:
    """1 / s, limited without wind-up: it leaves a limit as soon as its rate turns."""
    return limited(x, low, high), limited(rate, (low - x) / INSTANT, (high - x) / INSTANT)


@equation
def limited_lag(x: Any, u: Any, t: Any, low: Any, high: Any) -> Block:
    """A lag, limited without wind-up."""
    y, rate = lag(x, u, t)
    return limited(y, low, high), integrator(x, rate, low, high)[1]


@equation
def pi(x: Any, u: Any, kp: Any, ki: Any, low: Any, high: Any) -> Block:
    """kp + ki / s, whose integral x stops while it pushes the output against a limit."""
    y = kp * u + x
    room = np.minimum(low - y, 0.0) / INSTANT, np.maximum(high - y, 0.0) / INSTANT
    return limited(y, low, high), limited(ki * u, room[0], room[1])


@equation
def limited_lead_lag(x: float, u: float, lead: float, t: float, low: float, high: float) -> Block:
    """A lead-lag, limited without wind-up as in IEEE 421.5: its state follows its own output."""
    if lead == 0 or t == 0:
        return limited_lag(x, u, t, low, high)
    y = limited(x + lead / t * (u - x), low, high)
    return y, (y - x) / lead


@equation
def deadband(u: Any, low: Any, high: Any) -> Any:
    return u - limited(u, low, high)


@equation
def second_order(x: Any, dx: Any, u: float, a1: float, a2: float) -> tuple[float, float, float]:
    """1 / (1 + a1·s + a2·s²) on two states: the output and its first two derivatives."""
    if a2 == 0:
        y, dx[0] = lag(x[0], u, a1)
        return y, dx[0], 0.0
    dx[0], dx[1] = x[1], (u - x[0] - a1 * x[1]) / a2
    return x[0], dx[0], dx[1]


@equation
def saturation(e: Any, knee: Any, steepness: Any) -> Any:
    """E·SE(E): the excitation that a rotating exciter's iron takes."""
    return steepness * np.maximum(e - knee, 0.0) ** 2


def saturation_through(e1: float, se1: float, e2: float, se2: float) -> tuple[float, float]:
    """The knee and the steepness through two points. A voltage of 0 means no saturation."""
    (low, lost_low), (high, lost_high) = sorted([(e1, e1 * se1), (e2, e2 * se2)])
    if low <= 0 or low == high or not 0 <= lost_low < lost_high:
        return 0.0, 0.0
    ratio = math.sqrt(lost_low / lost_high)
    knee = (low - ratio * high) / (1 - ratio)
    return knee, lost_high / (high - knee) ** 2


@equation
def rectifier(source: float, drop: float) -> float:
    """VE·FEX(IN) of IEEE 421.5: a bridge's output, for its source and KC·ifd."""
    load = drop / max(source, 1e-9)
    if load <= 0.433:
        return source - 0.577 * max(drop, 0.0)
    return source * (math.sqrt(0.75 - load**2) if load <= 0.75 else 1.732 * max(1 - load, 0.0))


def lag_in_loop(t: float, loop_gain: float) -> float:
    """A lag with feedback around it. If it is 0, one that makes the loop all but instant."""
    return t or _LOOP_LAG * (1 + loop_gain) * (loop_gain > 0)
