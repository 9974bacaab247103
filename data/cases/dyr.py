"""PSS/E dynamics files (DYR), as far as is needed to hand ANDES what it can simulate."""

import logging
import re
from collections.abc import Collection
from pathlib import Path

from ...models.errors import InputError
from ..files.text import read_lines
from .psse_raw import split_fields

log = logging.getLogger(__name__)

_INFINITE_INERTIA = "1e6"  # s; PSS/E takes H = 0 for an infinite bus, and ANDES does not
_STABILISER = re.compile(r"PSS|STAB|IEEEST|ST2CUT|IEE2ST")
_EXCITER = re.compile(r"EX|ES|SEXS|SCRX|IEEE[TX]\d|IEET|AC\d|DC\d|ST\d[A-C]|URST|BBSEX")


def usable_records(path: Path, known: Collection[str], skip_unknown: bool) -> list[list[str]]:
    """The file's records as fields: bus, model, machine, then parameters.

    A model outside `known` is an error, or with `skip_unknown` is left out, if it is a control.
    """
    records = _records(path)
    unknown = [record for record in records if record[1] not in known]
    places: dict[str, list[str]] = {}
    for bus, model, *_ in unknown:
        places.setdefault(model, []).append(bus)
    named = "; ".join(f"{model} at bus {_few(buses)}" for model, buses in places.items())
    if any(re.match(r"GEN|CGEN", model) for model in places):
        raise InputError(f"{path}: ANDES lacks {named}; replace each machine by GENROU or GENCLS")
    if unknown and not skip_unknown:
        raise InputError(
            f"{path}: ANDES lacks {named}; add skip_unknown_models=true to go on without"
        )
    if unknown:
        log.warning("%s: going on without %s", path, named)
    unexcited = {
        (r[0], r[2]) for r in unknown if _EXCITER.match(r[1]) and not _STABILISER.match(r[1])
    }
    idle = [
        r
        for r in records
        if r[1] in known and _STABILISER.match(r[1]) and (r[0], r[2]) in unexcited
    ]
    if idle:
        log.warning("%s: so the stabilisers at bus %s go too", path, _few([r[0] for r in idle]))
    for record in records:
        if record[1] == "GENCLS" and re.fullmatch(r"0*\.?0*([eE][-+]?\d+)?", record[3]):
            record[3] = _INFINITE_INERTIA
    return [record for record in records if record[1] in known and record not in idle]


def _records(path: Path) -> list[list[str]]:
    records, fields, first = [], list[str](), 0
    for number, line in enumerate(read_lines(path), 1):
        if line.lstrip().startswith("@!"):
            continue
        first, fields = first if fields else number, fields + split_fields(line)
        if "/" in re.sub(r"'[^']*'", "", line) and fields:
            if len(fields) < 4:
                raise InputError(
                    f"{path}, line {first}: a record needs a bus, a model and more; mend it"
                )
            model = fields[3] if fields[1].upper().startswith("USR") else fields[1]
            records.append([fields[0], model if model == "Toggle" else model.upper(), *fields[2:]])
            fields = []
    if fields or not records:
        raise InputError(f"{path}, line {first}: a record is not closed; end each with /")
    return records


def _few(buses: list[str]) -> str:
    return ", ".join(buses[:12]) + (f" and {len(buses) - 12} more" if len(buses) > 12 else "")
