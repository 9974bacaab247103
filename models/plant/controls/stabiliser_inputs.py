"""The signals that a stabiliser may take, by the codes of its record."""

from typing import Any

from ....filters.compiled import Record, equation
from .blocks import Block, washout
from .diagram import Unusable
from .parameters import limits, switch

SPEED, FREQUENCY, POWER, ACCELERATING_POWER, VOLTAGE, VOLTAGE_RATE = range(1, 7)
_RATE_LAG = 0.02  # s, of the transducers that differentiate
OF_A_STABILISER = {
    **dict.fromkeys(("code", "code1", "code2"), switch("kind of input")),
    **dict.fromkeys(("bus", "bus1", "bus2"), switch("remote bus of that input")),
    **limits("lsmax", "lsmin", "the output", 0.5),
    "vcu": switch("voltage above which it is cut out"),
    "vcl": switch("voltage below which it is cut out"),
}


@equation
def transducer(x: float, s: Record, code: float) -> Block:
    if code in (FREQUENCY, VOLTAGE_RATE):
        return washout(x, s.angle if code == FREQUENCY else s.v, 1.0, _RATE_LAG)
    if code in (POWER, ACCELERATING_POWER):
        return s.p if code == POWER else s.pm - s.p, 0.0
    return s.v if code == VOLTAGE else s.slip * (code == SPEED), 0.0


def at_rest(s: Any, code: float, remote_bus: float) -> tuple[float, float]:
    """The transducer's state and its output."""
    if code not in range(VOLTAGE_RATE + 1):
        raise Unusable(f"has an input of code {code:g}")
    if remote_bus and code in (FREQUENCY, VOLTAGE, VOLTAGE_RATE):
        raise Unusable(f"reads bus {remote_bus:g}, which the terminal does not show")
    state = s.angle if code == FREQUENCY else s.v
    return state, transducer(state, s, code)[0]
