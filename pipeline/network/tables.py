"""A network estimator's frames as a table, and what the user should hear of them."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...data.recordings.recording import Recording
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.meters import Meters
from ...models.network.estimate import NetworkEstimate
from ...models.progress import progress

log = logging.getLogger(__name__)

_ADVICE = {
    "not_converged": "did not converge; check the units, and that the case fits the grid",
    "no_readings": "had no usable measurement; check the recording there",
    "inconsistent": "do not fit the case; check noise.sigma, the signs and the topology",
    "partial": "leave buses unobservable; the column `unobservable` lists them",
}
_FINDINGS = {  # a column, and what to say of the names in it
    "topology": "the measurements deny the status of %s, from %g s; see the column topology",
    "reversed": "the sign of %s is reversed, from %g s; generation is positive, and so is a flow"
    " out of the first bus",
    "dead": "%s is dead from %g s",
}
_NOTES = ["status", "bad_data", "unobservable", "critical", *_FINDINGS]


def estimates_table(
    recording: Recording, meters: Meters, frames: Iterator[NetworkEstimate], wanted: list[str]
) -> pd.DataFrame:
    time, buses = recording.frames["time"].to_numpy(), [f"bus{n}" for n in meters.network.numbers]
    parts = [("v_ang", "v_mag").index(quantity) for quantity in wanted]
    values, notes = np.empty((len(time), len(buses), 2, 2)), []
    for k, frame in enumerate(progress(frames, "estimating", len(time))):
        values[k, ..., 0], values[k, ..., 1] = frame.state.reshape(-1, 2), frame.std.reshape(-1, 2)
        lost = (
            []
            if frame.status == "ok"
            else np.flatnonzero(np.isnan(values[k][:, parts]).any(axis=(1, 2))).tolist()
        )
        listed = (
            [meters.names[m] for m in frame.bad],
            [buses[bus] for bus in lost if bus not in frame.dead],
            [meters.names[m] for m in frame.critical],
            [f"line{meters.network.branch_names[branch]}" for branch in frame.suspects],
            [meters.names[m] for m in frame.reversed],
            [buses[bus] for bus in frame.dead],
        )
        notes.append((frame.status, *map(" ".join, listed)))
    flags = pd.DataFrame(notes, columns=_NOTES)
    has_voltage = recording.frames.filter(regex=r"^bus\d+\.v_mag(_\d+)?$").notna().any(axis=1)
    _report(
        recording.source, flags.assign(time=time), has_voltage.to_numpy() | ("v_mag" not in wanted)
    )
    names = [f"{bus}.{q}{suffix}" for bus in buses for q in wanted for suffix in ("", "_std")]
    numbers = np.c_[time, values[:, :, parts].reshape(len(time), -1)]
    return pd.concat([pd.DataFrame(numbers, columns=["time", *names]), flags], axis=1)


def _report(source: str, flags: pd.DataFrame, has_voltage: Array) -> None:
    for column, message in _FINDINGS.items():
        if names := list(dict.fromkeys(" ".join(flags[column]).split())):
            listed = " ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
            log.warning(
                f"%s: {message}", source, listed, flags["time"][flags[column] != ""].iloc[0]
            )
    for status, advice in _ADVICE.items():
        if (flagged := flags["status"] == status).any():
            first = flags["time"][flagged].iloc[0]
            share = f"{flagged.sum()} of {len(flags)} frames, the first at {first:g} s,"
            if status == "not_converged" and flagged.all():
                raise InputError(f"{source}: {share} {advice}")
            if status == "no_readings" and not has_voltage[flagged].any():
                advice = "have no voltage magnitude, and at least one is needed; add a bus's v_mag"
            log.warning("%s: %s %s", source, share, advice)
    rejections = Counter(" ".join(flags["bad_data"]).split())
    if usual := [name for name, count in rejections.most_common(5) if count > len(flags) / 2]:
        log.warning("%s: rejected in most frames: %s; check those meters", source, " ".join(usual))
