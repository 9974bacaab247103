"""HYGOV: permanent and temporary droop, a gate servo, and an inelastic water column."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import integrator, lag, limited
from .diagram import Diagram

_LEAST_GATE = 0.01  # pu: through a closed one, the head would have no bound


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    error, dx[0] = lag(x[0], c.r * (c.reference + s.order / c.at - x[1]) - s.slip, c.tf)
    opening = limited((dx[0] + error / c.tr) / c.rtemp, -c.velm, c.velm)
    wanted, dx[1] = integrator(x[1], opening, c.gmin, c.gmax)
    gate, dx[2] = lag(x[2], wanted, c.tg)
    flow = x[3]
    head = (flow / max(gate, _LEAST_GATE)) ** 2
    dx[3] = (1 - head) / c.tw
    return c.at * head * (flow - c.qnl) - c.dturb * gate * s.slip


def _start(c: Any, s: Any, pm: float) -> list[float]:
    c.reference = gate = pm / c.at + c.qnl
    return [0.0, gate, gate, gate]


HYGOV = Diagram(
    "governor",
    "r rtemp tr tf tg velm gmax gmin tw at dturb qnl",
    _rates,
    _start,
    gains="r rtemp",
    limits="velm gmax gmin",
    units="velm pu/s",
    positive="rtemp tr tf tw at",
)
