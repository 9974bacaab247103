"""A recording's machine columns as the arrays that trackers and learning take."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..filters.gaussian import Array
from ..models.errors import InputError
from ..models.noise_level import noise_level
from ..models.terminal import INPUTS, STATES
from .channels import is_machine, split
from .recording import Recording
from .sensors import Noise

Inputs = Mapping[str, Sequence[str]]  # each site, and which of pm and vf are read there

# The typical magnitude of a running machine's channel lies in here, if its unit is right.
_PLAUSIBLE = {"v_mag": (0.0, 2.0), "omega": (0.8, 1.2), "vf": (0.0, 20.0)}
_PLAUSIBLE |= dict.fromkeys(("p", "q", "pm", "i_mag"), (0.0, 20.0))
_LEAST_SIGMA = 1e-5  # Below this, the model's own error is all that counts.
_WILDEST_ANGLE_NOISE = 0.1  # rad


def with_sites(recording: Recording, known: Collection[str], owner: str) -> Recording:
    """The recording with its machines spelt as in `known`, and any others left out."""
    spelling = {site.casefold(): site for site in known} | {site: site for site in known}
    found = {site: spelling.get(site, spelling.get(site.casefold())) for site in recording.machines}
    unknown = [site for site, name in found.items() if name is None]
    if not found or (unknown and set(found.values()) - {None} != set(known)):
        problem = f"has a site {unknown[0]} that {owner} lacks" if found else "has no machine"
        raise InputError(f"{recording.source} {problem}; name its sites among {', '.join(known)}")
    names = {"time": "time"}
    for channel in recording.frames.columns:
        site, quantity = split(channel)
        if found.get(site):
            names[channel] = f"{found[site]}.{quantity}"
    if len(set(names.values())) < len(names):
        raise InputError(f"{recording.source} spells one site in two ways; keep one")
    columns = {name: recording.frames[channel] for channel, name in names.items()}
    return Recording(pd.DataFrame(columns, copy=False), recording.source)


def readings(
    columns: Mapping[str, ArrayLike], inputs: Inputs, noise: Noise, source: str
) -> tuple[Array, Array]:
    """The readings and their deviations (frames, m, 6), as `READINGS`. No true state is read."""
    names, currents = [], []
    for m, (site, used) in enumerate(inputs.items()):
        flow = flow_quantities(columns, site)
        names += [
            (f"{site}.{q}", q in used or q not in INPUTS)
            for q in (*INPUTS, "v_mag", "v_ang", *flow)
        ]
        currents += [m] * (flow != ("p", "q"))
    for site in inputs:  # A machine that is absent as a whole should not be blamed on its inputs.
        _column(columns, f"{site}.v_mag", source)
    read = [_column(columns, name, source) for name, is_read in names if is_read]
    values: Array = np.full((len(read[0]), len(names)), np.nan)
    values[:, [is_read for _, is_read in names]] = np.array(read, dtype=float).T
    sigma = np.maximum([noise.assumed(name) for name, _ in names], _LEAST_SIGMA) + np.zeros_like(
        values
    )
    values, sigma = (
        values.reshape(len(values), len(inputs), -1),
        sigma.reshape(len(values), len(inputs), -1),
    )
    for m in currents:
        _current_to_power(values[:, m], sigma[:, m])
    return values, sigma


def flow_quantities(columns: Collection[str], site: str) -> tuple[str, str]:
    """How a machine's output is read: as power, or failing that as current."""
    has_power = f"{site}.p" in columns and f"{site}.q" in columns
    has_current = f"{site}.i_mag" in columns or f"{site}.i_ang" in columns
    return ("i_mag", "i_ang") if has_current and not has_power else ("p", "q")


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


def require_plausible(recording: Recording, quantities: Collection[str]) -> None:
    """Refuse channels of these quantities that cannot be in per unit or in radians."""
    # One wild meter of a network is bad data, for its estimators to find. A wrong unit is in all.
    for quantity in quantities:
        names = [name for name in recording.frames.columns if split(name)[1] == quantity]
        problems = {name: _unit_problem(name, recording.frames[name].to_numpy()) for name in names}
        widespread = sum(map(bool, problems.values())) > len(names) / 2
        for name, problem in problems.items():
            if problem and (widespread or is_machine(split(name)[0])):
                raise InputError(f"{recording.source}: {name} {problem}")


def _unit_problem(channel: str, values: Array) -> str | None:
    quantity, values = split(channel)[1], values[~np.isnan(values)]
    low, high = _PLAUSIBLE.get(quantity, (0.0, np.inf))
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


def _column(columns: Mapping[str, ArrayLike], name: str, source: str) -> Any:
    if name not in columns:
        optional = split(name)[1] in INPUTS
        remedy = "add it, or set training.inputs=[] and train without" if optional else "add it"
        raise InputError(f"{source} has no column {name}; {remedy}")
    return columns[name]


def _current_to_power(value: Array, sigma: Array) -> None:
    """Replace (i_mag, i_ang) by (p, q) in place, with deviations to first order."""
    v_mag, v_ang, i_mag, i_ang = np.moveaxis(value[..., -4:], -1, 0)
    d_v, d_v_ang, d_i, d_i_ang = np.moveaxis(sigma[..., -4:], -1, 0)
    power = v_mag * i_mag * np.exp(1j * (v_ang - i_ang))
    parts = np.stack([power.real, power.imag], axis=-1)
    along = np.hypot(v_mag * d_i, i_mag * d_v)[..., None]
    across = np.hypot(d_v_ang, d_i_ang)[..., None] * parts[..., ::-1]
    value[..., -2:], sigma[..., -2:] = parts, np.nan_to_num(np.hypot(along, across), nan=1.0)
