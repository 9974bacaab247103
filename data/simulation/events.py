"""What can happen to a grid. Times are in seconds, the rest in pu on the system base."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...filters.gaussian import Array
from ...models.grid.network import Network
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


class Forcing(Schema):
    """A control's set-point swings at `frequency` Hz, by `amplitude` pu of its machine's own."""

    kind: Literal["forcing"] = "forcing"
    time: NonNegativeFloat
    machine: str
    control: Literal["governor", "exciter"]
    frequency: PositiveFloat
    amplitude: float
    shape: Literal["sine", "square"] = "sine"
    duration: PositiveFloat | None = None  # None: to the end

    def at(self, time: Array | float) -> Array:
        since = np.asarray(time) - self.time
        wave = np.sin(2 * np.pi * self.frequency * since)
        is_on = (since > 0) & (since < (self.duration or np.inf))
        return self.amplitude * is_on * (np.sign(wave) if self.shape == "square" else wave)

    def __str__(self) -> str:
        return f"{self.machine}'s {self.control} is forced at {self.frequency:g} Hz"


class SourceChange(Schema):
    """The bench's source moves, in pu, degrees and Hz: at once, or evenly over `duration`."""

    kind: Literal["source"] = "source"
    time: NonNegativeFloat
    voltage: float = 0.0
    angle: float = 0.0
    frequency: float = 0.0
    duration: NonNegativeFloat = 0.0

    def __str__(self) -> str:
        moved = [name for name in ("voltage", "angle", "frequency") if getattr(self, name)]
        return f"{'ramp' if self.duration else 'step'} in the grid's {' and '.join(moved)}"


class Oscillation(Schema):
    """The bench's source swings at `frequency` Hz, with these amplitudes in pu and degrees."""

    kind: Literal["oscillation"] = "oscillation"
    time: NonNegativeFloat
    frequency: PositiveFloat
    voltage: float = 0.0
    angle: float = 0.0

    def __str__(self) -> str:
        return f"oscillation at {self.frequency:g} Hz"


class SetPointChange(Schema):
    """On the bench, the AVR's and the governor's set points move: at once, or over `duration`."""

    kind: Literal["set_point"] = "set_point"
    time: NonNegativeFloat
    voltage: float = 0.0
    power: float = 0.0
    duration: NonNegativeFloat = 0.0

    def __str__(self) -> str:
        moved = [name for name in ("voltage", "power") if getattr(self, name)]
        return f"{'ramp' if self.duration else 'step'} in the {' and '.join(moved)} set point"


class Rejection(Schema):
    """On the bench, the unit carries p + jq until its breaker opens.

    With no load that is open circuit. Under `manual` control its field voltage stays as it is.
    """

    kind: Literal["rejection"] = "rejection"
    time: NonNegativeFloat
    p: float = 0.0
    q: float = 0.0
    manual: bool = False

    def __str__(self) -> str:
        return "load rejection" if self.p or self.q else "open circuit"


BenchEvent = SourceChange | Oscillation | SetPointChange | Rejection
Event = Annotated[
    Switch | Fault | LoadChange | ParameterChange | Forcing | BenchEvent,
    Field(discriminator="kind"),
]


def effective(events: Sequence[Event], network: Network) -> list[Event]:
    """The events in order of time, but for a switch to the state that its line is in."""
    closed, kept = network.branches.closed.copy(), []
    for event in sorted(events, key=lambda event: event.time):
        if isinstance(event, Switch):
            branch = network.branch_index(event.line)[0]
            if closed[branch] == (event.kind == "close"):
                continue
            closed[branch] = event.kind == "close"
        kept.append(event)
    return kept
