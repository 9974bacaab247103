"""What can happen to a grid. Times are in seconds, the rest in pu on the system base."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..files.schema import Schema


class Switch(Schema):
    """A line opens or closes."""

    kind: Literal["open", "close"]
    time: NonNegativeFloat
    line: str

    def __str__(self) -> str:
        return f"line {self.line} {self.kind}s"


class Fault(Schema):
    """A three-phase fault to ground through a reactance."""

    kind: Literal["fault"] = "fault"
    time: NonNegativeFloat
    bus: int
    duration: PositiveFloat
    reactance: PositiveFloat

    def __str__(self) -> str:
        return f"fault at bus {self.bus}"


class LoadChange(Schema):
    """A load gains p + jq at its initial voltage: at once, or evenly over `duration`."""

    kind: Literal["load"] = "load"
    time: NonNegativeFloat
    bus: int
    p: float = 0.0
    q: float = 0.0
    duration: NonNegativeFloat = 0.0

    def __str__(self) -> str:
        return f"load {'ramp' if self.duration else 'step'} at bus {self.bus}"


class ParameterChange(Schema):
    """A machine's parameter is scaled. At time 0, the machine starts at rest with the new one."""

    kind: Literal["parameter"] = "parameter"
    time: NonNegativeFloat
    machine: str
    parameter: Literal[
        "inertia", "damping", "ra", "xd", "xd1", "xd2", "xq", "xq1", "xq2",
        "td1", "td2", "tq1", "tq2",
    ]  # fmt: skip
    factor: PositiveFloat

    def __str__(self) -> str:
        return f"{self.machine} {self.parameter} × {self.factor:g}"


Event = Annotated[Switch | Fault | LoadChange | ParameterChange, Field(discriminator="kind")]
