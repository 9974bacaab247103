"""A dynamics file of either format as DYR records. A dyd's fields keep their places in the file."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ...models.errors import InputError
from ...models.inverter.records import MODELS as INVERTER_MODELS
from ...models.plant.controls.diagram import Unusable
from ...models.plant.controls.table import DIAGRAMS
from ...models.plant.sheet import MODELS
from .control_records import role_of
from .dyd import DydRecord, is_dyd, read_dyd
from .dyr import MACHINE_MODEL, DyrRecord, Field, one_a_machine, parameter, read_records
from .pslf_models import LAYOUTS, Layout

_METER_OR_LOAD = re.compile(r"\w*met[aer]|\w*mon|monit|[abowz]lwscc|_?cmpldw\w*|ld\w+|motor[wx]")
_ONE_END = 4  # fields: a bus, its name, its kV and an identifier


def read_dynamics(path: Path) -> list[DyrRecord]:
    if not is_dyd(path):
        return read_records(path)
    given = [r for r in read_dyd(path) if not _METER_OR_LOAD.fullmatch(r.model.text.lower())]
    records, compensators = [], {}
    for source in given:
        if translated := _translated(path, source):
            record, values = translated
            records.append(record)
            if MACHINE_MODEL.fullmatch(record.model):
                compensators[record.machine] = _compensator(source, record, values)
    excited = dict.fromkeys(r.machine for r in records if role_of(r.model) == "exciter")
    return one_a_machine(records, path) + [c for m in excited if (c := compensators.get(m))]


def _translated(path: Path, source: DydRecord) -> tuple[DyrRecord, Mapping[str, float]] | None:
    """The record, and its values by our names. None for one that belongs to no unit."""
    name, place = source.model.text.lower(), source.place
    is_machine = bool(MACHINE_MODEL.fullmatch(name.upper()))
    if not _names_a_unit(place):
        if is_machine or role_of(name.upper()):
            raise InputError(
                f"{path}, line {source.model.line}: this {name} names no machine; give a bus"
                ' number, "name", kV and "id" before the colon'
            )
        return None
    layout = LAYOUTS.get(name)
    head = [place[0], replace(source.model, text=layout.model if layout else name), place[3]]
    try:
        if not layout:
            # Even if a DYR model has its name, the order is PSLF's own.
            raise Unusable("is not among the PSLF models that are supported")
        base, fields = _fields(source, layout, "mva" if is_machine or name == "regc_a" else "mwcap")
    except Unusable as reason:
        return DyrRecord(head, closed=True, problem=_problem(source, str(reason))), {}
    values = defaultdict(float, {n: parameter(each.text) for n, each in fields.items()})
    problem = next(_lacking(layout, fields, values), "")
    implied = {n: _unwritten(value) for n, value in layout.implied(values).items()}
    if name == "ieeeg1" and len(place) >= 2 * _ONE_END:  # the second shaft's machine
        implied |= {"bus2": place[_ONE_END], "id2": place[2 * _ONE_END - 1]}
    elif (remote := _remote_bus(source)) and not is_machine and name != "repc_a":
        problem = f"reads bus {remote}, which the terminal does not show"
    names = _dyr_order(layout.model)
    known = fields | implied
    record = DyrRecord(
        head + [known.get(n, _unwritten(0)) for n in names],
        closed=True,
        base=base,
        extra={n: known[n] for n in (*layout.extra.split(), *implied) if n in known.keys() - names},
        problem=problem and _problem(source, problem),
    )
    return record, values


def _dyr_order(model: str) -> Sequence[str]:
    if model in INVERTER_MODELS:
        return INVERTER_MODELS[model][1].split()
    return MODELS[model].parameters if model in MODELS else DIAGRAMS[model].parameters.split()


def _names_a_unit(place: list[Field]) -> bool:
    if len(place) < _ONE_END or (len(place) > _ONE_END and not place[_ONE_END].text.isdecimal()):
        return False
    return bool(re.fullmatch("0*[1-9][0-9]*", place[0].text))


def _fields(source: DydRecord, layout: Layout, base_label: str) -> tuple[float, dict[str, Field]]:
    """Its base, or 0, and its parameters by our names."""
    if wrong := [(n, each) for n, each in source.values if not math.isfinite(parameter(each.text))]:
        label, each = wrong[0]
        raise Unusable(f"has {label + ' = ' if label else ''}{each.text!r}, where a number belongs")
    bases = [parameter(each.text) for label, each in source.values if label == base_label]
    if len(bases) > 1 or min(bases, default=0) < 0:
        raise Unusable(f"needs one {base_label}, which cannot be negative")
    given, labels = [each for each in source.values if each[0] != base_label], layout.labels
    for (label, _), expected in zip(given, labels, strict=False):
        if label and label not in expected:
            raise Unusable(f'has the label "{label}" where "{expected[-1]}" belongs')
        if layout.needs_labels and not label:
            raise Unusable(f'is read only with labels, and has no "{expected[-1]}"')
    least = len(layout.required.split())
    if not least <= len(given) <= len(labels):
        count = f"{least} to {len(labels)}" if least < len(labels) else least
        raise Unusable(f"has {len(given)} parameters, and should have {count}")
    return sum(bases), {names[0]: each for names, (_, each) in zip(labels, given, strict=False)}


def _lacking(
    layout: Layout, fields: Mapping[str, Field], values: Mapping[str, float]
) -> Iterator[str]:
    for labels in layout.labels[: len(fields)]:
        name = labels[0]
        is_exact = layout.only_if[name](values) if name in layout.only_if else True
        if not is_exact or (name in layout.zero.split() and values[name]):
            yield f"has {labels[-1]} = {values[name]:g}, which our {layout.model} cannot represent"


def _compensator(
    source: DydRecord, machine: DyrRecord, values: Mapping[str, float]
) -> DyrRecord | None:
    """PSLF has it in the machine's record, and subtracts the drop that IEEEVC adds."""
    impedance, remote = [-values.get(name, 0.0) for name in ("rcomp", "xcomp")], _remote_bus(source)
    if not (any(impedance) or remote):
        return None
    bus, model, identifier = machine.fields[:3]
    fields = [bus, replace(model, text="IEEEVC"), identifier, *map(_unwritten, impedance)]
    problem = f"regulates bus {remote}, which the terminal does not show"
    return DyrRecord(fields, closed=True, problem=_problem(source, problem) if remote else "")


def _remote_bus(source: DydRecord) -> int:
    buses = [int(each.text) for each in source.place[: _ONE_END + 1 : _ONE_END]]
    return buses[-1] if buses[-1] != buses[0] else 0


def _problem(source: DydRecord, reason: str) -> str:
    return f"{source.model.text.lower()} on line {source.model.line} {reason}"


def _unwritten(value: float) -> Field:
    return Field(repr(value), 0, slice(0, 0))
