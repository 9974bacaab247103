"""What a control's file declares, and the signals that reach a control."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ....filters.compiled import Record, equation, record_type
from ....filters.gaussian import Array
from .blocks import lag

Role = Literal["exciter", "stabiliser", "governor"]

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
        gains: those that an engineer sets, and so are the likeliest to be out of date.
        limits: those that act only in a large event.
        switches: those that choose a structure or a base, and are never fitted.
        positive: those that cannot be 0.
        units: pairs of a name and its unit, for those that `unit_of` would not guess.
        variant: further values, by which models that share their equations differ.
    """

    role: Role
    parameters: str
    rates: Callable[..., float]
    start: Callable[[Any, Any, float], Sequence[float]]
    gains: str
    limits: str
    switches: str = ""
    positive: str = ""
    derived: str = ""
    units: str = ""
    variant: Mapping[str, float] = field(default_factory=dict)

    @property
    def fitted(self) -> list[str]:
        """The parameters that recordings may determine."""
        left_out = f"{self.limits} {self.switches}".split()
        return [name for name in self.parameters.split() if name not in left_out]

    def unit_of(self, name: str) -> str:
        """Of a parameter that is no switch. As in the standards, a time's name begins with a t."""
        units = dict(zip(self.units.split()[::2], self.units.split()[1::2], strict=True))
        return units.get(name, "s" if name[0] == "t" else "pu")


class Unusable(ValueError):
    """Why a record cannot be run, as a phrase that follows its model's name."""


@equation
def compensated(c: Record, s: Record) -> float:
    """|V + (rc + j·xc)·I|: the voltage that a regulator holds."""
    return abs(s.v + complex(c.rc, c.xc) * complex(s.p, -s.q) / max(s.v, 1e-6))


@equation
def voltage_error(c: Record, x: Array, dx: Array, s: Record) -> float:
    """An exciter's transducer, which is its first state, and its summing point."""
    sensed, dx[0] = lag(x[0], compensated(c, s), c.tr)
    return c.reference + s.order + s.stabilising - sensed


def regulating(c: Any, s: Any, error: float) -> float:
    """The transducer's state at rest, with the reference set to leave this error."""
    c.reference = compensated(c, s) + error
    return c.reference - error
