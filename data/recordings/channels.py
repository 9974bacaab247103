"""Channels: the `SITE.QUANTITY` names of a recording's columns, and their units."""

import re
from dataclasses import dataclass
from math import pi

from ...models.machine.layout import INPUTS, STATES
from ..files.tables import LEVEL
from ..files.units import known_unit, without_unit

MEASURED = ("v_mag", "v_ang", "p", "q", "i_mag", "i_ang", *INPUTS)
TRUE_VOLTAGE = ("v_mag_true", "v_ang_true")
STATUS = "closed"  # of a line: 1 or 0
DIRECT = ("rotor_angle", "ifd")  # of the rotor itself, which only validate and calibrate read
SET_POINTS = ("v_ref", "p_ref")  # which likewise only they read
QUANTITIES = (*MEASURED, *DIRECT, *SET_POINTS, "frequency", *STATES, *TRUE_VOLTAGE, STATUS)
ANGLES = ("v_ang", "i_ang", "delta", "rotor_angle", "v_ang_true")

UNITS = {  # by their usual spellings, each with its factor to the default one
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
    "angle": {"rad": 1.0, "deg": pi / 180},
    "frequency": {"Hz": 1.0},
    "per_unit": {"pu": 1.0, "%": 0.01},
    "any": {"pu": 1.0, "%": 0.01, "A": 1e-3, "kA": 1.0},  # for what has its scale fitted
}


def units_of(quantity: str) -> dict[str, float]:
    if quantity == "frequency":
        return UNITS[quantity]
    return UNITS["angle" if quantity in ANGLES else "any" if quantity == "ifd" else "per_unit"]


_TIME_NAMES: tuple[str, ...] = (
    "time",
    "t",
    "timestamp",
    "time stamp",
    "datetime",
    "date time",
    "date/time",
)
_TIME_NAMES += (
    "time_stamp",
    "date_time",
    "b:tnow",
    "tout",
    "_time",
)  # PowerFactory, Simulink, Influx
_FURTHER_METER = re.compile(r"[#_](\d+)$")
_NETWORK_SITE = re.compile(r"bus\d+|line\d+-\d+(#\d+)?")


@dataclass(frozen=True)
class Header:
    """A column's heading, understood: `name` is `time` or a channel, and `unit` as stated."""

    name: str
    unit: str

    @property
    def units(self) -> dict[str, float]:
        """The units that this column may state, and the factor to the default one of each."""
        if self.name == "time":
            return UNITS["time"]
        return units_of(split(self.name)[1])


def parse_header(text: str) -> Header | None:
    """What a heading such as `GEN2.V_ANG [deg]` names, or None if it is not a channel."""
    text, unit = without_unit(text)
    unit = known_unit(unit) or unit
    levels = text.lower().lstrip("# ").split(LEVEL)
    if levels[0] in _TIME_NAMES or levels[-1] in _TIME_NAMES:
        return Header("time", unit)
    site, quantity = (part.strip() for part in split(text))
    quantity = re.sub(r"[ -]", "_", quantity).lower()
    on_network = not is_machine(site.lower())
    if on_network and (further := _FURTHER_METER.search(text)):
        quantity, meter = _FURTHER_METER.sub("", quantity), f"_{further[1]}"
    else:
        meter = ""
    if not site or quantity not in QUANTITIES or (quantity == STATUS and not on_network):
        return None
    if quantity == "frequency" and unit not in ("", "Hz"):
        return None
    if _NETWORK_SITE.fullmatch(site.lower()) or re.fullmatch(r"(gen|inv|plant)\d+", site.lower()):
        site = site.lower()
    return Header(f"{site}.{quantity}{meter}", unit)


def split(channel: str) -> tuple[str, str]:
    """The site and the quantity. A site's name may hold dots of its own.

    A second meter of `bus4.p` is `bus4.p_2`, whose quantity is `p` too.
    """
    site, _, quantity = channel.rpartition(".")
    if quantity[-1:].isdigit() and not is_machine(site):
        quantity = _FURTHER_METER.sub("", quantity)
    return site, quantity


def is_machine(site: str) -> bool:
    return bool(site) and not _NETWORK_SITE.fullmatch(site)


def is_inverter(site: str) -> bool:
    return bool(re.fullmatch(r"(?i)inv\d+(_\d+)?", site))
