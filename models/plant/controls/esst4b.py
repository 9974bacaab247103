"""ESST4B: a PI regulator and an inner PI loop, on a bridge with a potential or compound source."""

import cmath
import math
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, limited, pi, rectifier
from .diagram import Diagram, Unusable, regulating, voltage_error


@equation
def _available(c: Record, s: Record) -> float:
    """VB."""
    kp, current = cmath.rect(c.kp, math.radians(c.thetap)), complex(s.p, -s.q) / max(s.v, 1e-6)
    return min(rectifier(abs(kp * s.v + 1j * (c.ki + kp * c.xl) * current), c.kc * s.ifd), c.vbmax)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    regulator, dx[1] = pi(x[1], voltage_error(c, x, dx, s), c.kpr, c.kir, c.vrmin, c.vrmax)
    demand, dx[2] = lag(x[2], regulator, c.ta)
    available = _available(c, s)
    # The inner loop has no lag, so it is solved for its own output.
    firing = limited((c.kpm * demand + x[3]) / (1 + c.kpm * c.kg * available), c.vmmin, c.vmmax)
    dx[3] = pi(x[3], demand - c.kg * available * firing, c.kpm, c.kim, c.vmmin, c.vmmax)[1]
    return available * firing


def _start(c: Any, s: Any, vf: float) -> list[float]:
    if not ((c.kpr or c.kir) and (c.kpm or c.kim) and _available(c, s) > 0):
        raise Unusable("has no gain from its regulator to the field")
    firing = vf / _available(c, s)
    demand = c.kg * vf + (0 if c.kim else firing / c.kpm)
    error = 0 if c.kir else demand / c.kpr
    return [regulating(c, s, error), demand * bool(c.kir), demand, firing * bool(c.kim)]


ESST4B = Diagram(
    "exciter",
    "tr kpr kir vrmax vrmin ta kpm kim vmmax vmmin kg kp ki vbmax kc xl thetap",
    _rates,
    _start,
    gains="kpr kir",
    limits="vrmax vrmin vmmax vmmin vbmax",
    switches="thetap",
    units="kir 1/s kim 1/s",
)
