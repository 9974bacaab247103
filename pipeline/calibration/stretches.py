"""From a recording to each machine's evenly spaced terminal, checked and with its noise."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.channels import SET_POINTS
from ...data.recordings.machine_channels import (
    DEAD_VOLTAGE,
    lifeless_channels,
    require_plausible,
    with_sites,
)
from ...data.recordings.recording import Recording
from ...data.recordings.wiring import Wiring
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...models.calibration.evidence.events import Stretch
from ...models.errors import InputError
from ...models.machine.layout import INPUTS, MEASUREMENTS, TERMINAL
from ...models.machine.sensors.channel_noise import NoiseMemory, found_noise
from ...models.machine.sensors.frozen import frozen, no_repeats
from ...models.machine.sensors.noise_level import noise_level
from ...models.plant.unit import PARTS
from ..model_group import model_option

READINGS = ("ifd", "rotor_angle")

_LEAST_RATE = 10.0  # frames/s; a swing of 2 Hz needs five in its period
_MOST_COLOUR = 30.0  # times its fastest noise, that a channel may have at a swing's frequency
_FURTHEST_FREQUENCY = 0.12  # from nominal, as a share: less than the other grid's
_PLACEHOLDER = 1e3  # pu


def require_a_frequency(frequency: float) -> None:
    if not 10 <= frequency <= 500:
        raise InputError(f"frequency is {frequency}; give the grid's nominal one in Hz")


def sheet_file(path: str | Path, frequency: float) -> SheetFile:
    """As a Python program names it."""
    require_a_frequency(frequency)
    return SheetFile.read(Path(path), frequency=frequency)


def stretches_of(
    recording: Recording, name: str, sites: Sequence[str], noise: Noise, frequency: float
) -> dict[str, Stretch]:
    recording, rate = with_sites(recording, sites, "the sheet").evenly_spaced()
    frames, source = recording.frames, recording.source
    if rate < _LEAST_RATE * 0.99:
        raise InputError(
            f"{source} has {rate:.3g} frames/s, too few to follow a swing; give {_LEAST_RATE:g} or"
            " more, or head the time `time [ms]` if that is its unit"
        )
    require_plausible(recording, [*TERMINAL, "i_mag", *SET_POINTS])
    if lifeless := lifeless_channels(recording):
        raise InputError(
            f"{source}: {lifeless[0]} is empty or never changes while the machine swings; give it"
            " as measured, and an angle against the clock and not against this PMU"
        )
    angles_from = {site: _angle_source(frames, site) for site in sites}
    frames = frames.assign(
        **{
            f"{site}.v_ang": integrated_angle(recording, site, frequency) if channel else 0.0
            for site, channel in angles_from.items()
            if channel != "v_ang"
        }
    )
    inputs = {site: ["vf"] * (f"{site}.vf" in frames) for site in sites}
    wiring, settings = Wiring.of(frames, inputs, noise, source), model_option("sheet")
    values, terminal = wiring.channels(frames), slice(len(INPUTS), None)
    flat = values[..., terminal].reshape(len(values), -1)
    stuck, _ = frozen(flat, no_repeats(flat.shape[1]), settings.frozen_chance)
    values[..., terminal][stuck.reshape(len(values), len(sites), -1)] = np.nan
    values, stated = wiring.sensors.as_power(values)
    sizes = [MEASUREMENTS.index(quantity) for quantity in ("v_mag", "p", "q")]
    values[(np.abs(values[..., sizes]) > _PLACEHOLDER).any(axis=-1)] = np.nan
    stretches, order = {}, [MEASUREMENTS.index(quantity) for quantity in (*TERMINAL, "vf")]
    for m, site in enumerate(sites):
        sigma = np.where(
            wiring.sensors.found[m, terminal],
            _noise_of(values[:, m, terminal]),
            np.median(stated[:, m, terminal], axis=0),
        ).clip(settings.least_found_noise)
        time, none = frames["time"].to_numpy(), np.zeros(len(frames), dtype=bool)
        ordered: dict[str, Array] = {
            part: frames[f"{site}.{quantity}"].to_numpy()
            for part, quantity in zip(PARTS, SET_POINTS, strict=True)
            if f"{site}.{quantity}" in frames
        }
        read = {q: frames[f"{site}.{q}"].to_numpy() for q in READINGS if f"{site}.{q}" in frames}
        stretches[site] = Stretch(
            name, time, values[:, m, order], sigma, frequency, none, "", ordered, read,
            angle_from=angles_from[site],
        )  # fmt: skip
    return stretches


def _angle_source(frames: pd.DataFrame, site: str) -> Literal["v_ang", "frequency", ""]:
    """With `vf`, the exciter and the field can be tested from V, p and q alone."""
    if f"{site}.v_ang" in frames or f"{site}.p" not in frames:
        return "v_ang"
    if f"{site}.frequency" in frames:
        return "frequency"
    return "" if f"{site}.vf" in frames else "v_ang"


def integrated_angle(recording: Recording, site: str, nominal: float) -> Array:
    """The angle that a frequency in Hz gives, with a gap wherever that has one."""
    time, hertz = (recording.frames[name].to_numpy() for name in ("time", f"{site}.frequency"))
    known = np.isfinite(hertz) & (recording.frames[f"{site}.v_mag"].to_numpy() > DEAD_VOLTAGE)
    if not known.any():
        return np.full(len(time), np.nan)
    if abs((usual := np.median(hertz[known])) / nominal - 1) > _FURTHEST_FREQUENCY:
        raise InputError(
            f"{recording.source}: {site}.frequency is about {usual:.3g}, and the grid's is"
            f" {nominal:g} Hz; give it in Hz and not as a deviation, or give frequency="
        )
    slip = np.interp(time, time[known], hertz[known]) - nominal
    return np.where(known, 2 * np.pi * cumulative_trapezoid(slip, time, initial=0), np.nan)


def _noise_of(values: Array) -> Array:
    """Each channel's, over the later half of a recording, by when most is known of it.

    One channel shows its noise's colour only roughly. A PMU filters them all alike, so they share
    the median of what the colour adds. A channel that moves in coarse steps keeps its own.
    """
    found = found_noise(values, NoiseMemory.empty(values.shape[1]))[0][len(values) // 2 :]
    own, white = (
        np.ma.median(np.ma.masked_invalid(found), axis=0).filled(0.0),
        noise_level([values]),
    )
    if not (is_noisy := (white > own / _MOST_COLOUR) & (own > 0)).any():
        return own
    return np.where(is_noisy, white * np.median(own[is_noisy] / white[is_noisy]), own)
