"""Channel maps: which foreign column is which channel, in what unit, on which base."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.transformer import behind_impedance
from ...models.machine.terminal import STATES, TERMINAL
from ..files.schema import Schema, read_yaml, suggestion, validate
from ..files.tables import Table, number
from .channels import ANGLES, MEASURED, TRUE_VOLTAGE, UNITS, is_machine, split, without_unit

_PARTS = ("v_re", "v_im", "i_re", "i_im")
_QUANTITIES = [*MEASURED, *STATES, *TRUE_VOLTAGE, *_PARTS]
_ROOT_3 = 3**0.5
# Each unit in kV line to line, kA, MW or Hz.
_VOLTS = {"v_ll": 1e-3, "kv_ll": 1.0, "v_ln": 1e-3 * _ROOT_3, "kv_ln": _ROOT_3}
_AMPERES = {"a": 1e-3, "ka": 1.0}
_WATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "var": 1e-6, "kvar": 1e-3, "mvar": 1.0}
_HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi)}


class Column(Schema):
    column: str
    unit: str
    scale: float = 1.0  # for a sign, or a transformer's ratio


class Status(Schema):
    """Measurements count as missing in each row whose status is not `good`."""

    column: str
    good: list[str] = ["0"]


class Clock(Schema):
    column: str
    unit: str = ""
    format: str | None = None  # as for strptime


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


class Site(Schema):
    base_mva: PositiveFloat | None = None
    base_kv: PositiveFloat | None = None  # line to line
    base_hz: PositiveFloat | None = None
    status: Status | None = None
    transformer: Transformer | None = None
    channels: dict[str, Column] = {}

    @model_validator(mode="after")
    def _can_be_converted(self) -> Self:
        if not (self.channels or self.transformer):
            raise ValueError("a site needs its `channels`; add them")
        for quantity in self.channels:
            if quantity not in _QUANTITIES:
                hint = suggestion(quantity, _QUANTITIES) or f"use {', '.join(_QUANTITIES)}"
                raise ValueError(f"{quantity} is not a quantity; {hint}")
            if quantity in _PARTS and not {f"{quantity[0]}_re", f"{quantity[0]}_im"} <= set(
                self.channels
            ):
                raise ValueError(f"{quantity} lacks the other part of its phasor; add it")
            self.factor(quantity)
        return self

    def factor(self, quantity: str) -> float:
        """What takes the column's numbers to per unit or to radians."""
        unit, scale = self.channels[quantity].unit.casefold(), self.channels[quantity].scale
        plain = UNITS["angle" if quantity in ANGLES else "per_unit"]
        if unit in plain:
            return scale * plain[unit]
        mva, kv = self.base_mva or np.nan, self.base_kv or np.nan
        physical, base, needs = {}, np.nan, ""
        if quantity in ("p", "q", "pm"):
            physical, base, needs = _WATTS, mva, "base_mva"
        elif quantity == "omega":
            physical, base, needs = _HERTZ, self.base_hz or np.nan, "base_hz"
        elif quantity.startswith("v_") and quantity not in ANGLES:
            physical, base, needs = _VOLTS, kv, "base_kv"
        elif quantity.startswith("i_") and quantity not in ANGLES:
            physical, base, needs = (
                _AMPERES,
                mva / (_ROOT_3 * kv),
                "base_mva" if self.base_kv else "base_kv",
            )
        if unit not in physical:
            raise ValueError(
                f"{quantity} cannot be in {unit!r}; use {', '.join([*physical, *plain])}"
            )
        if np.isnan(base):
            raise ValueError(f"{quantity} is not in pu, so the site needs {needs}; fill that in")
        return scale * physical[unit] / base


