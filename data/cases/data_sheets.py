"""The units of a DYR or dyd file: each machine's data sheet, and its controls."""

import logging
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from ...models.errors import InputError
from ...models.inverter.records import Plant
from ...models.plant.controls.table import Control
from ...models.plant.sheet import MODELS, Sheet
from ...models.plant.unit import Controls
from ..files.text import with_replacements
from ..recordings.recording import Recording
from .builder import Generator
from .control_records import controls_of
from .dyd import is_dyd
from .dynamics_file import read_dynamics
from .dyr import MACHINE_MODEL, DyrRecord, parameter
from .inverter_records import CONVERTER_MODEL, fields_of, plant_of
from .pslf_models import LAYOUTS
from .psse_raw import read_generators

log = logging.getLogger(__name__)

EXAMPLE = Path(__file__).with_name("plant.dyr")
SOLAR = EXAMPLE.with_name("solar.dyr")

T = TypeVar("T")

_USUAL_FREQUENCY = 60.0
_TYPICAL_XD1 = 0.3  # pu


@dataclass(frozen=True)
class SheetFile:
    """A dynamics file's machine records by site, and what a RAW file says of their generators."""

    path: Path
    records: Mapping[str, DyrRecord]
    frequency: float
    generators: Mapping[tuple[int, str], Generator]
    other_records: Mapping[tuple[str, str], list[DyrRecord]]  # by the fields that name a machine
    stated_bases: Mapping[str, float] = field(default_factory=dict)  # MVA by site, from elsewhere
    converters: Mapping[str, DyrRecord] = field(default_factory=dict)  # of the inverter plants
    twins: Mapping[str, Sequence[str]] = field(default_factory=dict)  # for which a site stands

    @classmethod
    def read(cls, path: Path, raw: Path | None = None, frequency: float | None = None) -> Self:
        if raw and raw.suffix.lower() != ".raw":
            raise InputError(f"dynamics_file= goes with a PSS/E RAW case, which {raw} is not")
        nominal, generators = read_generators(raw) if raw else (_USUAL_FREQUENCY, {})
        records, others, seen = {}, dict[tuple[str, str], list[DyrRecord]](), Counter[int]()
        converters, seen_converters = {}, Counter[int]()
        for record in read_dynamics(path):
            if MACHINE_MODEL.fullmatch(record.model):
                seen[bus := _bus(path, record)] += 1
                records[site_name("gen", bus, seen[bus])] = record
            elif CONVERTER_MODEL.fullmatch(record.model) and len(record.fields) > 2:
                seen_converters[bus := _bus(path, record)] += 1
                converters[site_name("inv", bus, seen_converters[bus])] = record
            elif hidden := [f for f in record.fields[2:] if f.text.upper() in MODELS]:
                raise InputError(
                    f"{path}, line {hidden[0].line}: {hidden[0].text} stands inside another record;"
                    " begin each record on a line of its own, and end it with /"
                )
            elif len(record.fields) > 2:
                others.setdefault(record.machine, []).append(record)
        if not records and not converters:
            pslf = ", ".join(name for name, each in LAYOUTS.items() if each.model in MODELS)
            wanted = (
                f"dyd file with {pslf}" if is_dyd(path) else f"DYR file with {', '.join(MODELS)}"
            )
            raise InputError(f"{path} holds no machine; give a {wanted}")
        return cls(path, records, frequency or nominal, generators, others, converters=converters)

    @property
    def suffix(self) -> str:
        """That of the file's format, whatever the file is called."""
        return ".dyd" if is_dyd(self.path) else ".dyr"

    def sheets(self, sites: Collection[str] | None = None) -> dict[str, Sheet]:
        """The sheets of these sites. By default all that can be used, with a warning for others."""
        if sites is not None:
            return {site: self._sheet(site) for site in map(self._spelt, sites)}
        return self._usable(self.records)

    def _usable(self, sites: Collection[str]) -> dict[str, Sheet]:
        if not sites:
            raise InputError(
                f"{self.path} holds only inverter plants, which have no rotor to estimate;"
                " use validate or calibrate"
            )
        usable, problems = {}, []
        for site in sites:
            try:
                usable[site] = self._sheet(site)
            except InputError as error:
                problems.append(error)
        if not usable:
            raise min(problems, key=lambda problem: "infinite bus" in str(problem))
        for problem in problems:
            log.warning("left out a machine: %s", problem)
        return usable

    def sheets_in(self, recordings: Sequence[Recording]) -> dict[str, Sheet]:
        """The sheets of the machines that any of the recordings holds."""
        held = {site.casefold() for recording in recordings for site in recording.machines}
        if not (common := [site for site in self.records if site in held]):
            raise InputError(
                f"{recordings[0].source} has no machine in common with {self.path};"
                f" name its sites among {self._known}"
            )
        return self._usable(common)

    def records_of(self, site: str) -> list[DyrRecord]:
        """Its machine's first, or its converter's."""
        first = self._first(site)
        return [first, *self.other_records.get(first.machine, [])]

    def plant(self, site: str, impedance: complex = 0j) -> Plant:
        """An inverter plant, with that impedance before its meter."""
        return plant_of(self.records_of(site), f"{self.path}: {site}", impedance)

    def units_at(self, bus: int) -> list[str]:
        sites = [*self.records, *self.converters]
        return [s for s in sites if s not in self.twins and _bus(self.path, self._first(s)) == bus]

    def standing_for(self, site: str, twins: Sequence[str]) -> Self:
        """With one more site, which is these identical units as one."""
        kind = "records" if twins[0] in self.records else "converters"
        added: Any = {kind: {**getattr(self, kind), site: self._first(twins[0])}}
        return replace(self, twins={**self.twins, site: twins}, **added)

    def resting_power(self, site: str) -> complex | None:
        """In MW and Mvar, by the RAW file."""
        return generator.power if (generator := self._generator(site)) else None

    def base_mva(self, site: str) -> float | None:
        if twins := self.twins.get(site):
            return (
                self.stated_bases.get(site) or len(twins) * (self.base_mva(twins[0]) or 0) or None
            )
        generator = self._generator(site)
        elsewhere = generator.rating if generator else self.stated_bases.get(site)
        return self._first(site).base or elsewhere

    def controls(self, site: str) -> Controls:
        return controls_of(self.records_of(site)[1:], self.base_mva(site))

    def edited(
        self,
        sheets: Mapping[str, Sheet],
        controls: Mapping[str, Sequence[Control]] = {},
        plants: Mapping[str, Plant] = {},
    ) -> bytes:
        """The file with these sites' changed parameters, and every other byte as it was."""
        changes = dict[tuple[int, int, int], str]()
        for site, sheet in self._to_each_twin(sheets):
            order = MODELS[sheet.model].parameters
            changes |= _changes(self.path, self.records[site], order, sheet.values)
        for site, own in self._to_each_twin(controls):
            records = {record.model: record for record in self.records_of(site)}
            for each in own:
                fitted = {n: each.values[n] for n in each.diagram.of_kind("parameter", "gain")}
                names = each.diagram.parameters.split()
                changes |= _changes(self.path, records[each.model], names, fitted)
        for site, plant in self._to_each_twin(plants):
            for name, place in fields_of(self.records_of(site)).items():
                if place.line and plant.values[name] != parameter(place.text):
                    changes[place.line, place.columns.start, place.columns.stop] = (
                        f"{plant.values[name]:g}"
                    )
        return with_replacements(self.path, changes)

    def _to_each_twin(self, by_site: Mapping[str, T]) -> list[tuple[str, T]]:
        return [(s, own) for site, own in by_site.items() for s in self.twins.get(site, [site])]

    def _first(self, site: str) -> DyrRecord:
        return self.records.get(site) or self.converters[site]

    def _generator(self, site: str) -> Generator | None:
        record = self._first(site)
        return self.generators.get((_bus(self.path, record), record.fields[2].text.upper()))

    @property
    def _known(self) -> str:
        sites = [*self.records, *self.converters]
        return ", ".join(sites[:12]) + (" and more" if len(sites) > 12 else "")

    def _spelt(self, site: str) -> str:
        if site.casefold() in self.converters:
            raise InputError(f"{site} is an inverter plant, which has no rotor; drop it here")
        if site.casefold() not in self.records:
            raise InputError(f"{self.path} has no machine {site}; use {self._known}")
        return site.casefold()

    def _sheet(self, site: str) -> Sheet:
        record = self.records[site]
        place = f"{self.path}, line {record.line}: {site}"
        if record.problem:
            raise InputError(
                f"{place}'s {record.problem}; correct the record, or use another model"
            )
        if record.model not in MODELS:
            raise InputError(
                f"{place} is a {record.model}, which is not supported;"
                f" give it as one of {', '.join(MODELS)}"
            )
        values, assumed = _values(record, place), tuple[str, ...]()
        if generator := self._generator(site):
            values["ra"] = generator.source.real
        values |= record.extra_values
        if record.model == "GENCLS" and values["h"] == 0:
            raise InputError(f"{place} has H = 0, an infinite bus; choose another machine")
        if "xd1" not in values:
            values["xd1"] = generator.source.imag if generator else _TYPICAL_XD1
            if not generator:
                assumed = ("xd1",)
                log.warning(
                    "%s is a GENCLS, whose reactance only a RAW case_file= gives; %g pu is assumed",
                    *(place, _TYPICAL_XD1),
                )
        sheet = Sheet(record.model, values, assumed)
        if faults := list(sheet.faults()):
            raise InputError(
                f"{place} has parameters out of physical order: {', and '.join(faults)}; correct"
                " the record"
            )
        return sheet


