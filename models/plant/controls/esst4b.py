"""ESST4B: a PI regulator and an inner PI loop, on a bridge with a potential or compound source."""

import cmath
import math
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import Block, integrator, lag, limited, pi, rectifier
from .diagram import Diagram, Unusable, regulating, voltage_error
from .parameters import OF_AN_EXCITER, Parameter, gain, limit, limits, switch

_SENSED, _INTEGRAL, _DEMAND, _INNER_INTEGRAL = range(4)


@equation
def bridge_voltage(c: Record, s: Record) -> float:
    """VB."""
    kp, current = cmath.rect(c.kp, math.radians(c.thetap)), complex(s.p, -s.q) / max(s.v, 1e-6)
    return min(rectifier(abs(kp * s.v + 1j * (c.ki + kp * c.xl) * current), c.kc * s.ifd), c.vbmax)


@equation
def _pi(c: Record, x: float, u: float, kp: float, ki: float, low: float, high: float) -> Block:
    """In PSS/E the integral runs until it meets a limit itself. In IEEE 421.5 it freezes."""
    if c.freezes or not ki:
        return pi(x, u, kp, ki, low, high)
    return limited(kp * u + x, low, high), integrator(x, ki * u, low, high)[1]


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    error = voltage_error(c, x, dx, s)
    regulator, dx[_INTEGRAL] = _pi(c, x[_INTEGRAL], error, c.kpr, c.kir, c.vrmin, c.vrmax)
    demand, dx[_DEMAND] = lag(x[_DEMAND], regulator, c.ta)
    available = bridge_voltage(c, s)
    # The inner loop has no lag, so it is solved for its own output.
    firing = limited(
        (c.kpm * demand + x[_INNER_INTEGRAL]) / (1 + c.kpm * c.kg * available), c.vmmin, c.vmmax
    )
    error = demand - c.kg * available * firing
    dx[_INNER_INTEGRAL] = _pi(c, x[_INNER_INTEGRAL], error, c.kpm, c.kim, c.vmmin, c.vmmax)[1]
    return available * firing


def _start(c: Any, s: Any, vf: float) -> list[float]:
    if not ((c.kpr or c.kir) and (c.kpm or c.kim) and bridge_voltage(c, s) > 0):
        raise Unusable("has no gain from its regulator to the field")
    firing = vf / bridge_voltage(c, s)
    demand = c.kg * vf + (0 if c.kim else firing / c.kpm)
    error = 0 if c.kir else demand / c.kpr
    return [regulating(c, s, error), demand * bool(c.kir), demand, firing * bool(c.kim)]


OF_A_COMPOUND_SOURCE = OF_AN_EXCITER | {
    **limits("vmmax", "vmmin", "the inner loop", 99),
    "kg": Parameter("inner loop's feedback", 0.01, 1.5),
    "kp": Parameter("source's gain on the voltage", 1, 15),
    "thetap": switch("angle of that gain, in degrees"),
    "ki": Parameter("source's gain on the current", 0.01, 10),
    "xl": Parameter("source's reactance", 0.001, 1),
    "vbmax": limit("upper limit of the bridge's voltage", 1, 99),
}
ESST4B = Diagram(
    "exciter",
    "tr kpr kir vrmax vrmin ta kpm kim vmmax vmmin kg kp ki vbmax kc xl thetap",
    _rates,
    _start,
    OF_A_COMPOUND_SOURCE
    | {
        "kpr": gain("regulator's proportional gain", 0.5, 100),
        "kir": gain("regulator's integral gain", 0.5, 100, "1/s"),
        "kpm": Parameter("inner loop's proportional gain", 0.01, 50),
        "kim": Parameter("inner loop's integral gain", 0.1, 50, "1/s"),
    },
    variant={"freezes": 0},
)
