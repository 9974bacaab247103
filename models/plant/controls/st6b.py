"""ST6B: a PID regulator, and an inner loop with feed-forward on a bus-fed bridge."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, lag_in_loop, limited
from .diagram import Diagram, Unusable, voltage_error
from .parameters import OF_AN_EXCITER, Parameter, limit, seconds
from .pid_exciters import OF_A_PID, pid, resting_pid

_SENSED, _INTEGRAL, _DERIVATIVE, _FEEDBACK = range(4)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    demand = pid(c, x, dx, voltage_error(c, x, dx, s), c.vamin, c.vamax)
    firing = limited(c.kff * demand + c.km * (demand - x[_FEEDBACK]), c.vrmin, c.vrmax)
    if c.klr:
        firing = min(firing, max(c.klr * (c.kci * c.ilr - s.ifd), c.vrmin))
    dx[_FEEDBACK] = lag(x[_FEEDBACK], c.kg * s.v * firing, c.tg)[1]
    return s.v * firing


def _start(c: Any, s: Any, vf: float) -> list[float]:
    if not c.kff + c.km:
        raise Unusable("has no gain from its regulator to the field")
    c.tg = lag_in_loop(c.tg, c.km * c.kg)
    demand = (vf / s.v + c.km * c.kg * vf) / (c.kff + c.km)
    return [*resting_pid(c, s, demand), c.kg * vf]


# PSS/E calls the PID's values KPA, KIA, KDA and TDA.
ST6B = Diagram(
    "exciter",
    "oel tr kpr kir kdr tdr vamax vamin kff km kci klr ilr vrmax vrmin kg tg",
    _rates,
    _start,
    OF_AN_EXCITER
    | OF_A_PID
    | {
        "kff": Parameter("inner loop's feed-forward", 0.1, 2),
        "km": Parameter("inner loop's gain", 0.1, 10),
        "kg": Parameter("inner loop's feedback", 0.01, 2),
        "tg": seconds("that feedback's lag", 0.001, 1),
        "kci": limit("factor on the field current's limit", 0.5, 2),
        "klr": limit("field current limiter's gain", 0.1, 50),
        "ilr": limit("limit of the field current", 1, 99),
    },
)