def site_name(kind: str, bus: int, count: int) -> str:
    return f"{kind}{bus}_{count}" if count > 1 else f"{kind}{bus}"


def _changes(
    path: Path, record: DyrRecord, names: Sequence[str], values: Mapping[str, float]
) -> dict[tuple[int, int, int], str]:
    changes = {}
    for name, each in (*zip(names, record.parameters, strict=True), *record.extra.items()):
        if name in values and values[name] != parameter(each.text):
            if not each.line:
                raise InputError(
                    f"{path}, line {record.line}: the record ends before {name}, so its new value"
                    f" of {values[name]:g} has no place; write the record out in full"
                )
            changes[each.line, each.columns.start, each.columns.stop] = repr(float(values[name]))
    return changes


def _bus(path: Path, record: DyrRecord) -> int:
    if not re.fullmatch(r"-?[0-9]{1,9}", text := record.fields[0].text):
        raise InputError(f"{path}, line {record.line}: {text!r} is not a bus number; give one")
    return abs(int(text))


def _values(record: DyrRecord, place: str) -> dict[str, float]:
    names, fields = MODELS[record.model].parameters, record.parameters
    if not record.closed:
        raise InputError(f"{place} has a record that is not closed; end it with /")
    if len(fields) != len(names):
        raise InputError(
            f"{place} has {len(fields)} parameters, and a {record.model} has {len(names)};"
            f" give {' '.join(names)}, with decimal points"
        )
    values = {}
    for name, each in zip(names, fields, strict=True):
        values[name] = parameter(each.text)
        if not math.isfinite(values[name]):
            raise InputError(
                f"{place} has {name} = {each.text!r}, where a number belongs; correct it"
            )
    return values
