"""ESST3A: an amplifier, and an inner loop on a bridge with a potential or compound source."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag_in_loop, lead_lag, limited, limited_lag
from .diagram import Diagram, Unusable, regulating, voltage_error
from .esst4b import OF_A_COMPOUND_SOURCE, bridge_voltage
from .parameters import Parameter, limit, seconds

_SENSED, _LEAD_LAG, _AMPLIFIER, _FIRING = range(4)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    error = limited(voltage_error(c, x, dx, s), c.vimin, c.vimax)
    reduced, dx[_LEAD_LAG] = lead_lag(x[_LEAD_LAG], error, c.tc, c.tb)
    demand, dx[_AMPLIFIER] = limited_lag(x[_AMPLIFIER], c.ka * reduced, c.ta, c.vrmin, c.vrmax)
    available = bridge_voltage(c, s)
    error = demand - min(c.kg * available * x[_FIRING], c.vgmax)
    firing, dx[_FIRING] = limited_lag(x[_FIRING], c.km * error, c.tm, c.vmmin, c.vmmax)
    return available * firing


def _start(c: Any, s: Any, vf: float) -> list[float]:
    if not (available := bridge_voltage(c, s)) > 0:
        raise Unusable("has no voltage on its bridge")
    c.tm = lag_in_loop(c.tm, c.km * c.kg * available)
    demand = vf / available / c.km + min(c.kg * vf, c.vgmax)
    return [regulating(c, s, demand / c.ka), demand / c.ka, demand, vf / available]


ESST3A = Diagram(
    "exciter",
    "tr vimax vimin km tc tb ka ta vrmax vrmin kg kp ki vbmax kc xl vgmax thetap tm vmmax vmmin",
    _rates,
    _start,
    OF_A_COMPOUND_SOURCE
    | {
        "km": Parameter("inner loop's gain", 0.1, 1000),
        "tm": seconds("inner loop's lag", 0.001, 2),
        "vgmax": limit("upper limit of the inner loop's feedback", 1, 99),
    },
    positive="ka km",
)
