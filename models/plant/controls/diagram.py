"""What a control's file declares, and the signals that reach a control."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ....filters.compiled import Record, equation, record_type
from ....filters.gaussian import Array
from .blocks import lag
from .parameters import Parameter

Role = Literal["exciter", "stabiliser", "governor"]
SENSED = 0  # An exciter's first state is its voltage transducer's.

SIGNALS = record_type(  # in pu on the machine's base
    v=(),
    p=(),
    q=(),
    ifd=(),
    pm=(),
    slip=(),  # the speed's change since the start
    angle=(),  # the integral of the terminal frequency's, in s
    order=(),  # the set-point's change since the start, as a voltage or a power
    stabilising=(),  # the output of the control before this one
)


@dataclass(frozen=True)
class Diagram:
    """A standard control.

    Attributes:
        parameters: their names, in the order of a DYR record.
        rates: (c, x, dx, s) → the output. An `equation` of its parameters, its states and the
            `SIGNALS`, which puts the states' rates into dx.
        start: (c, s, output) → the states at rest. It sets `c.reference` and any of the `derived`,
            and raises `Unusable` for parameters that describe no such control.
        described: what each is. It may hold more than the record has.
        positive: those that cannot be 0.
        variant: further values, by which models that share their equations differ.
    """

    role: Role
    parameters: str
    rates: Callable[..., float]
    start: Callable[[Any, Any, float], Sequence[float]]
    described: Mapping[str, Parameter]
    positive: str = ""
    derived: str = ""
    variant: Mapping[str, float] = field(default_factory=dict)

    def of_kind(self, *kinds: str) -> list[str]:
        """The names of such parameters, in the record's order."""
        return [name for name in self.parameters.split() if self.described[name].kind in kinds]


class Unusable(ValueError):
    """Why a record cannot be run, as a phrase that follows its model's name."""


@equation
def compensated(c: Record, s: Record) -> float:
    """|V + (rc + j·xc)·I|: the voltage that a regulator holds."""
    return abs(s.v + complex(c.rc, c.xc) * complex(s.p, -s.q) / max(s.v, 1e-6))


@equation
def voltage_error(c: Record, x: Array, dx: Array, s: Record) -> float:
    """An exciter's transducer and its summing point."""
    sensed, dx[SENSED] = lag(x[SENSED], compensated(c, s), c.tr)
    return c.reference + s.order + s.stabilising - sensed


def regulating(c: Any, s: Any, error: float) -> float:
    """The transducer's state at rest, with the reference set to leave this error."""
    c.reference = compensated(c, s) + error
    return c.reference - error
