"""Channel maps: which foreign column is which channel, in what unit, on which base."""

import logging
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
from pydantic import field_validator

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.layout import TERMINAL
from ..files.schema import Schema, read_yaml, validate
from ..files.tables import Table, plain
from ..files.units import known_unit, without_unit
from .channels import is_inverter, is_machine, split
from .clock import Clock
from .mapped_site import MAPPED_QUANTITIES, Site
from .phases import Unbalance
from .quality import Status

log = logging.getLogger(__name__)

_ACTIVE, _REACTIVE = ("W", "kW", "MW"), ("var", "kvar", "Mvar")
_OF_THE_OTHER_POWER = {"p": _REACTIVE, "pm": _REACTIVE, "q": _ACTIVE}


class ChannelMap(Schema):
    time: Clock | None = None
    files: list[str] = []  # that make one recording, in its folder
    by: list[str] = []  # the columns of a long table that say what a row is of
    quality: Status | None = None  # of a table's rows
    trust_clock: bool = False  # keep the frames whose time a PMU doubts
    unbalance: Unbalance = Unbalance()
    sites: dict[str, Site] = {}

    @field_validator("sites")
    @classmethod
    def _spelt_as_headings_are(cls, sites: dict[str, Site]) -> dict[str, Site]:
        """`Bus4` is a bus, and no machine."""
        spelt = {n if is_machine(n.lower()) else n.lower(): site for n, site in sites.items()}
        if len(spelt) < len(sites):
            raise ValueError("two differ only in case; join them")
        return spelt

    @cached_property
    def _named(self) -> set[str]:
        parts = [self.time, *(c for site in self.sites.values() for c in site.channels.values())]
        statuses = [self.quality, *(site.status for site in self.sites.values())]
        names = [name for part in parts if part for name in part.columns]
        return set(map(plain, [*names, *self.by, *(each.column for each in statuses if each)]))

    @cached_property
    def column_numbers(self) -> list[int]:
        return [int(name) for name in self._named if name.isdecimal() and len(name) < 10]

    def names(self, heading: str) -> bool:
        return bool(self._named and {plain(heading), plain(without_unit(heading)[0])} & self._named)

    def channels(self, table: Table, left_out: Mapping[str, Array]) -> dict[str, Array]:
        """The mapped channels in the default units. A machine's current becomes its p and q."""
        columns = {}
        for name, site in self.sites.items():
            values = site.values(table)
            values = _with_power(values) if is_machine(name) else values
            good = site.good_rows(table) & ~left_out.get(name, np.False_)
            for quantity in [quantity for quantity in MAPPED_QUANTITIES if quantity in values]:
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
            transformer = site.transformer
            if is_inverter(
                name
            ):  # Its controller acts at the meter, so its model has the impedance.
                transformer = transformer.model_copy(update={"r": 0.0, "x": 0.0})
            values |= transformer.at_terminal(values)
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
    channel_map = validate(ChannelMap, read_yaml(path), str(path))
    for name, site in channel_map.sites.items():
        if site.between_phases is None and site.voltage_lead:
            log.warning(
                "%s: by its columns' names, the voltage of %s is between phases, so its lead of"
                " %.0f° is taken off; give the site `between_phases`, as ab or false",
                *(path, name, np.degrees(site.voltage_lead)),
            )
        if site.vf_stays_in_volts:
            log.warning(
                "%s: %s.vf stays in volts, which serves only validate and calibrate; for pu, give"
                " the site `base_vf`",
                *(path, name),
            )
        for quantity, source in site.channels.items():
            if known_unit(source.unit) in _OF_THE_OTHER_POWER.get(quantity, ()):
                log.warning(
                    "%s: sites.%s.channels.%s is in %s, a unit of the other kind of power; check"
                    " that p and q are not swapped, and correct the unit",
                    path,
                    name,
                    quantity,
                    source.unit,
                )
    return channel_map
