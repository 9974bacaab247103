"""A whole unit, its machine and its controls, against a voltage behind an impedance.

That is a test bench, and with no impedance it is the playback of a recorded terminal.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ...filters.compiled import equation, in_place, record_type
from ...filters.compiled.vectors import leading
from ...filters.gaussian import Array
from . import motion
from .controls.chain import Chain, chain_rates, signals_of
from .controls.table import Control
from .integrate import WORK_ROWS, runge_kutta_in_place
from .machines import Machines
from .park import FLUXES

Part = Literal["exciter", "governor"]  # The first includes its stabiliser.
PARTS: tuple[Part, Part] = ("exciter", "governor")
OUTPUT_OF: dict[Part, str] = {"exciter": "vf", "governor": "pm"}
NO_RECORD = "it has no record"
OUTPUTS = ("delta", "omega", *FLUXES, "pm", "vf", "v_mag", "v_ang", "p", "q")
GRID = record_type(  # as the terminal sees it at the middle of a tick
    source=np.dtype(complex),
    impedance=np.dtype(complex),
    slip=(),  # rad/s at which the source turns
    growth=(),  # of its size, as a share a second
    voltage_order=(),  # the set-points' changes
    power_order=(),
)
_ROTOR = 2 + len(FLUXES)  # states: δ, ω and the fluxes


@dataclass(frozen=True)
class Controls:
    """A unit's controls, by its records.

    Attributes:
        parts: those that can be run, each as its controls in series.
        unusable: why each other part cannot.
        others: the models of its records that belong to neither part, such as a limiter's.
        lacks_stabiliser: whether one of those is a stabiliser, without which the exciter runs.
    """

    parts: Mapping[Part, Sequence[Control]] = field(default_factory=dict)
    unusable: Mapping[Part, str] = field(default_factory=dict)
    others: Sequence[str] = ()
    lacks_stabiliser: bool = False


@dataclass(frozen=True)
class Unit:
    """At rest. A part with no control holds its output, which then follows its order."""

    machine: Machines  # of one, with no axis
    rotor: Array
    exciter: Chain
    governor: Chain

    @classmethod
    def at_rest(
        cls,
        machine: Machines,
        parts: Mapping[Part, Sequence[Control]],
        voltage: float,
        power: complex,
    ) -> "Unit":
        """With its terminal at an angle of 0."""
        *rotor, pm, vf = map(float, motion.steady_state(machine, voltage, power))
        signals = signals_of(dict(v=voltage, p=power.real, q=power.imag, ifd=vf, pm=pm))
        exciter = Chain.at_rest(parts.get("exciter", ()), signals, vf)
        governor = Chain.at_rest(parts.get("governor", ()), signals, pm)
        return cls(machine, np.array(rotor), exciter, governor)

    def run(self, grids: Array, tick: float, frequency: float) -> Array:
        """The `OUTPUTS` at the start of each tick, for the `GRID` in each."""
        chains = (self.exciter, self.governor)
        steps = math.ceil(tick * motion.fastest_rate(self.machine) - 1e-9)
        steps = max(steps, *(chain.steps_in(tick) for chain in chains))
        start = np.r_[self.rotor, self.exciter.states, self.governor.states]
        work, outputs = np.zeros((1 + WORK_ROWS, len(start))), np.empty((len(grids), len(OUTPUTS)))
        work[0], split = start, _ROTOR + len(self.exciter.states)
        controls = tuple((chain.records, chain.output) for chain in chains)
        unit = (self.machine.records[()], controls, split, self.exciter.signals.copy())
        _run(unit, 2 * np.pi * frequency, grids, tick, steps, work, outputs)
        return outputs


@in_place
def _run(
    unit: tuple[Any, ...], turn: float, grids: Array, tick: float, steps: int, work: Array,
    outputs: Array,
) -> None:  # fmt: skip
    h = tick / steps
    for k in range(len(grids)):
        for i in range(_ROTOR):
            outputs[k, i] = work[0, i]
        for step in range(steps):
            seen = runge_kutta_in_place(
                _rates, work, step * h - tick / 2, h, (unit, turn, grids[k])
            )
            for i in range(0 if step else len(seen)):
                outputs[k, _ROTOR + i] = seen[i]


@equation
def _rates(x: Array, dx: Array, time: float, given: tuple[Any, ...]) -> tuple[float, ...]:
    """Returns the `OUTPUTS` that are no states."""
    (w, (exciter, governor), split, signals), turn, grid = given
    rotor, s = leading(x, _ROTOR), signals[0]
    delta, flux = rotor[0], rotor[2:]
    source = 1j * grid.source * (1 + grid.growth * time) * np.exp(1j * (grid.slip * time - delta))
    stator = motion.stator_of(w, flux, source.real, source.imag, grid.impedance)
    angle = delta - math.atan2(stator[0], stator[1])
    s.v, (s.p, s.q) = math.sqrt(stator[0] ** 2 + stator[1] ** 2), motion.power_of(stator)
    s.ifd, s.slip, s.angle = motion.field_current(w, flux, stator), rotor[1] - 1, angle / turn
    s.order = grid.power_order
    s.pm = chain_rates(governor[0], governor[1], x[split:], dx[split:], s)
    s.order = grid.voltage_order
    vf = chain_rates(exciter[0], exciter[1], x[_ROTOR:], dx[_ROTOR:], s)
    dx[0] = turn * s.slip
    for i, rate in enumerate(motion.rotor_rates(w, rotor[1:], stator, s.p, s.pm, vf)):
        dx[1 + i] = rate
    return s.pm, vf, s.v, angle, s.p, s.q
