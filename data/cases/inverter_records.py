"""An inverter plant from its records."""

import math
import re
from collections.abc import Sequence

from ...models.errors import InputError
from ...models.inverter.records import KQV_ALWAYS, MODELS, REACTANCE, RESISTANCE, Plant
from .dyr import DyrRecord, Field, parameter

CONVERTER_MODEL = re.compile(r"REGC\w*")

_NAMES_A_LINE = "circuit"


def fields_of(records: Sequence[DyrRecord]) -> dict[str, Field]:
    """Those of the supported records, by the names of a `Plant`'s values."""
    fields: dict[str, Field] = {}
    for record in (each for each in records if each.model in MODELS and not each.problem):
        part, names = MODELS[record.model]
        pairs = zip(names.split(), record.parameters, strict=True)
        fields |= {f"{part}.{name}": field for name, field in pairs if name != _NAMES_A_LINE}
    return fields


def plant_of(records: Sequence[DyrRecord], place: str, impedance: complex = 0j) -> Plant:
    """`place` names the file and the site. The `impedance` lies between it and its meter."""
    usable = [each for each in records if each.model in MODELS and not each.problem]
    for record in usable:
        names = MODELS[record.model][1].split()
        if len(record.parameters) != len(names) or not record.closed:
            raise InputError(
                f"{place}'s {record.model} on line {record.line} has {len(record.parameters)}"
                f" fields, and needs {len(names)} and a closing /; give {' '.join(names)}"
            )
    models = sorted(each.model for each in usable if each.model != "REPCA1")
    if models not in (["REECA1", "REGCA1"], ["REECB1", "REGCA1"]):
        held = ", ".join(each.problem or each.model for each in records)
        raise InputError(f"{place} has {held}; give it one REGCA1, and one REECA1 or REECB1")
    values = {}
    for name, field in fields_of(usable).items():
        values[name] = parameter(field.text)
        is_a_lag = name.partition(".")[2] in ("tg", "tfltr", "trv", "tp", "tiq", "tpord", "tfv")
        if not math.isfinite(values[name]) or (is_a_lag and values[name] < 0):
            raise InputError(
                f"{place} has {name} = {field.text!r} on line {field.line}; correct it"
            )
    values |= {RESISTANCE: impedance.real, REACTANCE: impedance.imag}
    return Plant(values | {KQV_ALWAYS: float("REECB1" in models)})
