"""Transients of a PSS/E case, simulated by ANDES (the `andes` extra)."""

import cmath
import contextlib
import io
import logging
import tempfile
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import yaml

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.network import Branches, Network
from ...models.grid.power_flow import power_flow
from ...models.parallel import parallel_map
from ..cases.dyr import usable_records
from ..cases.psse_raw import FIRST_STAR, read_raw, split_fields
from ..files.text import read_lines
from .events import Event, Fault, LoadChange, ParameterChange, Switch
from .transient import NO_REST, Run, Transient

_STEP = 1 / 120  # s; the trapezoidal rule needs this to follow the damper windings
_RAMP_STEP = 0.05  # s; ANDES changes a load only in steps
_INFINITE_BUS = 1e5  # s; a machine with this inertia has no state worth estimating
_VARIABLES = {"v_mag": "v", "v_ang": "a", "p": "Pe", "q": "Qe", "pm": "tm", "vf": "vf"}
_VARIABLES |= {"delta": "delta", "omega": "omega"}
_FLUXES = {"eq1": "e1q", "ed1": "e1d", "eq2": "psi2d", "ed2": "psi2q"}
_PARAMETERS = {"inertia": "M", "damping": "D", "td1": "Td10", "td2": "Td20"}
_PARAMETERS |= {"tq1": "Tq10", "tq2": "Tq20"}


def _andes() -> Any:
    try:
        import andes
    except ImportError:
        raise InputError(
            "PSS/E dynamics need ANDES; install the extra with pip install '.[andes]'"
        ) from None
    logging.getLogger("andes").setLevel(logging.CRITICAL)  # Failures are reported by the caller.
    return andes


def bundled_files(raw: str, dyr: str) -> tuple[Path, Path]:
    """The files of a case that comes with ANDES, by names such as `ieee14/ieee14`."""
    return Path(_andes().get_case(f"{raw}.raw")), Path(_andes().get_case(f"{dyr}.dyr"))


@dataclass(frozen=True)
class AndesSimulator:
    """A `Simulator` for a RAW and a DYR file. The DYR file's own events are switched off."""

    name: str
    raw: str  # the files' text, as ANDES can read it
    dyr: str
    as_read: Network  # by our own reader, whose branches replace ANDES's

    @classmethod
    def of(cls, raw: Path, dyr: Path, skip_unknown: bool) -> Self:
        if raw.suffix.lower() != ".raw":
            raise InputError(f"dynamics_file= goes with a PSS/E RAW case, which {raw} is not")
        network = read_raw(raw).network
        lines = [line for line in read_lines(raw) if not line.lstrip().startswith("@!")]
        if split_fields(lines[0])[2:3] not in (["32"], ["33"]):
            raise InputError(f"ANDES reads RAW versions 32 and 33; save {raw} as one of them")
        known = yaml.safe_load(
            (Path(_andes().__file__).parent / "io" / "psse-dyr.yaml").read_bytes()
        )
        records = usable_records(dyr, known, skip_unknown)
        text = "".join(f"{bus} '{model}' {' '.join(rest)} /\n" for bus, model, *rest in records)
        return cls(f"{raw} and {dyr}", "\n".join(lines) + "\n", text, network)

    @property
    def network(self) -> Network:
        return self._layout[0]

    @property
    def sites(self) -> tuple[str, ...]:
        return self._layout[1]

    def can_start(self, network: Network) -> bool:
        try:
            power_flow(network)
        except InputError:
            return False
        return True

    def simulate(self, runs: Sequence[Run], duration: float, frame_rate: float) -> list[Transient]:
        time = np.arange(round(duration * frame_rate) + 1) / frame_rate
        return parallel_map([partial(self._run, *run, time) for run in runs], "simulating")

    @cached_property
    def _layout(self) -> tuple[Network, tuple[str, ...]]:
        system = self._load()
        system.setup()
        return _network(system), tuple(_machines(system))

    def _load(self) -> Any:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            raw, dyr = Path(folder) / "case.raw", Path(folder) / "case.dyr"
            raw.write_text(self.raw, encoding="ascii", errors="replace")
            dyr.write_text(self.dyr, encoding="ascii", errors="replace")
            options = dict(setup=False, no_output=True, default_config=True)
            try:
                system = _andes().load(str(raw), addfile=str(dyr), **options)
            except Exception as error:  # ANDES raises every kind for files that do not match
                raise InputError(
                    f"ANDES cannot load {self.name} ({error!r:.150}); check that they match"
                ) from None
        if system is None:
            raise InputError(f"ANDES cannot load {self.name}; check that they match")
        for parameter in (p for model in system.models.values() for p in model.num_params.values()):
            parameter.v[:] = [parameter.default if v == "" else v for v in parameter.v]  # as PSS/E
        _replace_branches(system, self.as_read)
        # ANDES's EXST1 sticks at a lower limit of exactly 0, and then cannot start at rest.
        system.EXST1.VRMIN.v[:] = [limit or -1e-9 for limit in system.EXST1.VRMIN.v]
        for model in (system.Toggle, system.Fault, system.Alter):
            model.u.v[:] = [0] * model.n
        return system

    def _run(self, network: Network, events: Sequence[Event], time: Array) -> Transient:
        system = self._load()
        _move(system, self.network, network)
        voltage = power_flow(network)
        # From the file's own voltages, ANDES can settle on a false solution.
        system.Bus.v0.v[:] = np.abs(voltage).tolist()
        system.Bus.a0.v[:] = (np.angle(voltage) + system.Slack.a0.v[0]).tolist()
        for event in events:
            _schedule(system, network, np.abs(voltage), event)
        system.setup()
        machines = _machines(system)  # Once they run, their static generators count as off.
        config = system.TDS.config
        config.tf, config.tstep, config.tol = time[-1] + _STEP, _STEP, 1e-6
        config.max_iter = 60  # The usual 15 are too few at the edges of a deep fault.
        config.no_tqdm, config.criteria = 1, 0
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            if not system.PFlow.run():
                return Transient(pd.DataFrame(), "has no power flow")
            system.TDS.init()
            if not system.TDS.test_ok:
                return Transient(pd.DataFrame(), NO_REST)
            if not system.TDS.run():
                return Transient(pd.DataFrame(), f"stops converging at {system.dae.t:.2f} s")
        return Transient.checked(_recording(system, machines, time))


