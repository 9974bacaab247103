"""A recording's columns as the meters of a network, with their measurements and branch statuses."""

import logging
import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...data.recordings.channels import STATUS, TRUE_VOLTAGE, is_machine, split
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.meters import Meters
from ...models.grid.network import Network

log = logging.getLogger(__name__)

_EMPTY_BUS_WEIGHT = 100.0  # A zero injection is this much surer than the best measurement.
# Weights much further apart than this ratio squared would drown the others in rounding.
_CONSTRAINT_RATIO, _CONSTRAINT_SIGMA = 1e-3, 1e-5


@dataclass(frozen=True)
class Metering:
    meters: Meters
    sigma: Array
    frames: Array  # (frames, m)
    statuses: Array  # (frames, branches): whether each is closed

    @classmethod
    def of(
        cls, network: Network, recording: Recording, noise: Noise, empty_buses: list[int]
    ) -> "Metering":
        names = _in_service(network, meter_channels(recording), recording.source)
        if not names:
            raise no_measurement(recording.source)
        pairs = zip(recording.frames[names].to_numpy().T, meter_sigma(names, noise), strict=True)
        columns = dict(zip(names, pairs, strict=True))
        columns = _summed(network, columns, recording.source)
        meters = named_meters(network, list(columns), empty_buses, recording.source)
        measurements, sigma = (np.array(part).T for part in zip(*columns.values(), strict=True))
        # A frame with no measurement at all gets no zero injections either.
        zeros = np.where(
            np.isnan(measurements).all(axis=1, keepdims=True),
            np.nan,
            np.zeros(2 * len(empty_buses)),
        )
        least = min(_CONSTRAINT_RATIO * sigma.max(), _CONSTRAINT_SIGMA)
        sigma = np.r_[sigma, [sigma.min() / _EMPTY_BUS_WEIGHT] * zeros.shape[1]]
        meters = replace(meters, rejectable=meters.rejectable & (sigma > least))
        return cls(
            meters,
            np.maximum(sigma, least),
            np.c_[measurements, zeros],
            _statuses(network, recording),
        )


def meter_channels(recording: Recording) -> list[str]:
    parts = {name: split(name) for name in recording.frames.columns[1:]}
    return [
        n
        for n, (site, q) in parts.items()
        if not is_machine(site) and q not in (*TRUE_VOLTAGE, STATUS)
    ]


def no_measurement(source: str) -> InputError:
    return InputError(
        f"{source} has no measurement that this estimator can use;"
        " name columns as in bus4.p and line2-4.p"
    )


def _in_service(network: Network, names: list[str], source: str) -> list[str]:
    """Without the channels at buses that the case has out of service."""
    if not network.left_out:
        return names
    numbers = {n: map(int, re.findall(r"\d+", split(n)[0].partition("#")[0])) for n in names}
    if idle := [name for name in names if network.left_out.intersection(numbers[name])]:
        log.warning(
            "%s: %d channels, such as %s, are set aside, since the case has their bus out of"
            " service",
            *(source, len(idle), idle[0]),
        )
    return [name for name in names if name not in set(idle)]


def _summed(
    network: Network, columns: dict[str, tuple[Array, float]], source: str
) -> dict[str, tuple[Array, float]]:
    """The columns and their deviations, with one injection for buses that switches join."""
    members, found = defaultdict(list), dict(columns)
    for number, kept in network.merged.items():
        members[kept].append(number)
    for kept, others in members.items():
        for quantity in "pq":
            names = {number: f"bus{number}.{quantity}" for number in (kept, *others)}
            if not any(names[number] in found for number in others):
                continue
            unread = [
                n for n, name in names.items() if name not in found and n not in network.passive
            ]
            values, sigmas = zip(
                *(found.pop(name) for name in names.values() if name in found), strict=True
            )
            if unread:
                log.warning(
                    "%s: %s is set aside, since bus %d is switched to it and not metered",
                    source,
                    names[kept],
                    unread[0],
                )
            else:
                found[names[kept]] = np.sum(values, axis=0), float(np.linalg.norm(sigmas))
    if not found:
        raise no_measurement(source)
    return found


def _statuses(network: Network, recording: Recording) -> Array:
    """A status that is missing is the last that was given, or at first the case's."""
    frames, closed = recording.frames, network.branches.closed
    names = [name for name in frames.columns if split(name)[1] == STATUS]
    statuses, given = np.broadcast_to(closed, (len(frames), len(closed))), set()
    statuses = statuses.copy() if names else statuses
    for name in _in_service(network, names, recording.source):
        if len(odd := frames[~frames[name].isin([0, 1, np.nan])]):
            raise InputError(
                f"{recording.source}: {name} is {odd[name].iloc[0]:g} at {odd.time.iloc[0]:g} s;"
                " write 1 for closed and 0 for open"
            )
        try:
            branch = network.branch_index(split(name)[0])[0]
        except InputError as error:
            raise InputError(f"{recording.source}: {error}") from None
        own = frames[name].ffill().fillna(float(closed[branch])).to_numpy() == 1
        statuses[:, branch] = own & (statuses[:, branch] | (branch not in given))  # of both ends
        given.add(branch)
    return statuses


def named_meters(network: Network, names: list[str], empty_buses: list[int], source: str) -> Meters:
    try:
        return Meters.named(network, names, empty_buses)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def meter_sigma(names: list[str], noise: Noise) -> Array:
    if any(map(noise.is_found, names)):
        raise InputError("noise=auto suits the machine estimators alone; give noise.sigma=")
    if unweighted := [name for name in names if noise.stated(name) == 0]:
        raise InputError(
            f"{unweighted[0]} has a σ of 0, which would weigh it infinitely;"
            " give a σ above 0, or noise=none for exact measurements"
        )
    return np.array([noise.assumed(name) for name in names])
