"""A recording's machine columns, checked: their names, their units and their true states."""

import logging
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.layout import STATES, TERMINAL
from ...models.machine.sensors.noise_level import noise_level
from .channels import is_inverter, is_machine, split
from .recording import Recording

log = logging.getLogger(__name__)

# The typical magnitude of a running machine's channel lies in here, if its unit is right.
_PLAUSIBLE = {"v_mag": (0.0, 2.0), "omega": (0.8, 1.2), "vf": (0.0, 20.0), "v_ref": (0.0, 2.0)}
# A power can be any size on a base that is too small, such as a whole region's on 100 MVA.
_POWERS = ("p", "q", "pm", "p_ref", "i_mag")
DEAD_VOLTAGE = 0.02  # pu
_A_SWING = 0.02  # pu
_USUAL_POWER = 20.0
_BEYOND_TRAINING = 3.0  # times the largest power that the estimator has met
_WILDEST_ANGLE_NOISE = 0.1  # rad


def with_sites(recording: Recording, known: Collection[str], owner: str) -> Recording:
    """The recording with its machines spelt as in `known`, and any others left out."""
    spelling = {site.casefold(): site for site in known} | {site: site for site in known}
    found = {site: spelling.get(site, spelling.get(site.casefold())) for site in recording.machines}
    unknown = [site for site, name in found.items() if name is None]
    if owner == "the model" and (inverters := [site for site in unknown if is_inverter(site)]):
        log.warning(
            "%s: %s has no rotor to estimate, as an inverter plant", recording.source, inverters[0]
        )
    if not found or (unknown and set(found.values()) - {None} != set(known)):
        problem = f"has a site {unknown[0]} that {owner} lacks" if found else "has no machine"
        raise InputError(f"{recording.source} {problem}; name its sites among {', '.join(known)}")
    names = {"time": "time"}
    for channel in recording.frames.columns:
        site, quantity = split(channel)
        if found.get(site) and not _yields_to_current(recording.frames, channel):
            names[channel] = f"{found[site]}.{quantity}"
    if len(set(names.values())) < len(names):
        raise InputError(f"{recording.source} spells one site in two ways; keep one")
    columns = {name: recording.frames[channel] for channel, name in names.items()}
    return Recording(pd.DataFrame(columns, copy=False), recording.source)


def _yields_to_current(frames: pd.DataFrame, channel: str) -> bool:
    """Whether this is an empty column of power, at a machine whose current is read."""
    site, quantity = split(channel)
    if quantity not in ("p", "q") or f"{site}.i_mag" not in frames:
        return False
    return bool(frames[channel].isna().all() and frames[f"{site}.i_mag"].notna().any())


def true_states(recording: Recording, sites: Collection[str]) -> Array:
    """The true states (frames, m, 6), with NaN for a flux that the recording lacks."""
    for name in (f"{site}.{state}" for site in sites for state in ("delta", "omega")):
        if name not in recording.frames or recording.frames[name].isna().all():
            raise InputError(
                f"{recording.source} has no true state {name}; training and scoring need each"
                " machine's delta and omega, from a simulation or a rotor sensor"
            )
    require_plausible(recording, ["omega"])
    for site in sites:  # dδ/dt = 2πf·(ω − 1), which degrees would put at some 3000 Hz
        steps = recording.frames[[f"{site}.delta", "time"]].diff()
        slip = 2 * np.pi * (recording.frames[f"{site}.omega"] - 1) * steps["time"]
        turned = steps[f"{site}.delta"].where(lambda step: step.abs() < 3)
        if (turned * slip).sum() > 1000 * (slip**2).sum() > 0 and turned.corr(slip) > 0.5:
            raise InputError(f"{recording.source}: {site}.delta looks like degrees; head it [deg]")
    names = [f"{site}.{state}" for site in sites for state in STATES]
    return recording.frames.reindex(columns=names).to_numpy().reshape(-1, len(sites), len(STATES))


def require_plausible(
    recording: Recording, quantities: Collection[str], known: Mapping[str, list[float]] = {}
) -> None:
    """Refuse channels of these quantities that cannot be in per unit or in radians.

    `known` holds the ranges that channels are known to have had in per unit.
    """
    # One wild meter of a network is bad data, for its estimators to find. A wrong unit is in all.
    for quantity in quantities:
        names = [name for name in recording.frames.columns if split(name)[1] == quantity]
        problems = {n: _unit_problem(n, _while_live(recording.frames, n), known) for n in names}
        widespread = sum(map(bool, problems.values())) > len(names) / 2
        for name, problem in problems.items():
            if problem and (widespread or is_machine(split(name)[0])):
                raise InputError(f"{recording.source}: {name} {problem}")


def _while_live(frames: pd.DataFrame, channel: str) -> Array:
    """With no voltage, an angle is noise."""
    values, voltage = frames[channel].to_numpy(), f"{split(channel)[0]}.v_mag"
    is_angle = split(channel)[1] == "v_ang" and voltage in frames
    return values[~(frames[voltage].to_numpy() < DEAD_VOLTAGE)] if is_angle else values


def lifeless_channels(recording: Recording) -> list[str]:
    """The terminal channels that are empty or never change, although their machine's powers do."""
    frames, found = recording.frames, []
    ranges = (frames.max() - frames.min()).fillna(0.0)
    for site in recording.machines:
        own = [name for q in (*TERMINAL, "i_mag", "i_ang") if (name := f"{site}.{q}") in frames]
        if any(ranges[name] > _A_SWING for name in own if split(name)[1] in _POWERS):
            found += [name for name in own if not ranges[name]]
    return found


def warn_of_large_powers(recording: Recording) -> None:
    """For data to learn from, where nothing else is known of a machine's size."""
    sizes = recording.frames[[c for c in recording.frames if split(c)[1] in _POWERS]].abs().median()
    if sizes.max() > _USUAL_POWER:
        log.warning(
            "%s: %s is about %.4g, and is taken as per unit; if it is not, give its unit and base"
            " in channel_map=",
            *(recording.source, sizes.idxmax(), sizes.max()),
        )


def _unit_problem(channel: str, values: Array, known: Mapping[str, list[float]]) -> str | None:
    (site, quantity), values = split(channel), values[~np.isnan(values)]
    low, high = _PLAUSIBLE.get(quantity, (0.0, np.inf))
    if quantity in _POWERS:
        met = [abs(limit) for power in _POWERS for limit in known.get(f"{site}.{power}", [])]
        high = max(_USUAL_POWER, _BEYOND_TRAINING * max(met, default=0.0))
    high = max([high, *map(abs, known.get(channel, []))])
    if len(values) and quantity == "omega" and np.median(np.abs(values)) < 0.1:
        return "is near 0, like a deviation; add 1 to it, so that 1 is nominal speed"
    if len(values) and not low <= (typical := np.median(np.abs(values))) <= high:
        return (
            f"is about {typical:.4g}, which is not per unit; give its unit and base in channel_map="
        )
    if len(values) and quantity == "v_ang" and _looks_like_degrees(values):
        return f"looks like degrees; head it `{channel} [deg]`"
    return None


def _looks_like_degrees(angle: Array) -> bool:
    if np.nanmax(np.abs(angle)) <= 2 * np.pi and len(angle) < 20:
        return False
    wraps_at_360 = (np.abs(np.abs(np.diff(angle)) - 360) < 5).sum() and np.ptp(angle) < 361
    return bool(wraps_at_360 or noise_level([angle]) > _WILDEST_ANGLE_NOISE)
