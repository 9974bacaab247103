"""PSS/E dynamics files (DYR): their records, and those of them that ANDES can simulate."""

import logging
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from ...models.errors import InputError
from ..files.text import read_text

log = logging.getLogger(__name__)

MACHINE_MODEL = re.compile(r"C?GEN[A-Z0-9]+|FRECHG")

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[^\s,/'"]+|[,/]""")
_COMMENT = re.compile(r"\s*(@!|[#!%])")
_INFINITE_INERTIA = "1e6"  # s; PSS/E takes H = 0 for an infinite bus, and ANDES does not
_STABILISER = re.compile(r"PSS|STAB|IEEEST|ST2CUT|IEE2ST")
_EXCITER = re.compile(r"EX|ES|SEXS|SCRX|IEEE[TX]\d|IEET|AC\d|DC\d|ST\d[A-C]|URST|BBSEX")


@dataclass(frozen=True)
class Field:
    """A record's field, and where it stands: its line, counted from 1, and its columns."""

    text: str
    line: int
    columns: slice


@dataclass(frozen=True)
class DyrRecord:
    """Its fields are a bus, a model, a machine's identifier, and then parameters."""

    fields: list[Field]
    closed: bool

    @property
    def model(self) -> str:
        names = [field.text.upper() for field in self.fields[1:4]] or [""]
        return names[-1] if names[0].startswith("USR") else names[0]

    @property
    def line(self) -> int:
        return self.fields[0].line


def read_records(path: Path) -> list[DyrRecord]:
    """Every record. One that is left open ends where a machine's begins, or with the file."""
    records, pending = [], list[Field]()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if _COMMENT.match(line):
            continue
        fields, closed = _fields(line, number)
        if pending and len(fields) > 1 and fields[0].text.isdigit() and _is_machine(fields[1]):
            records.append(DyrRecord(pending, closed=False))
            pending = []
        pending += fields
        if closed and pending:
            records.append(DyrRecord(pending, closed=True))
            pending = []
    return records + [DyrRecord(pending, closed=False)] * bool(pending)


def _is_machine(field: Field) -> bool:
    return bool(MACHINE_MODEL.fullmatch(field.text.upper()))


def _fields(line: str, number: int) -> tuple[list[Field], bool]:
    """The fields before any `/`, and whether there is one. Two commas enclose an empty field."""
    fields, previous = list[Field](), ""
    for token in _TOKEN.finditer(line):
        if token[0] == "/":
            return fields, True
        if token[0] != ",":
            fields.append(Field(token[0].strip("'\"").strip(), number, slice(*token.span())))
        elif previous == ",":
            fields.append(Field("", number, slice(token.start(), token.start())))
        previous = token[0]
    return fields, False


def usable_records(path: Path, known: Collection[str], skip_unknown: bool) -> list[list[str]]:
    """The file's records as fields: bus, model, machine, then parameters.

    A model outside `known` is an error, or with `skip_unknown` is left out, if it is a control.
    """
    records = _for_andes(path)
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


def _for_andes(path: Path) -> list[list[str]]:
    if not (records := read_records(path)):
        raise InputError(f"{path} holds no record; give a PSS/E dynamics file")
    rows = []
    for record in records:
        if not record.closed:
            raise InputError(f"{path}, line {record.line}: a record is not closed; end each with /")
        if len(record.fields) < 4:
            raise InputError(
                f"{path}, line {record.line}: a record needs a bus, a model and more; mend it"
            )
        bus, model, *rest = (field.text for field in record.fields)
        rows.append([bus, model if model == "Toggle" else record.model, *rest])
    return rows


def _few(buses: list[str]) -> str:
    return ", ".join(buses[:12]) + (f" and {len(buses) - 12} more" if len(buses) > 12 else "")
