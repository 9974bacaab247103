"""Transients of a PSS/E case, simulated by ANDES (the `andes` extra)."""

import contextlib
import io
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import yaml

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.network import Network
from ...models.grid.power_flow import power_flow
from ...models.parallel import parallel_map
from ..cases.builder import Generator
from ..cases.psse_raw import raw_case
from .andes_records import records_for
from .andes_system import import_andes, outputs, system_at
from .events import Event, Fault, Forcing, LoadChange, ParameterChange, Switch, effective
from .transient import NO_REST, Run, Transient

log = logging.getLogger(__name__)

_STEP = 1 / 120  # s; the trapezoidal rule needs this to follow the damper windings
_RAMP_STEP = 0.05  # s; ANDES changes a load only in steps
_INFINITE_BUS = 5e4  # s; a machine with this inertia has no state worth estimating
_OVERLOAD = 2.0  # times a machine's rating, or its output in the file
_NO_LIMIT = 9000.0  # Mvar; files write 9999
_RECOVERY, _COLLAPSED = 0.1, 0.3  # the s after a fault, and the pu that its bus must then pass
_VARIABLES = {"v_mag": "v", "v_ang": "a", "p": "Pe", "q": "Qe", "pm": "tm", "vf": "vf"}
_VARIABLES |= {"delta": "delta", "omega": "omega"}
_FLUXES = {"eq1": "e1q", "ed1": "e1d", "eq2": "psi2d", "ed2": "psi2q"}
_PARAMETERS = {"inertia": "M", "damping": "D", "td1": "Td10", "td2": "Td20"}
_PARAMETERS |= {"tq1": "Tq10", "tq2": "Tq20"}

Machines = Mapping[str, tuple[Any, int]]  # each site's ANDES model, and its position there


def bundled_files(raw: str, dyr: str) -> tuple[Path, Path]:
    """The files of a case that comes with ANDES, by names such as `ieee14/ieee14`."""
    return Path(import_andes().get_case(f"{raw}.raw")), Path(import_andes().get_case(f"{dyr}.dyr"))