def _replace_branches(system: Any, network: Network) -> None:
    """ANDES 2.0 misreads transformers: it drops a second winding's ratio, and some codes."""
    line, ours, volts = system.Line, network.branches, system.Bus.Vn.v
    listed = {number for number in network.numbers.tolist() if number < FIRST_STAR}
    waiting = defaultdict[tuple[int, int], deque[int]](deque)  # A star point goes by 0.
    for k, ends in enumerate(network.numbers[np.c_[ours.start, ours.end]].tolist()):
        waiting[ends[0], ends[1] * (ends[1] in listed)].append(k)
    for position, (start, end) in enumerate(zip(line.bus1.v, line.bus2.v, strict=True)):
        values: dict[str, float] = {"u": 0}  # unless we have it too
        if queue := waiting[start, end * (end in listed)]:
            k = queue.popleft()
            values = {"u": int(ours.closed[k]), "Sn": system.config.mva, "g": 0.0, "b": 0.0}
            values["r"], values["x"] = ours.impedance[k].real, ours.impedance[k].imag
            values["g1"], values["b1"] = ours.start_shunt[k].real, ours.start_shunt[k].imag
            values["g2"], values["b2"] = ours.end_shunt[k].real, ours.end_shunt[k].imag
            values["tap"], values["phi"] = cmath.polar(ours.tap[k])
            values["Vn1"], values["Vn2"] = (volts[system.Bus.idx2uid(bus)] for bus in (start, end))
        for name, value in values.items():
            getattr(line, name).v[position] = value


