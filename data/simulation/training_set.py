"""Random transients to learn from: varied operating points, each with one or two disturbances."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...models.errors import InputError
from ...models.grid.network import Network
from .events import Event, Fault, LoadChange, Switch
from .transient import NO_REST, Simulator

log = logging.getLogger(__name__)

_ATTEMPTS = 25


@dataclass(frozen=True)
class Targets:
    """Where random events may strike: line names and bus numbers."""

    lines: list[str]
    fault_buses: list[int]
    load_buses: list[int]

    @classmethod
    def avoiding(cls, network: Network, held_out: Sequence[Event]) -> "Targets":
        """Everywhere but where the `held_out` events strike, and no line that splits the grid."""
        lines = {network.branch_index(e.line)[0] for e in held_out if isinstance(e, Switch)}
        faulted = {event.bus for event in held_out if isinstance(event, Fault)}
        changed = {event.bus for event in held_out if isinstance(event, LoadChange)}
        return cls(
            [
                name
                for index, name in enumerate(network.branch_names)
                if index not in lines and _can_open(network, index)
            ],
            [bus for bus in network.numbers.tolist() if bus not in faulted],
            [bus for bus in network.numbers[network.load.real > 0].tolist() if bus not in changed],
        )


def training_set(
    simulator: Simulator,
    held_out: Sequence[Event],
    transients: int,
    duration: float,
    frame_rate: float,
    seed: int,
) -> list[pd.DataFrame]:
    """Exact recordings of random transients. One that fails is reported and redrawn."""
    rng = np.random.default_rng(seed)
    network = simulator.network
    targets = Targets.avoiding(network, held_out)
    kept, restless = list[pd.DataFrame](), ""
    for _ in range(_ATTEMPTS):
        runs = [
            (_operating_point(simulator, rng), random_events(network, targets, duration, rng))
            for _ in range(transients - len(kept))
        ]
        results = simulator.simulate(runs, duration, frame_rate)
        for (_, events), result in zip(runs, results, strict=True):
            if result.failure is None:
                kept.append(result.recording)
            elif result.failure.startswith(NO_REST):
                restless = f" (one {result.failure})"
            else:
                log.warning("left out a transient (%s): it %s", _story(events), result.failure)
        if len(kept) == transients:
            return kept
        if not kept and transients >= 16:
            break
    raise InputError(
        f"most random transients fail{restless}; check that the case is stable as it stands"
    )


def generic_events(network: Network) -> dict[str, list[Event]]:
    """An outage, a fault and a load ramp that suit any grid, by name: its test scenarios."""
    targets = Targets.avoiding(network, [])
    bus = targets.fault_buses[len(targets.fault_buses) // 2]
    reactance = 0.1 * _impedance_scale(network)
    found: dict[str, list[Event]] = {
        f"fault_bus{bus}": [Fault(time=1, bus=bus, duration=5 / 60, reactance=reactance)]
    }
    if targets.lines:
        line = targets.lines[len(targets.lines) // 4]
        found[f"outage_{line}"] = [Switch(kind="open", time=1, line=line)]
    if targets.load_buses:
        bus = targets.load_buses[len(targets.load_buses) // 2]
        p = 0.5 * network.load[network.bus_index(bus)].real
        found[f"load_bus{bus}"] = [LoadChange(time=1, bus=bus, p=p, duration=1)]
    return found


def random_events(
    network: Network, targets: Targets, duration: float, rng: np.random.Generator
) -> list[Event]:
    """One disturbance early in the transient and, half the time, another near its middle."""
    times = duration * rng.uniform([0.1, 0.45], [0.25, 0.65])
    places = {"fault": targets.fault_buses, "line": targets.lines, "load": targets.load_buses}
    kinds = [kind for kind, found in places.items() if found]
    if not kinds:
        raise InputError("the scenarios leave no place for a training event; test fewer of them")
    events: list[Event] = []
    for time, kind in zip(times[: rng.integers(1, 3)], rng.permutation(kinds), strict=False):
        if kind == "fault":
            bus, cycles = int(rng.choice(targets.fault_buses)), rng.uniform(3, 7)
            reactance = 10 ** rng.uniform(-1.6, -0.5) * _impedance_scale(network)
            events.append(Fault(time=time, bus=bus, duration=cycles / 60, reactance=reactance))
        elif kind == "line":
            line = str(rng.choice(targets.lines))
            events.append(Switch(kind="open", time=time, line=line))
            if rng.random() < 0.3:
                events.append(Switch(kind="close", time=time + rng.uniform(0.3, 1.5), line=line))
        else:
            bus = int(rng.choice(targets.load_buses))
            load = network.load.real
            p = rng.uniform(-0.8 * load[network.bus_index(bus)], 1.5 * load[load > 0].mean())
            ramp = rng.choice([0.0, rng.uniform(0.3, 1.5)])
            q = p * rng.uniform(0, 0.6)
            events.append(LoadChange(time=time, bus=bus, p=p, q=q, duration=ramp))
    return events


def _impedance_scale(network: Network) -> float:
    """The grid's typical branch over 0.2 pu, so that faults are as deep on any grid."""
    return float(np.median(np.abs(network.branches.impedance))) / 0.2


def _can_open(network: Network, branch: int) -> bool:
    closed = network.branches.closed & (np.arange(len(network.branches.closed)) != branch)
    without = network.switched(closed)
    return network.branches.closed[branch] and without.islands().max() == network.islands().max()


def _story(events: Sequence[Event]) -> str:
    return ", ".join(map(str, events))


def _operating_point(simulator: Simulator, rng: np.random.Generator) -> Network:
    """The network with other loads, dispatch and voltages, which the controls can hold."""
    network, n = simulator.network, len(simulator.network.numbers)
    for reach in 0.85 ** np.arange(30):  # A grid near its limits gets smaller changes.
        level = 1 + reach * rng.uniform(-0.15, 0.2)
        moved = replace(
            network,
            load=network.load * level * (1 + reach * rng.uniform(-0.1, 0.1, n)),
            generation=network.generation * level * (1 + reach * rng.uniform(-0.25, 0.25, n)),
            v_set=network.v_set + reach * rng.uniform(-0.015, 0.015, n),
        )
        if simulator.can_start(moved):
            return moved
    return network