@dataclass(frozen=True)
class AndesSimulator:
    """A `Simulator` for a RAW and a DYR file. The DYR file's own events are left out."""

    name: str
    network: Network
    frequency: float
    generators: tuple[Generator, ...]
    records: list[list[str]]
    places: Mapping[str, int]  # of each machine that swings, among the generators

    @classmethod
    def of(cls, raw: Path, dyr: Path, skip_unknown: bool) -> Self:
        if raw.suffix.lower() != ".raw":
            raise InputError(f"dynamics_file= goes with a PSS/E RAW case, which {raw} is not")
        case, table = raw_case(raw), Path(import_andes().__file__).parent / "io" / "psse-dyr.yaml"
        grid, known = case.grid(), yaml.safe_load(table.read_bytes())
        records, places = records_for(dyr, case.generators, known, skip_unknown)
        infinite = {int(r[2]) for r in records if r[1] == "GENCLS" and float(r[3]) > _INFINITE_BUS}
        if not (places := {site: k for site, k in places.items() if k not in infinite}):
            raise InputError(f"{dyr} has no machine that runs in {raw}; check that they match")
        modelled = {int(record[2]) for record in records}
        if bare := [
            g.bus for k, g in enumerate(case.generators) if g.identifier and k not in modelled
        ]:
            log.warning(
                "%s has no model for %d generators, such as at bus %d; they count as negative"
                " loads, or at a slack bus as an infinite bus",
                *(dyr, len(bare), bare[0]),
            )
        return cls(
            f"{raw} and {dyr}",
            grid.network,
            grid.frequency,
            tuple(case.generators),
            records,
            places,
        )

    @classmethod
    def bundled(cls, raw: str, dyr: str) -> Self:
        """One of ANDES's own cases, which it runs without reactive limits."""
        simulator = cls.of(*bundled_files(raw, dyr), skip_unknown=True)
        return replace(simulator, network=replace(simulator.network, control=None, stored=None))

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(self.places)

    def can_start(self, network: Network) -> bool:
        try:
            return not self._overloaded(network, power_flow(network))
        except InputError:
            return False

    def simulate(self, runs: Sequence[Run], duration: float, frame_rate: float) -> list[Transient]:
        time = np.arange(round(duration * frame_rate) + 1) / frame_rate
        return parallel_map([partial(self._run, *run, time) for run in runs], "simulating")

    @cached_property
    def _capacities(self) -> Array:
        """A rating may be a mere base, so the file's own output and limits count too."""
        stated = [
            max(
                each.rating, abs(each.power), *(abs(q) for q in each.q_limits if abs(q) < _NO_LIMIT)
            )
            for each in self.generators
        ]
        return _OVERLOAD * np.array(stated) / self.network.base_mva

    def _overloaded(self, network: Network, voltage: Array) -> str | None:
        """A machine far beyond what it can give, as a slack machine may be, in words."""
        loading = np.abs(outputs(self.generators, network, voltage)) / self._capacities
        site = max(self.places, key=lambda site: loading[self.places[site]])
        excess = loading[self.places[site]]
        return f"{site} gives {_OVERLOAD * excess:.1f} times its rating" if excess > 1 else None

    def _run(self, network: Network, events: Sequence[Event], time: Array) -> Transient:
        voltage = power_flow(network)
        if overload := self._overloaded(network, voltage):
            return Transient(pd.DataFrame(), f"{NO_REST}: {overload}")
        with (
            contextlib.redirect_stdout(io.StringIO()),
            np.errstate(all="ignore"),  # ANDES sets its own, which this undoes afterwards.
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            try:
                system = system_at(network, voltage, self.frequency, self.generators, self.records)
            except Exception as error:  # ANDES raises every kind for records that do not match
                raise InputError(
                    f"ANDES cannot load {self.name} ({error!r:.150}); check that they match"
                ) from None
            by_place = {
                place: (model, position)
                for model in (system.GENROU, system.GENCLS)
                for position, place in enumerate(model.gen.v)
            }
            machines = {site: by_place[place] for site, place in self.places.items()}
            for event in effective(events, network):
                _schedule(system, machines, network, np.abs(voltage), event)
            _restart_after_faults(system)
            system.setup()
            _force(system, machines, [event for event in events if isinstance(event, Forcing)])
            failure = _integrate(system, time[-1])
        if failure := failure or _collapse(system, events):
            return Transient(pd.DataFrame(), failure)
        return Transient.checked(_recording(system, machines, time))


def _integrate(system: Any, duration: float) -> str | None:
    """Run the system, and say what went wrong, if anything."""
    config = system.TDS.config
    # An end on a whole step would leave a last one of rounding's size, which does not converge.
    config.tf, config.tstep, config.tol = duration + _STEP / 2, _STEP, 1e-6
    config.max_iter = 60  # The usual 15 are too few at the edges of a deep fault.
    config.no_tqdm, config.criteria = 1, 0
    if not system.PFlow.run():
        return "has no power flow"
    system.TDS.init()
    if not system.TDS.test_ok:
        return f"{NO_REST}: {_restless(system)}"
    return None if system.TDS.run() else f"stops converging at {system.dae.t:.2f} s"


def _restless(system: Any) -> str:
    """The device whose equation is furthest from rest."""
    worst = int(np.argmax(np.nan_to_num(np.abs(system.dae.fg), nan=np.inf)))
    count = system.dae.n
    model, variable = system.dae.x_map[worst] if worst < count else system.dae.y_map[worst - count]
    position = variable.a.tolist().index(worst if worst < count else worst - count)
    owner, index = model, model.idx.v[position]
    while link := next(
        (name for name in ("syn", "avr", "reg", "ree") if name in owner.idx_params), None
    ):
        parameter = getattr(owner, link)
        index = parameter.v[owner.idx2uid(index)]
        owner = getattr(system, parameter.model)
        owner = owner.idx2model(index) if hasattr(owner, "idx2model") else owner
    bus = owner.bus.v[owner.idx2uid(index)] if hasattr(owner, "bus") else index
    return f"{variable.name} of the {model.class_name} at bus {bus} moves"


def _restart_after_faults(system: Any) -> None:
    """When a fault clears, let Newton's method start from the angles before it, too.

    ANDES restores only the magnitudes. From the angles of a bolted fault it then finds the false
    solution V = 0, at which every power is 0 as well.
    """
    fault, buses, before = system.Fault, system.Bus.n, {}

    def rotors() -> float:
        return float(np.r_[system.GENROU.delta.v, system.GENCLS.delta.v].mean())

    def strike(due: Array) -> bool:
        before.update(dict.fromkeys(np.flatnonzero(due), system.dae.y[:buses] - rotors()))
        return fault.apply_fault(due)

    def clear(due: Array) -> bool:
        for k in np.flatnonzero(due):
            system.dae.y[:buses] = before[k] + rotors()
        return fault.clear_fault(due)

    fault.tf.callback, fault.tc.callback = strike, clear


def _collapse(system: Any, events: Sequence[Event]) -> str | None:
    """A faulted bus whose voltage does not come back, in words."""
    series, faults = system.dae.ts, [event for event in events if isinstance(event, Fault)]
    settled = series.t > max((each.time + each.duration for each in faults), default=0) + _RECOVERY
    for each in faults if settled.any() else ():
        voltage = series.y[settled, system.Bus.v.a[system.Bus.idx2uid(each.bus)]]
        if voltage.max() < _COLLAPSED:
            return f"leaves bus {each.bus} at {abs(voltage.max()):.2f} pu after its fault"
    return None


def _schedule(
    system: Any, machines: Machines, network: Network, voltage: Array, event: Event
) -> None:
    start = max(event.time, 1e-3)  # ANDES passes over an event at time 0.
    if isinstance(event, Switch):
        line = network.branch_index(event.line)[0]
        system.add("Toggle", dict(model="Line", dev=line, t=start))
    elif isinstance(event, Fault):
        network.bus_index(event.bus)
        end = start + event.duration
        system.add("Fault", dict(bus=event.bus, tf=start, tc=end, xf=event.reactance))
    elif isinstance(event, LoadChange):
        bus = network.bus_index(event.bus)
        load = system.add("PQ", dict(bus=event.bus, p0=0, q0=0))
        steps = max(1, round(event.duration / _RAMP_STEP))
        for time in start + event.duration * (np.arange(steps) + 0.5) / steps:
            for source, power in (("Req", event.p), ("Xeq", event.q)):
                change = dict(src=source, method="+", amount=power / steps / voltage[bus] ** 2)
                system.add("Alter", dict(t=time, model="PQ", dev=load, attr="v", **change))
    elif isinstance(event, ParameterChange):
        _change_parameter(machines, event)


def _force(system: Any, machines: Machines, events: Sequence[Forcing]) -> None:
    """Move the set-points before each step, to their values at its end."""
    targets = []
    for event in events:
        machine, position = machines[event.machine]
        group = system.Exciter if event.control == "exciter" else system.TurbineGov
        (index,) = group.find_idx("syn", [machine.idx.v[position]], allow_none=True)
        if index is None:
            raise InputError(f"{event.machine} has no {event.control} to force; give it a record")
        model = group.idx2model(index)
        place, scale = model.idx2uid(index), 1.0
        if event.control == "governor":  # One with a droop takes the signal as a speed.
            scale = machine.Sn.v[position] / system.config.mva
            scale *= model.R.v[place] if hasattr(model, "R") else 1
        targets.append((model.vref0 if event.control == "exciter" else model.paux0, place, scale))
    applied = np.zeros(len(events))

    def move(time: float, _: Any) -> None:
        for k, (event, (set_point, place, scale)) in enumerate(zip(events, targets, strict=True)):
            set_point.v[place] += scale * ((now := event.at(time)) - applied[k])
            applied[k] = now

    if events:
        system.TDS.callpert = move


def _change_parameter(machines: Machines, event: ParameterChange) -> None:
    model, position = machines.get(event.machine, (None, 0))
    values = getattr(model, _PARAMETERS.get(event.parameter, event.parameter), None)
    if values is None or event.time > 0:
        raise InputError(
            f"ANDES cannot apply {event}; name a machine and a parameter of the case, at time 0"
        )
    values.v[position] *= event.factor


def _recording(system: Any, machines: Machines, time: Array) -> pd.DataFrame:
    """The results at the frames' times; ANDES's own steps are uneven around events."""
    series = system.dae.ts
    stored = {"x": series.x, "y": series.y}
    columns = {"time": time}
    for site, (model, position) in machines.items():
        rating = model.Sn.v[position] / system.config.mva
        for quantity, name in (_VARIABLES | (_FLUXES if model is system.GENROU else {})).items():
            variable = getattr(model, name)
            values = np.interp(time, series.t, stored[variable.v_code][:, variable.a[position]])
            columns[f"{site}.{quantity}"] = values / (rating if quantity in ("p", "q", "pm") else 1)
    return pd.DataFrame(columns)
