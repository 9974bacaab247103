"""One site of a channel map: its columns, its bases, and their way to the default units."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.transformer import behind_impedance
from ...models.machine.layout import TERMINAL
from ..files.schema import Schema, suggestion
from ..files.tables import Table
from ..files.units import known_unit
from .channels import ANGLES, QUANTITIES, STATUS, units_of
from .draft.meaning import phase_in
from .phases import Pair, Rotation, ThreePhases, lead_of, sequences
from .quality import Status

_PARTS = ("v_re", "v_im", "i_re", "i_im")
_OTHER_PART = {"mag": "ang", "ang": "mag", "re": "im", "im": "re"}
MAPPED_QUANTITIES = [*QUANTITIES, *_PARTS]
_ROOT_3 = 3**0.5
# Each unit in kV line to line, kA, MW or Hz.
_VOLTS = {"v_ll": 1e-3, "kv_ll": 1.0, "v_ln": 1e-3 * _ROOT_3, "kv_ln": _ROOT_3}
_FIELD_VOLTS = {"v": 1.0, "kv": 1e3}  # in V
_AMPERES = {"a": 1e-3, "ka": 1.0}
_WATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "var": 1e-6, "kvar": 1e-3, "mvar": 1.0}
_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi)}


class Column(Schema):
    column: str | tuple[str, str, str]  # three are the phases, in their order of rotation
    unit: str = ""  # which only a status may lack
    scale: float = 1.0  # for a sign, or a transformer's ratio

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,) if isinstance(self.column, str) else self.column


class Transformer(Schema):
    """A step-up transformer between the terminal and the PMU, in pu on the site's base.

    As in PSS/E, the ideal `ratio` is at the high side, whose voltage leads by `shift` degrees.
    """

    x: float = Field(gt=0, le=1)
    r: float = Field(default=0.0, ge=0, le=1)
    ratio: float = Field(default=1.0, ge=0.5, le=1.5)
    shift: float = 0.0

    def at_terminal(self, high: Mapping[str, Array]) -> dict[str, Array]:
        """The terminal's channels from the high side's."""
        voltage = high["v_mag"] / self.ratio, high["v_ang"] - np.radians(self.shift)
        terminal = behind_impedance(*voltage, high["p"] + 1j * high["q"], complex(self.r, self.x))
        return dict(zip(TERMINAL, terminal, strict=True))


class Member(Schema):
    """One of several units behind a meter, with its resting MW and Mvar if they are known."""

    base_mva: PositiveFloat | None = None
    p: float | None = None
    q: float = 0.0


class Site(Schema):
    base_mva: PositiveFloat | None = None
    base_kv: PositiveFloat | None = None  # line to line
    base_hz: PositiveFloat | None = None
    base_vf: PositiveFloat | None = None  # the field's volts at 1 pu
    system_mva: PositiveFloat | None = None  # the base of the unit pu_system
    status: Status | None = None
    transformer: Transformer | None = None
    between_phases: Pair | Literal[False] | None = None  # of the voltage's first column
    rotation: Rotation | None = None  # of the phases so named
    units: list[str] | dict[str, Member] = []  # of the dynamics file, that its meter sees together
    channels: dict[str, Column] = {}

    @model_validator(mode="after")
    def _can_be_converted(self) -> Self:
        if not (self.channels or self.transformer or self.base_mva or self.units):
            raise ValueError("a site needs its `channels`; add them")
        for quantity in self.channels:
            if quantity not in MAPPED_QUANTITIES:
                hint = (
                    suggestion(quantity, MAPPED_QUANTITIES) or f"use {', '.join(MAPPED_QUANTITIES)}"
                )
                raise ValueError(f"{quantity} is not a quantity; {hint}")
            if quantity in _PARTS and not {f"{quantity[0]}_re", f"{quantity[0]}_im"} <= set(
                self.channels
            ):
                raise ValueError(f"{quantity} lacks the other part of its phasor; add it")
            self.factor(quantity)
        counts = {quantity: len(source.columns) for quantity, source in self.channels.items()}
        for quantity in [quantity for quantity, count in counts.items() if count == 3]:
            letter, _, part = quantity.partition("_")
            if counts.get(f"{letter}_{_OTHER_PART.get(part)}") != 3:
                raise ValueError(
                    f"{quantity} has three phases; list them for both parts of a phasor"
                )
        return self

    @cached_property
    def has_three_phases(self) -> bool:
        return any(len(source.columns) == 3 for source in self.channels.values())

    @property
    def vf_stays_in_volts(self) -> bool:
        unit = known_unit(self.channels["vf"].unit) if "vf" in self.channels else None
        return self.base_vf is None and (unit or "").casefold() in _FIELD_VOLTS

    def good_rows(self, table: Table) -> Array:
        return self.status.rows(table) if self.status else np.ones(len(table.cells), dtype=bool)

    def contradictions(self, table: Table) -> Iterator[str]:
        """Each column whose file states another unit than the map, which has no `scale` for it."""
        for source in self.channels.values():
            mapped = (known_unit(source.unit) or source.unit).partition("_")[0]
            for name in source.columns:
                try:
                    stated = known_unit(table.unit(table.headings[table.position(name)]))
                except InputError:  # `values` reports that.
                    continue
                if stated and stated.partition("_")[0] != mapped and abs(source.scale) == 1:
                    yield f"{name} is read in the map's {source.unit}, but the file says {stated}"

    def values(self, table: Table) -> dict[str, Array]:
        """Its quantities in the default units, with each phasor polar and of positive sequence."""
        values = {quantity: self._read(table, quantity) for quantity in self.channels}
        for x in "vi":
            if f"{x}_re" in values or len(values.get(f"{x}_ang", ())) == 3:
                phases = _phasors(values, x)
                phasor = sequences(phases)[1:2] if len(phases) == 3 else phases
                values |= {f"{x}_mag": np.abs(phasor), f"{x}_ang": np.angle(phasor)}
        if self.voltage_lead and "v_ang" in values:
            values["v_ang"] = values["v_ang"] - self.voltage_lead
        return {quantity: rows[0] for quantity, rows in values.items() if quantity not in _PARTS}

    def three_phases(self, table: Table) -> dict[str, ThreePhases]:
        """Its voltage `v` and its current `i`, if they are given by phase."""
        found = {}
        for x in "vi":
            parts = [q for q, c in self.channels.items() if q[0] == x and len(c.columns) == 3]
            if parts:
                phasors = _phasors({q: self._read(table, q) for q in parts}, x)
                phasors[:, ~self.good_rows(table)] = np.nan
                names = [
                    f"phase {phase.upper()} ({column})" if phase else column
                    for column, phase in self._phases_named[x].items()
                ]
                names = names if len(names) == 3 else list(self.channels[parts[0]].columns)
                found[x] = ThreePhases(x, phasors, names, x == "v" and bool(self.voltage_lead))
        return found

    @cached_property
    def voltage_lead(self) -> float:
        """Of a voltage between phases, in rad. Unless the map says, its columns' names do."""
        voltages, currents = (list(self._phases_named[x].values()) or [""] for x in "vi")
        pair = voltages[0] if self.between_phases is None else self.between_phases
        if not pair or len(pair) != 2:
            return 0.0
        listed = "".join(each[:1] for each in voltages)
        rotation = self.rotation or ("acb" if listed in ("acb", "cba", "bac") else "abc")
        return lead_of(pair, rotation, currents[0] if len(currents[0]) == 1 else "a")

    @cached_property
    def _phases_named(self) -> dict[str, dict[str, str]]:
        """The columns of the voltage and of the current, and the phase that each one names."""
        sources = {
            x: next((self.channels[q] for q in (f"{x}_ang", f"{x}_re") if q in self.channels), None)
            for x in "vi"
        }
        names = [name for source in self.channels.values() for name in source.columns]
        return {
            x: {name: phase_in(name, names) for name in source.columns} if source else {}
            for x, source in sources.items()
        }

    def _read(self, table: Table, quantity: str) -> Array:
        columns = [table.numbers(table.position(name)) for name in self.channels[quantity].columns]
        return self.factor(quantity) * np.array(columns)

    def factor(self, quantity: str) -> float:
        """What takes the column's numbers to per unit or to radians."""
        stated, scale = self.channels[quantity].unit, self.channels[quantity].scale
        unit = (known_unit(stated) or stated).casefold()
        baseless = {name.casefold(): factor for name, factor in units_of(quantity).items()}
        if unit in baseless or quantity == STATUS:
            return scale * baseless.get(unit, 1.0)
        mva, kv = self.base_mva or np.nan, self.base_kv or np.nan
        on_system = {"pu_system": self.system_mva or np.nan}
        physical, base, needs = dict[str, float](), np.nan, ["base_mva"]
        if quantity in ("p", "q", "pm", "p_ref"):
            physical, base = _WATTS | on_system, mva
            needs += ["system_mva"] * (unit == "pu_system")
        elif quantity == "vf":  # validate and calibrate fit its scale
            physical, base, needs = _FIELD_VOLTS, self.base_vf or 1.0, []
        elif quantity == "omega":
            physical, base, needs = _HERTZ, self.base_hz or np.nan, ["base_hz"]
        elif quantity.startswith("v_") and quantity not in ANGLES:
            physical, base, needs = _VOLTS, kv, ["base_kv"]
        elif quantity.startswith("i_") and quantity not in ANGLES and unit == "pu_system":
            physical, base, needs = on_system, mva, ["base_mva", "system_mva"]
        elif quantity.startswith("i_") and quantity not in ANGLES:
            physical, base = _AMPERES | on_system, mva / (_ROOT_3 * kv)
            needs = ["base_kv", "base_mva"]
        if unit not in physical:
            problem = f"cannot be in {unit!r}" if unit else "needs a unit"
            raise ValueError(f"{quantity} {problem}; use {', '.join([*physical, *baseless])}")
        if blank := [key for key in needs if getattr(self, key) is None]:
            raise ValueError(f"{quantity} is not in pu, so the site needs {blank[0]}; fill that in")
        return scale * physical[unit] / base


def _phasors(values: Mapping[str, Array], x: str) -> Array:
    if f"{x}_re" in values:
        return values[f"{x}_re"] + 1j * values[f"{x}_im"]
    return values[f"{x}_mag"] * np.exp(1j * values[f"{x}_ang"])
