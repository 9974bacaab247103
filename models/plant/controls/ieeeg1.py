"""IEEEG1: a servo, and a steam turbine of four stages. The even k drive a second shaft.

WSIEG1 adds a deadband on the speed, backlash in the valve, and the valve's curve.
"""

from dataclasses import replace
from typing import Any

from scipy.optimize import brentq

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import INSTANT, deadband, integrator, lag, lead_lag, limited
from .diagram import Diagram, Unusable
from .parameters import Parameter, gain, lead_and_lag, limits, seconds, switch

_SPEED, _SERVO, _CHEST, _REHEATER, _CROSSOVER, _LAST, _BACKLASH = range(7)
_WIDEST_DEADBAND = 0.005  # pu. A record with more gives it in Hz, on WECC's grid.
_WECC_HERTZ = 60.0


@equation
def _flow(c: Record, valve: float) -> float:
    """Straight between the curve's points, and on beyond the last. With none, it is the valve."""
    points = ((c.gv1, c.pgv1), (c.gv2, c.pgv2), (c.gv3, c.pgv3), (c.gv4, c.pgv4), (c.gv5, c.pgv5))
    opening, flow, slope = 0.0, 0.0, 1.0
    for next_opening, next_flow in points:
        if next_opening > opening and (valve >= opening or not opening):
            slope = (next_flow - flow) / (next_opening - opening)
            opening, flow = next_opening, next_flow
    return flow + slope * (valve - opening)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    speed, dx[_SPEED] = lead_lag(x[_SPEED], c.k * deadband(s.slip, -c.db, c.db), c.t2, c.t1)
    demand = c.reference + s.order / (c.k1 + c.k3 + c.k5 + c.k7) - speed
    opening = limited((demand - x[_SERVO]) / c.t3, c.uc, c.uo)
    servo, dx[_SERVO] = integrator(x[_SERVO], opening, c.pmin, c.pmax)
    valve = limited(x[_BACKLASH], servo - c.db2, servo + c.db2)
    dx[_BACKLASH] = (valve - x[_BACKLASH]) / INSTANT
    chest, dx[_CHEST] = lag(x[_CHEST], _flow(c, valve), c.t4)
    reheater, dx[_REHEATER] = lag(x[_REHEATER], chest, c.t5)
    crossover, dx[_CROSSOVER] = lag(x[_CROSSOVER], reheater, c.t6)
    last, dx[_LAST] = lag(x[_LAST], crossover, c.t7)
    return c.k1 * chest + c.k3 * reheater + c.k5 * crossover + c.k7 * last


def _start(c: Any, s: Any, pm: float) -> list[float]:
    if (share := c.k1 + c.k3 + c.k5 + c.k7) <= 0:
        raise Unusable("gives its own shaft no power")
    if c.err:
        raise Unusable("has a deadband with hysteresis, which is not supported")
    c.db = c.db1 / _WECC_HERTZ if c.db1 > _WIDEST_DEADBAND else c.db1
    valve = flow = pm / share
    if c.gv1 or c.gv2:
        try:
            valve = brentq(lambda opening: _flow(c, opening) - flow, -1, 10)
        except ValueError:
            raise Unusable(f"has a valve curve that never gives pm = {pm:.2f}") from None
    c.reference = valve
    if c.iblock in (1, 3) and not c.pmin:
        c.pmin = valve
    if c.iblock in (2, 3) and not c.pmax:
        c.pmax = valve
    return [0.0, valve, flow, flow, flow, flow, valve]


_CURVE = " ".join(f"gv{k} pgv{k}" for k in range(1, 6))
IEEEG1 = Diagram(
    "governor",
    "bus2 id2 k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8",
    _rates,
    _start,
    {
        **dict.fromkeys(("bus2", "id2"), switch("second shaft's machine")),
        "k": gain("gain, or 1 / droop", 5, 50),
        **lead_and_lag("t2", "t1", "governor", 5),
        "t3": seconds("servo's lag", 0.02, 1),
        **limits("uo", "uc", "the valve's rate", 99, "pu/s"),
        **limits("pmax", "pmin", "the valve", 99),
        "t4": seconds("steam chest's lag", 0.02, 1),
        "t5": seconds("reheater's lag", 0.1, 15),
        "t6": seconds("crossover's lag", 0.05, 15),
        "t7": seconds("last stage's lag", 0.05, 2),
        # The shares must keep their sum, so none is fitted.
        **{f"k{k}": switch("a stage's share of the power") for k in range(1, 9)},
        "db1": Parameter("speed's deadband, in pu or Hz", 0.00001, 0.1),
        "err": switch("deadband's hysteresis"),
        "db2": Parameter("valve's backlash", 0.00001, 0.02),
        **dict.fromkeys(_CURVE.split(), switch("a point of the valve's curve")),
        "iblock": switch("whether a limit of 0 stands for the resting valve"),
    },
    positive="t3",
)
WSIEG1 = replace(IEEEG1, parameters=f"{IEEEG1.parameters} db1 err db2 {_CURVE} iblock")
