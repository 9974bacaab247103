"""PSS/E dynamics files (DYR), as records."""

import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..files.text import read_text

log = logging.getLogger(__name__)

MACHINE_MODEL = re.compile(r"C?GEN[A-Z0-9]+|FRECHG")

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[^\s,/'"]+|[,/]""")
_MODEL = re.compile(r"[A-Za-z][A-Za-z0-9_]{3,}")  # An identifier has two characters at most.
_COMMENT = re.compile(r"\s*(@!|[#!%])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Field:
    """A record's field, and where it stands: its line, counted from 1, and its columns.

    One that the file only implies has a line of 0.
    """

    text: str
    line: int
    columns: slice


@dataclass(frozen=True)
class DyrRecord:
    """Its fields are a bus, a model, a machine's identifier, and then parameters.

    Attributes:
        base: in a dyd, a machine's MVA or a turbine's MW. 0 if none is given.
        extra: a dyd's values that have no place among the fields.
        problem: why a dyd's record cannot be run, as a phrase that begins with its model.
    """

    fields: list[Field]
    closed: bool
    base: float = 0.0
    extra: Mapping[str, Field] = field(default_factory=dict)
    problem: str = ""

    @property
    def extra_values(self) -> dict[str, float]:
        return {name: parameter(each.text) for name, each in self.extra.items()}

    @property
    def model(self) -> str:
        names = [field.text.upper() for field in self.fields[1:4]] or [""]
        return names[-1] if names[0].startswith("USR") else names[0]

    @property
    def parameters(self) -> list[Field]:
        """A user model's come after its name and six counts."""
        return self.fields[10 if self.fields[1].text.upper().startswith("USR") else 3 :]

    @property
    def machine(self) -> tuple[str, str]:
        """Its bus and its identifier, each in one spelling."""
        return self.fields[0].text.lstrip("-0"), self.fields[2].text.upper() or "1"

    @property
    def line(self) -> int:
        return self.fields[0].line


def read_records(path: Path) -> list[DyrRecord]:
    """Every record. One that is left open ends where another begins, or with the file."""
    records, pending = [], list[Field]()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if _COMMENT.match(line):
            continue
        fields, closed = _fields(line, number)
        if pending and _begins_a_record(fields):
            if not _begins_a_record(pending):
                log.warning(
                    "%s, line %d: this is no record, and is passed over; begin a remark with @!",
                    *(path, pending[0].line),
                )
            else:
                records.append(DyrRecord(pending, closed=False))
            pending = []
        pending += fields
        if closed and pending:
            records.append(DyrRecord(pending, closed=True))
            pending = []
    return one_a_machine(records + [DyrRecord(pending, closed=False)] * bool(pending), path)


def one_a_machine(records: list[DyrRecord], path: Path) -> list[DyrRecord]:
    """A later record of a machine takes the place of the earlier, so no other is renamed."""
    kept: dict[object, DyrRecord] = {}
    for place, record in enumerate(records):
        key: object = place
        if len(record.fields) > 2 and MACHINE_MODEL.fullmatch(record.model):
            key = bus, machine = record.machine
            if key in kept:
                log.warning(
                    "%s: lines %d and %d both give machine %s at bus %s, and the later is used;"
                    " delete one, or give each its own ID",
                    *(path, kept[key].line, record.line, machine, bus),
                )
        kept[key] = record
    return list(kept.values())


def _begins_a_record(fields: list[Field]) -> bool:
    """With a bus and a model. No record's later line begins with a whole number and such a name."""
    bus, model = (each.text for each in fields[:2]) if len(fields) > 1 else ("", "")
    return bus.lstrip("-").isdigit() and bool(_MODEL.fullmatch(model))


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


def parameter(text: str) -> float:
    """NaN for what is no number. As in PSS/E, an empty field is 0."""
    if not _NUMBER.fullmatch(text or "0"):
        return math.nan
    return float(text.upper().replace("D", "E") or 0)
