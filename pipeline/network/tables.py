"""A network estimator's frames as a table, and what the user should hear of them."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...data.recordings.recording import Recording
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
_MOST_REJECTED = 0.25  # of the meters; a frame that passes only without more has not passed


def estimates_table(
    recording: Recording, meters: Meters, frames: Iterator[NetworkEstimate], wanted: list[str]
) -> pd.DataFrame:
    time, numbers = recording.frames["time"].to_numpy(), meters.network.numbers
    names = [f"bus{n}.{q}{suffix}" for n in numbers for q in wanted for suffix in ("", "_std")]
    parts = [("v_ang", "v_mag").index(quantity) for quantity in wanted]
    values, notes = np.empty((len(time), len(names))), []
    for k, frame in enumerate(progress(frames, "estimating", len(time))):
        by_bus = np.c_[frame.state, frame.std].reshape(-1, 2, 2)[:, parts]
        values[k] = by_bus.ravel()
        lost = [f"bus{number}" for number in numbers[np.isnan(by_bus).any(axis=(1, 2))]]
        bad, critical = ([meters.names[m] for m in each] for each in (frame.bad, frame.critical))
        gutted = len(bad) > max(3, _MOST_REJECTED * len(meters.names))
        notes.append(
            ("inconsistent" if gutted else frame.status, *map(" ".join, (bad, lost, critical)))
        )
    flags = pd.DataFrame(notes, columns=["status", "bad_data", "unobservable", "critical"])
    _report(recording.source, flags.assign(time=time))
    return pd.concat([pd.DataFrame(np.c_[time, values], columns=["time", *names]), flags], axis=1)


def _report(source: str, flags: pd.DataFrame) -> None:
    for status, advice in _ADVICE.items():
        times = flags["time"][flags["status"] == status]
        if len(times):
            share = f"{len(times)} of {len(flags)} frames, the first at {times.iloc[0]:g} s,"
            if status == "not_converged" and len(times) == len(flags):
                raise InputError(f"{source}: {share} {advice}")
            log.warning("%s: %s %s", source, share, advice)
    rejections = Counter(" ".join(flags["bad_data"]).split())
    if usual := [name for name, count in rejections.most_common(5) if count > len(flags) / 2]:
        log.warning("%s: rejected in most frames: %s; check those meters", source, " ".join(usual))
