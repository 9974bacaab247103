"""A recording's sites as `oscillations` takes them: units with or without a sheet, and meters."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.channels import is_inverter, split
from ...data.recordings.recording import Recording
from ...filters.gaussian import Array
from ...models.calibration.evidence.events import Stretch
from ...models.oscillations.sources import Site
from ..calibration.stretches import integrated_angle

_POWERS = ("p", "q", "i_mag", "i_ang")
LINE = re.compile(r"line(\d+)-(\d+)(#\d+)?")
SHARED_OR_INVERTER = re.compile(r"(plant|inv)\d+(_\d+)?")  # which are judged with no sheet
_UNIT = re.compile(r"(?i)(?<![a-z])(gen(erator)?|unit|plant|inv|g(?=\d))(?![a-z])")
_NO_UNIT = re.compile(r"(?i)(?<![a-z])(ln|line|tie|load)(?![a-z])")


def sheets_sites(file: SheetFile, wholes: Mapping[str, Stretch]) -> dict[str, Site]:
    """Those of the file's machines whose angle is known."""
    sheets = file.sheets(list(wholes))
    return {
        name: Site(list(whole.values.T[:4]), file.base_mva(name), True, sheets[name], controls)
        for name, whole in wholes.items()
        if whole.angle_from and (controls := file.controls(name))
    }


def powers_in(recording: Recording) -> dict[str, tuple[Array, ...]]:
    """Each site's p and q, or as much of them or of its current as it has."""
    frames, found = recording.frames, {}
    for site in dict.fromkeys(split(name)[0] for name in frames.columns[1:]):
        own = {q: frames[f"{site}.{q}"].to_numpy() for q in _POWERS if f"{site}.{q}" in frames}
        size, angle = (_voltage(frames, site, quantity) for quantity in ("v_mag", "v_ang"))
        if {"i_mag", "i_ang"} <= set(own) and not {"p", "q"} <= set(own) and size and angle:
            turn = np.exp(1j * (frames[angle].to_numpy() - own["i_ang"]))
            power = frames[size].to_numpy() * own["i_mag"] * turn
            own = {"p": power.real, "q": power.imag}
        if kept := [own[q] for q in ("p", "q") if q in own] or [
            own[q] for q in own if q == "i_mag"
        ]:
            found[site] = tuple(kept)
    return found


def sheetless_sites(
    recording: Recording,
    powers: Mapping[str, tuple[Array, ...]],
    bases: Mapping[str, float],
    frequency: float,
) -> dict[str, Site]:
    """Those with a voltage, its angle or frequency, and p. Only its name marks one as a unit."""
    frames, found = recording.frames, {}
    for site, (p, *others) in powers.items():
        size, angle, hertz = (_voltage(frames, site, q) for q in ("v_mag", "v_ang", "frequency"))
        if size and (angle or hertz) and (others or f"{site}.p" in frames):
            theta = (
                frames[angle] if angle else integrated_angle(recording, split(hertz)[0], frequency)
            )
            terminal = [frames[size].to_numpy(), np.asarray(theta), p, *(others or [0 * p])]
            is_unit = bool(others and _UNIT.search(site) and not _NO_UNIT.search(site))
            found[site] = Site(
                terminal, bases.get(site.casefold()), is_unit, has_rotor=not is_inverter(site)
            )
    return found


def _voltage(frames: pd.DataFrame, site: str, quantity: str) -> str:
    """The column's name, if there is one. A line is metered at its first bus."""
    line = LINE.fullmatch(site)
    names = [f"{site}.{quantity}", *([f"bus{line[1]}.{quantity}"] if line else [])]
    return next((name for name in names if name in frames), "")
