"""The records of a DYR or dyd file that ANDES can simulate, in the spelling that it needs."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...models.errors import InputError
from ...models.plant.controls.table import DIAGRAMS
from ...models.plant.sheet import MODELS
from ..cases.builder import Generator
from ..cases.control_records import role_of
from ..cases.data_sheets import site_name
from ..cases.dynamics_file import read_dynamics
from ..cases.dyr import MACHINE_MODEL, DyrRecord, parameter

log = logging.getLogger(__name__)

_INFINITE_INERTIA = "1e6"  # s; PSS/E takes H = 0 for an infinite bus, and ANDES does not
_MISREAD = (
    "ESST1A",
    "ESAC1A",
    "AC8B",
)  # whose parameters ANDES expects in an order that is not PSS/E's
_AS_OURS = dict(kP="kpr", kI="kir", kD="kdr", Td="tdr", VPMAX="vpidmax", VPMIN="vpidmin")
_EVENTS = ("Toggle", "FAULT")  # ANDES's own, which some of its cases have
# The power of a turbine's rating by which each parameter goes to its machine's base
_TO_MACHINE_BASE = {
    "TGOV1": {"r": -1, "vmax": 1, "vmin": 1, "dt": 1},
    "GAST": {"r": -1, "at": 1, "vmax": 1, "vmin": 1, "dt": 1},
    "IEEEG1": {"k": 1, "uo": 1, "uc": 1, "pmax": 1, "pmin": 1},
    "HYGOV": {"at": 1, "dturb": 1},
}
_NO_LIMIT = 99.0  # pu


def records_for(
    path: Path, generators: Sequence[Generator], known: Mapping[str, Any], skip_unknown: bool
) -> tuple[list[list[str]], dict[str, int]]:
    """The records of the running generators, each with its place among them as its identifier.

    Also returns each machine's place by its site, which is the name that its data sheet has.
    `known` is ANDES's table of models.
    """
    places = {
        (each.bus, each.identifier): k for k, each in enumerate(generators) if each.identifier
    }
    records, sites, seen, idle = [], {}, Counter[int](), []
    for record in usable_records(path, {*known, *MODELS}, skip_unknown, generators):
        bus, model, machine, *fields = record
        if not math.isfinite(parameter(bus)):
            raise InputError(f"{path}: {bus!r} is not a bus number; give one")
        number = abs(int(parameter(bus)))
        seen[number] += model in MODELS
        if (place := places.get((number, machine.upper() or "1"))) is None:
            idle += [bus] * (model in MODELS)
            continue
        if model in MODELS:
            sites[site_name("gen", number, seen[number])] = place
        names = MODELS[model].parameters if model in MODELS else known[model]["inputs"][2:]
        if len(fields) != len(names):
            raise InputError(
                f"{path}: the {model} at bus {bus} has {len(fields)} parameters, and ANDES's has"
                f" {len(names)}; correct the record"
            )
        if model in _MISREAD:
            given = dict(zip(DIAGRAMS[model].parameters.split(), fields, strict=True))
            fields = [given[_AS_OURS.get(name, name.lower())] for name in names]
        values = {name: parameter(text) for name, text in zip(names, fields, strict=True)}
        if "ID2" in values:  # the second machine of a cross-compound unit
            values["ID2"] = places.get((int(values["BUS2"]), fields[1].upper()), 0)
        values |= {"CKTID": 0.0} if "CKTID" in values else {}
        if wrong := [name for name, value in values.items() if not math.isfinite(value)]:
            raise InputError(
                f"{path}: the {model} at bus {bus} has no number for {wrong[0]}; correct it"
            )
        records.append((number, model, place, values))
    if idle:
        log.warning("%s: the machines at bus %s are not running in the case", path, _few(idle))
    _name_stand_ins(path, [(str(bus), model) for bus, model, *_ in records], known)
    return [_spelt(*record) for record in records], sites


def _spelt(bus: int, model: str, place: int, values: dict[str, float]) -> list[str]:
    if model in MODELS and model != "GENCLS":
        if not values.get("tq1"):  # With xq1 = xq, the q axis has no transient circuit.
            values |= {"xq1": values["xq"], "tq1": 1.0}
        model, values = "GENROU", {name: values[name] for name in MODELS["GENROU"].parameters}
    if model == "ESAC1A" and values["KF"]:  # ANDES's lacks the feedback that keeps it stable.
        for limit in ("MAX", "MIN"):
            both = (values[f"VR{limit}"], values[f"VA{limit}"] or math.inf)
            values[f"VR{limit}"] = min(both, key=abs)
        model = "EXAC1"
        values = {name: values[name.upper()] for name in DIAGRAMS[model].parameters.split()}
    return [str(bus), model, str(place), *(f"{value:.17g}" for value in values.values())]


def _name_stand_ins(path: Path, records: list[tuple[str, str]], known: Mapping[str, Any]) -> None:
    for model in dict.fromkeys(model for _, model in records):
        buses = _few([bus for bus, other in records if other == model])
        if model in MODELS and model not in ("GENROU", "GENCLS"):
            log.warning(
                "%s: the %s at bus %s runs as a GENROU, whose saturation differs%s",
                path,
                model,
                buses,
                ", and whose x''q is its x''d" if "xq2" in MODELS[model].parameters else "",
            )
        elif model not in MODELS and (stand_in := known[model]["destination"]) != model:
            log.warning(
                "%s: ANDES runs the %s at bus %s as a typical %s", path, model, buses, stand_in
            )


def usable_records(
    path: Path, known: Collection[str], skip_unknown: bool, generators: Sequence[Generator] = ()
) -> list[list[str]]:
    """The file's records as fields: bus, model, machine, then parameters.

    A model outside `known` is an error, or with `skip_unknown` is left out, if it is a control.
    """
    records = _for_andes(path, generators)
    unknown = [record for record in records if record[1] not in (*known, *_EVENTS)]
    places: dict[str, list[str]] = {}
    for bus, model, *_ in unknown:
        places.setdefault(model, []).append(bus)
    named = "; ".join(f"{model} at bus {_few(buses)}" for model, buses in places.items())
    if any(MACHINE_MODEL.fullmatch(model) for model in places):
        raise InputError(f"{path}: ANDES lacks {named}; replace each machine by GENROU or GENCLS")
    if unknown and not skip_unknown:
        raise InputError(
            f"{path}: ANDES lacks {named}; add skip_unknown_models=true to go on without"
        )
    if unknown:
        log.warning("%s: going on without %s", path, named)
    unexcited = {(r[0], r[2]) for r in unknown if role_of(r[1]) == "exciter"}
    idle = [
        r
        for r in records
        if r[1] in known and role_of(r[1]) == "stabiliser" and (r[0], r[2]) in unexcited
    ]
    if idle:
        log.warning("%s: so the stabilisers at bus %s go too", path, _few([r[0] for r in idle]))
    for record in records:
        if record[1] == "GENCLS" and parameter(record[3]) == 0:
            record[3] = _INFINITE_INERTIA
    return [r for r in records if r[1] in known and r[1] not in _EVENTS and r not in idle]


def _for_andes(path: Path, generators: Sequence[Generator]) -> list[list[str]]:
    if not (records := read_dynamics(path)):
        raise InputError(f"{path} holds no record; give a DYR or a dyd file")
    rows, by_machine = [], {(str(each.bus), each.identifier): each for each in generators}
    for record in records:
        if record.problem:
            if MACHINE_MODEL.fullmatch(record.model):
                raise InputError(f"{path}: the {record.problem}; correct it, or use genrou")
            # Under this name it is unknown to ANDES, and keeps its role.
            bus, _, machine = (field.text for field in record.fields[:3])
            rows.append([bus, f"{record.model} (the {record.problem})", machine])
            continue
        if not record.closed:
            raise InputError(f"{path}, line {record.line}: a record is not closed; end each with /")
        if len(record.fields) < 4:
            raise InputError(
                f"{path}, line {record.line}: a record needs a bus, a model and more; correct it"
            )
        if record.model == "IEEEVC" and not record.fields[3].line:
            # A dyd's machine implies it, and with ANDES's own no exciter starts at rest.
            log.warning("%s, line %d: ANDES leaves out rcomp and xcomp", path, record.line)
            continue
        bus, model, machine = (field.text for field in record.fields[:3])
        rest = [machine, *_as_in_the_case(path, record, by_machine.get(record.machine))]
        rows.append([bus, model if model == "Toggle" else record.model, *rest])
    return rows


def _as_in_the_case(path: Path, record: DyrRecord, generator: Generator | None) -> list[str]:
    """Its parameters. ANDES takes every base, and the stator's impedance, from the RAW file."""
    texts, extra = [field.text for field in record.parameters], record.extra_values
    if not generator:
        return texts
    place, rating = f"{path}, line {record.line}", record.base / generator.rating or 1.0
    if record.model in MODELS and not math.isclose(rating, 1, rel_tol=1e-4):
        raise InputError(
            f"{place}: mva = {record.base:g}, and the RAW file's MBASE is {generator.rating:g};"
            " give the RAW file's generator the same base"
        )
    used = {"ra": generator.source.real, "xd1": generator.source.imag}
    if lost := [
        f"{name} = {value:g}"
        for name, value in extra.items()
        if not math.isclose(value, used.get(name, 0), abs_tol=1e-5) and abs(value) < _NO_LIMIT
    ]:
        instead = "takes the RAW file's ZSOURCE for" if record.model in MODELS else "leaves out"
        log.warning("%s: ANDES %s %s", place, instead, ", ".join(lost))
    if record.base and (powers := _TO_MACHINE_BASE.get(record.model)):
        names = DIAGRAMS[record.model].parameters.split()
        return [
            repr(parameter(text) * rating ** powers[name]) if name in powers else text
            for name, text in zip(names, texts, strict=True)
        ]
    return texts


def _few(buses: list[str]) -> str:
    return ", ".join(buses[:12]) + (f" and {len(buses) - 12} more" if len(buses) > 12 else "")