class ChannelMap(Schema):
    time: Clock | None = None
    sites: dict[str, Site] = {}

    @property
    def columns(self) -> set[str]:
        """The columns that the map names, as `_key` spells them."""
        parts = [
            self.time,
            *(p for s in self.sites.values() for p in (s.status, *s.channels.values())),
        ]
        return {_key(part.column) for part in parts if part}

    def names(self, heading: str) -> bool:
        return bool({_key(heading), _key(without_unit(heading)[0])} & self.columns)

    def channels(self, table: Table) -> dict[str, Array]:
        """The mapped channels in the default units. A machine's current becomes its p and q."""
        columns = {}
        for name, site in self.sites.items():
            values = {
                quantity: site.factor(quantity) * table.numbers(position_of(table, source.column))
                for quantity, source in site.channels.items()
            }
            for letter in [letter for letter in "vi" if f"{letter}_re" in values]:
                phasor = values.pop(f"{letter}_re") + 1j * values.pop(f"{letter}_im")
                values |= {f"{letter}_mag": np.abs(phasor), f"{letter}_ang": np.angle(phasor)}
            if is_machine(name):
                values = _with_power(values)
            good = _good_rows(table, site.status)
            for quantity in [quantity for quantity in _QUANTITIES if quantity in values]:
                columns[f"{name}.{quantity}"] = np.where(good, values[quantity], np.nan)
        return columns

    def at_terminals(self, columns: Mapping[str, Array], source: str) -> dict[str, Array]:
        """The columns, with those of each site behind a transformer moved to its terminal."""
        moved = dict(columns)
        for name, site in self.sites.items():
            if site.transformer is None:
                continue
            own = [c for c in moved if split(c)[0].casefold() == name.casefold()]
            if not own and not site.channels:  # A map may serve files of several machines.
                continue
            values = _with_power({split(channel)[1]: moved[channel] for channel in own})
            if not is_machine(name) or not set(TERMINAL) <= set(values):
                raise InputError(
                    f"{source}: {name} has a transformer in the map, and so must be a machine with"
                    " v_mag, v_ang, and p and q or i_mag and i_ang; give them"
                )
            for channel in own:
                del moved[channel]
            values |= site.transformer.at_terminal(values)
            moved |= {f"{split(own[0])[0]}.{q}": series for q, series in values.items()}
        return moved


def _with_power(values: Mapping[str, Array]) -> dict[str, Array]:
    """A machine's quantities, with p and q in the place of a whole current phasor."""
    rest = dict(values)
    if not {"v_mag", "v_ang", "i_mag", "i_ang"} <= set(rest):
        return rest
    power = rest["v_mag"] * rest.pop("i_mag") * np.exp(1j * (rest["v_ang"] - rest.pop("i_ang")))
    return {"p": power.real, "q": power.imag} | rest


def read_channel_map(path: Path) -> ChannelMap:
    return validate(ChannelMap, read_yaml(path), str(path))


def position_of(table: Table, column: str) -> int:
    """Where a column is. Case, runs of spaces and a unit in brackets do not matter."""
    headings = list(table.cells.columns)
    for spell in (str, _key, lambda text: _key(without_unit(text)[0])):
        places = [k for k, heading in enumerate(headings) if spell(heading) == spell(column)]
        if len(places) > 1:
            raise InputError(f"{table.source} has two columns {column}; rename one")
        if places:
            return places[0]
    hint = suggestion(column, headings) or "`phasorlens inspect` lists its columns"
    raise InputError(f"{table.source} has no column {column}, which the map names; {hint}")


def _key(text: str) -> str:
    return " ".join(text.casefold().split())


def _good_rows(table: Table, status: Status | None) -> Array:
    if status is None:
        return np.array(True)

    def plain(cell: object) -> str:
        if re.fullmatch(r"(?i)\s*0x[\da-f]+\s*", str(cell)):
            return str(int(str(cell), 16))
        return f"{value:.0f}" if np.isfinite(value := number(cell)) else _key(str(cell))

    cells = table.cells.iloc[:, position_of(table, status.column)]
    good = [cell for cell in cells.unique() if plain(cell) in map(plain, status.good)]
    return cells.isin(good).to_numpy()
