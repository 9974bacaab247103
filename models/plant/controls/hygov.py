"""HYGOV: permanent and temporary droop, a gate servo, and an inelastic water column."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import integrator, lag, limited
from .diagram import Diagram
from .parameters import Parameter, gain, limit, limits, seconds

_LEAST_GATE = 0.01  # pu: through a closed one, the head would have no bound
_FILTER, _WANTED_GATE, _GATE, _FLOW = range(4)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    error, dx[_FILTER] = lag(
        x[_FILTER], c.r * (c.reference + s.order / c.at - x[_WANTED_GATE]) - s.slip, c.tf
    )
    opening = limited((dx[_FILTER] + error / c.tr) / c.rtemp, -c.velm, c.velm)
    wanted, dx[_WANTED_GATE] = integrator(x[_WANTED_GATE], opening, c.gmin, c.gmax)
    gate, dx[_GATE] = lag(x[_GATE], wanted, c.tg)
    flow = x[_FLOW]
    head = (flow / max(gate, _LEAST_GATE)) ** 2
    dx[_FLOW] = (1 - head) / c.tw
    return c.at * head * (flow - c.qnl) - c.dturb * gate * s.slip


def _start(c: Any, s: Any, pm: float) -> list[float]:
    c.reference = gate = pm / c.at + c.qnl
    return [0.0, gate, gate, gate]


HYGOV = Diagram(
    "governor",
    "r rtemp tr tf tg velm gmax gmin tw at dturb qnl",
    _rates,
    _start,
    {
        "r": gain("permanent droop", 0.02, 0.1),
        "rtemp": gain("temporary droop", 0.1, 2),
        "tr": seconds("reset time", 1, 30),
        "tf": seconds("filter's lag", 0.01, 0.2),
        "tg": seconds("gate servo's lag", 0.05, 1),
        "velm": limit("gate's fastest movement", 0.01, 1, "pu/s"),
        **limits("gmax", "gmin", "the gate", 2),
        "tw": seconds("water's starting time", 0.3, 5),
        "at": Parameter("turbine's gain", 0.8, 1.5),
        "dturb": Parameter("turbine's damping", 0.01, 2),
        "qnl": Parameter("flow at no load", 0.01, 0.2),
    },
    positive="rtemp tr tf tw at",
)