def _network(system: Any) -> Network:
    n, line = system.Bus.n, system.Line

    def at_buses(model: Any, values: Array) -> Array:
        total = np.zeros(n, dtype=complex)
        np.add.at(total, np.array(system.Bus.idx2uid(model.bus.v), dtype=int), values * model.u.v)
        return total

    v_set, slack_angle = np.full((2, n), np.nan)
    for model in (system.PV, system.Slack):
        buses = np.array(system.Bus.idx2uid(model.bus.v), dtype=int)[model.u.v > 0]
        v_set[buses] = model.v0.v[model.u.v > 0]
    slack_angle[buses] = 0.0
    return Network(
        numbers=np.array(system.Bus.idx.v),
        load=at_buses(system.PQ, system.PQ.p0.v + 1j * system.PQ.q0.v),
        generation=at_buses(system.PV, system.PV.p0.v),
        shunt=np.add(*(at_buses(m, m.g.v + 1j * m.b.v) for m in (system.Shunt, system.ShuntSw))),
        v_set=v_set,
        slack_angle=slack_angle,
        branches=Branches(
            start=np.array(system.Bus.idx2uid(line.bus1.v)),
            end=np.array(system.Bus.idx2uid(line.bus2.v)),
            impedance=line.r.v + 1j * line.x.v,
            start_shunt=line.g1.v + 1j * line.b1.v + (line.g.v + 1j * line.b.v) / 2,
            end_shunt=line.g2.v + 1j * line.b2.v + (line.g.v + 1j * line.b.v) / 2,
            tap=line.tap.v * np.exp(1j * line.phi.v),
            closed=line.u.v > 0,
        ),
        base_mva=system.config.mva,
    )


def _machines(system: Any) -> dict[str, tuple[Any, int]]:
    """Each running machine's model and position, by site: gen2, then gen2_2 on the same bus."""
    found, seen = {}, Counter[int]()
    for model in (system.GENROU, system.GENCLS):
        for position, (bus, generator) in enumerate(zip(model.bus.v, model.gen.v, strict=True)):
            swings = model.u.v[position] and model.M.v[position] < _INFINITE_BUS
            if swings and system.StaticGen.get("u", generator):
                seen[bus] += 1
                found[f"gen{bus}" + (f"_{seen[bus]}" if seen[bus] > 1 else "")] = (model, position)
    return found


def _move(system: Any, base: Network, moved: Network) -> None:
    """Take the system from its own operating point, `base`, to `moved`."""

    def scale(model: Any, names: Sequence[str], before: Array, after: Array) -> None:
        for position, number in enumerate(model.bus.v):
            bus = base.bus_index(number)
            ratio = abs(after[bus] / before[bus]) if abs(before[bus]) > 0 else 1.0
            for name in names:
                getattr(model, name).v[position] *= ratio

    scale(system.PQ, ("p0", "q0"), base.load, moved.load)
    scale(system.PV, ("p0",), base.generation, moved.generation)
    for model in (system.PV, system.Slack):
        scale(model, ("v0",), base.v_set, moved.v_set)


def _schedule(system: Any, network: Network, voltage: Array, event: Event) -> None:
    start = max(event.time, 1e-3)  # ANDES passes over an event at time 0.
    if isinstance(event, Switch):
        line = system.Line.idx.v[network.branch_index(event.line)[0]]
        system.add("Toggle", dict(model="Line", dev=line, t=start))
    elif isinstance(event, Fault):
        network.bus_index(event.bus)
        end = start + event.duration
        system.add("Fault", dict(bus=event.bus, tf=start, tc=end, xf=event.reactance))
    elif isinstance(event, LoadChange):
        bus = network.bus_index(event.bus)
        load = system.add("PQ", dict(bus=event.bus, Vn=system.Bus.Vn.v[bus], p0=0, q0=0))
        steps = max(1, round(event.duration / _RAMP_STEP))
        for time in start + event.duration * (np.arange(steps) + 0.5) / steps:
            for source, power in (("Req", event.p), ("Xeq", event.q)):
                change = dict(src=source, method="+", amount=power / steps / voltage[bus] ** 2)
                system.add("Alter", dict(t=time, model="PQ", dev=load, attr="v", **change))
    elif isinstance(event, ParameterChange):
        _change_parameter(system, event)


def _change_parameter(system: Any, event: ParameterChange) -> None:
    model, position = _machines(system).get(event.machine, (None, 0))
    values = getattr(model, _PARAMETERS.get(event.parameter, event.parameter), None)
    if values is None or event.time > 0:
        raise InputError(
            f"ANDES cannot apply {event}; name a machine and a parameter of the case, at time 0"
        )
    values.v[position] *= event.factor


def _recording(system: Any, machines: dict[str, tuple[Any, int]], time: Array) -> pd.DataFrame:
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
