"""Channels: the `SITE.QUANTITY` names of a recording's columns, and their units."""

import re
from dataclasses import dataclass
from math import pi

from ...models.machine.terminal import INPUTS, STATES

MEASURED = ("v_mag", "v_ang", "p", "q", "i_mag", "i_ang", *INPUTS)
TRUE_VOLTAGE = ("v_mag_true", "v_ang_true")
ANGLES = ("v_ang", "i_ang", "delta", "v_ang_true")

_TIME_UNITS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_TIME_UNITS |= {"ns": 1e-9, "min": 60.0, "h": 3600.0, "utc": 1.0}
_ANGLE_UNITS = {"rad": 1.0, "radians": 1.0, "deg": pi / 180, "degrees": pi / 180, "°": pi / 180}
_PER_UNIT = {"pu": 1.0, "p.u.": 1.0, "p.u": 1.0, "%": 0.01}
UNITS = {"time": _TIME_UNITS, "angle": _ANGLE_UNITS, "per_unit": _PER_UNIT}
_TIME_NAMES = ("time", "t", "timestamp", "time stamp", "datetime", "date time")
_UNIT = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]", re.DOTALL)
_NETWORK_SITE = re.compile(r"bus\d+|line\d+-\d+(#\d+)?")


@dataclass(frozen=True)
class Header:
    """A column's heading, understood: `name` is `time` or a channel, and `unit` as written."""

    name: str
    unit: str

    @property
    def units(self) -> dict[str, float]:
        """The units that this column may state, and the factor to the default one of each."""
        if self.name == "time":
            return _TIME_UNITS
        return _ANGLE_UNITS if split(self.name)[1] in ANGLES else _PER_UNIT


def parse_header(text: str) -> Header | None:
    """What a heading such as `GEN2.V_ANG [deg]` names, or None if it is not a channel."""
    text, unit = without_unit(text)
    if text.lower().lstrip("# ") in _TIME_NAMES:
        return Header("time", unit)
    site, quantity = (part.strip() for part in split(text))
    quantity = re.sub(r"[ -]", "_", quantity)
    if not site or quantity.lower() not in (*MEASURED, *STATES, *TRUE_VOLTAGE):
        return None
    if _NETWORK_SITE.fullmatch(site.lower()) or re.fullmatch(r"gen\d+", site.lower()):
        site = site.lower()
    return Header(f"{site}.{quantity.lower()}", unit)


def without_unit(heading: str) -> tuple[str, str]:
    """The heading's name, and the unit in brackets after it, if any."""
    heading = heading.strip(" \t\xa0\u200b\ufeff")
    match = _UNIT.fullmatch(heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def split(channel: str) -> tuple[str, str]:
    """The site and the quantity. A site's name may hold dots of its own."""
    site, _, quantity = channel.rpartition(".")
    return site, quantity


def is_machine(site: str) -> bool:
    return bool(site) and not _NETWORK_SITE.fullmatch(site)
