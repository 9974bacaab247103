"""A trained or tuned estimator of machine states, for DataFrames and single frames."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.recordings.machine_channels import require_plausible, with_sites
from ...data.recordings.recording import Recording, as_recording
from ...data.recordings.wiring import Wiring
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.compiled_tracker import CompiledTracker
from ...models.machine.no_filter import NoFilter
from ...models.machine.terminal import LAYOUT, READINGS, STATES, TERMINAL
from ...models.machine.tracker import MachineTracker, TrackerState, track
from ...models.machine.whole_grid import WholeGridTracker
from ...models.progress import progress

log = logging.getLogger(__name__)

AnyTracker = MachineTracker | WholeGridTracker | NoFilter

_PMU_NOISE = Noise()
_PIECE = 2000  # frames
_MARGIN = 0.25  # of the training range; a little more is allowed for noise
_ABSURD = 20.0  # times the largest value that a machine had in training
_MOST_TURNED = 1e12  # rad
_STRETCHES = (0.2, 6.0)  # the frames' length over the model's own
_WARNINGS = {  # a column, the share of frames that it may flag in silence, and what to say
    "outside_training": (0.0, "lie outside the training range; see the column outside_training"),
    "bad_data": (0.5, "have rejected readings; check the units, the signs and noise="),
}


@dataclass(frozen=True)
class Site:
    """A machine's name, the states that are estimated, and which of pm and vf are read."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]


@dataclass(frozen=True)
class Estimator:
    """Estimates rotor states from terminal readings. It never changes, so threads can share it."""

    name: str
    sites: tuple[Site, ...]
    frame_rate: float
    frequency: float  # the grid's nominal one, in Hz
    tracker: AnyTracker
    ranges: Mapping[str, list[float]] = field(default_factory=dict)  # of each column in training
    learned: bool = False  # and so not to be trusted outside those ranges

    @property
    def channels(self) -> list[str]:
        """The columns that it reads. `i_mag` and `i_ang` may stand in for `p` and `q`."""
        return [f"{site.name}.{q}" for site in self.sites for q in (*TERMINAL, *site.inputs)]

    def estimate(
        self, recording: pd.DataFrame, noise: Noise = _PMU_NOISE, smooth: bool = False
    ) -> pd.DataFrame:
        """One row of estimates for each frame of `recording`, whose sensors have this `noise`.

        With `smooth`, each frame's estimate uses the frames after it too.
        """
        given = as_recording(recording)
        noise.require_sites_in([*self.channels, *given.frames], "the model")
        return estimate_recording(self, given, noise, smooth)

    def step(
        self,
        frame: Mapping[str, float],
        state: TrackerState | None = None,
        noise: Noise = _PMU_NOISE,
    ) -> tuple[dict[str, Any], TrackerState]:
        """The estimates after one more frame, and the state to pass with the next.

        `frame` maps channels to readings in the default units. Call this once for every frame
        period of the model, with NaN for each reading that did not arrive.
        """
        numbers, notes, state = _advance(self, frame, state, noise, "the frame")
        row = dict(zip(self._outputs[0], numbers[0].tolist(), strict=True))
        return row | {name: texts[0] for name, texts in notes.items()}, state

    @cached_property
    def _outputs(self) -> tuple[list[str], Array]:
        """The estimated columns, and their places among all machines' means and deviations."""
        places = np.arange(2 * len(self.sites) * len(STATES)).reshape(2, len(self.sites), -1)
        columns = {
            f"{site.name}.{name}{suffix}": places[part, m, STATES.index(name)]
            for m, site in enumerate(self.sites)
            for name in site.states
            for part, suffix in enumerate(("", "_std"))
        }
        return list(columns), np.array(list(columns.values()))

    def _wiring(self, columns: Collection[str], noise: Noise, source: str) -> Wiring:
        """The last one is kept, since it costs more than a frame does and the next is alike."""
        wanted, last = (tuple(columns), noise.model_dump_json()), vars(self).get("_last_wiring")
        if last is None or last[0] != wanted:
            inputs = {site.name: site.inputs for site in self.sites}
            last = vars(self)["_last_wiring"] = wanted, Wiring.of(columns, inputs, noise, source)
        return last[1]

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The training range (m, 12) with a margin; NaN for a column that has none."""
        names = [[f"{site.name}.{quantity}" for quantity in LAYOUT] for site in self.sites]
        limits = np.array([[self.ranges.get(name, [np.nan] * 2) for name in row] for row in names])
        low, high = limits[..., 0], limits[..., 1]
        margin = _MARGIN * (high - low) + np.where(np.array(LAYOUT) == "omega", 1e-3, 0.05)
        return low - margin, high + margin

    @cached_property
    def _possible(self) -> Array:
        """The size (m, 6) beyond which a reading is a placeholder, such as −9999."""
        largest = np.nanmax(np.abs(self._limits), axis=(0, 2))[:, None]
        return np.where(np.array(READINGS) == "v_ang", _MOST_TURNED, _ABSURD * largest)

    def only(self, names: Collection[str]) -> "Estimator":
        """The estimator of just these machines. A whole-grid model needs them all."""
        kept = np.flatnonzero([site.name in names for site in self.sites])
        if len(kept) == len(self.sites) or isinstance(self.tracker, WholeGridTracker):
            return self
        return replace(
            self, sites=tuple(self.sites[m] for m in kept), tracker=self.tracker.select(kept)
        )

    def unscreened(self) -> "Estimator":
        """The same estimator, but one that believes every reading."""
        if not isinstance(self.tracker, MachineTracker):
            return self
        return replace(self, tracker=replace(self.tracker, screening=False))


@dataclass(frozen=True)
class Fitted:
    """An estimator, and the record of how it came about."""

    estimator: Estimator
    scores: pd.DataFrame  # each machine's errors on the validation transients
    spread: float | None = None  # of the sigma points
    curves: dict[str, list[float]] = field(default_factory=dict)


def estimate_recording(
    estimator: Estimator, recording: Recording, noise: Noise, smooth: bool = False
) -> pd.DataFrame:
    known = len(estimator.sites)
    estimator, recording = matched(estimator, recording)
    if len(estimator.sites) < known:
        log.info(
            "%s holds %d of the model's %d machines", recording.source, len(estimator.sites), known
        )
    source, time = recording.source, recording.frames["time"].to_numpy()
    # In pieces, so that the working arrays stay small. A smoother must see across them.
    size, state, columns = len(time) if smooth else _PIECE, None, dict[str, Array]()
    for first in progress(range(0, len(time), size), "estimating"):
        piece, state = advance(
            estimator, recording.frames[first : first + size], state, noise, source, smooth
        )
        columns = columns or {name: np.empty(len(time), part.dtype) for name, part in piece.items()}
        for name, part in piece.items():
            columns[name][first : first + size] = part
    for site in estimator.sites:
        if np.isnan(columns[f"{site.name}.delta"]).all():
            log.warning("%s: %s has no complete frame to start from", source, site.name)
    warn_of(flagged_frames(columns), len(time), source)
    return pd.DataFrame({"time": time, **columns}, copy=False)


def flagged_frames(columns: Mapping[str, Array]) -> Counter[str]:
    return Counter(
        {name: int(np.sum(columns[name] != "")) for name in _WARNINGS if name in columns}
    )


def warn_of(flagged: Counter[str], frames: int, source: str) -> None:
    for column, (share, problem) in _WARNINGS.items():
        if flagged[column] > share * frames:
            log.warning("%s: %d of %d frames %s", source, flagged[column], frames, problem)


def advance(
    estimator: Estimator,
    frames: Mapping[str, ArrayLike],
    state: TrackerState | None,
    noise: Noise,
    source: str,
    smooth: bool = False,
) -> tuple[dict[str, Array], TrackerState]:
    """The estimates' columns for consecutive frames after `state`, and the state after them."""
    numbers, notes, state = _advance(estimator, frames, state, noise, source, smooth)
    return dict(zip(estimator._outputs[0], numbers.T, strict=True)) | notes, state


def _advance(
    estimator: Estimator,
    frames: Mapping[str, ArrayLike],
    state: TrackerState | None,
    noise: Noise,
    source: str,
    smooth: bool = False,
) -> tuple[Array, dict[str, Array], TrackerState]:
    """The same, with the numbers in one array and the columns of text apart."""
    tracker, wiring = estimator.tracker, estimator._wiring(frames, noise, source)
    if smooth and isinstance(tracker, CompiledTracker):
        tracker = tracker.plain()
    values, sigma = wiring.readings(frames)
    screening = isinstance(tracker, MachineTracker) and tracker.screening
    absurd = np.abs(values) > (estimator._possible if screening else np.inf)
    values[absurd] = np.nan
    result, notes = track(tracker, state or tracker.initial(()), values, sigma, smooth), {}
    if screening:
        notes["bad_data"] = _listed(result.rejected | absurd, wiring.names)
    if estimator.learned:
        low, high = estimator._limits
        seen = np.concatenate([result.means, np.where(result.rejected, np.nan, values)], axis=-1)
        outside = (seen < low) | (seen > high)
        notes["outside_training"] = _listed(outside, wiring.sites)
    numbers = np.concatenate([result.means, result.stds], axis=1).reshape(len(values), -1)
    return numbers.take(estimator._outputs[1], axis=1), notes, result.last


def matched(estimator: Estimator, recording: Recording) -> tuple[Estimator, Recording]:
    """The estimator for the recording's machines and rate, and the recording on even frames."""
    estimator, recording = for_sites(estimator, recording)
    recording, rate = recording.evenly_spaced(estimator.frame_rate)
    return at_rate(estimator, rate, recording.source), recording


def for_sites(estimator: Estimator, recording: Recording) -> tuple[Estimator, Recording]:
    """The estimator for just the recording's machines, and the recording, checked, in its names."""
    source = recording.source
    own = on_its_sites(estimator, recording)
    if len(own.machines) < len(recording.machines):
        extra = len(recording.machines) - len(own.machines)
        log.warning("%s: %d of its machines are not in the model, and are left out", source, extra)
    require_plausible(
        own, {*TERMINAL, "i_mag", *(q for s in estimator.sites for q in s.inputs)}, estimator.ranges
    )
    return estimator.only(own.machines), own


def on_its_sites(estimator: Estimator, recording: Recording) -> Recording:
    return with_sites(recording, [site.name for site in estimator.sites], "the model")


def at_rate(estimator: Estimator, rate: float, source: str) -> Estimator:
    """The estimator for frames at another rate than its own."""
    if rate == estimator.frame_rate:
        return estimator
    tracker = estimator.tracker
    if isinstance(tracker, MachineTracker):
        stretch = tracker.model.dynamics.frame_rate / rate
        if _STRETCHES[0] <= stretch <= _STRETCHES[1]:
            tracker = replace(tracker, model=replace(tracker.model, stretch=stretch))
            return replace(estimator, frame_rate=rate, tracker=tracker)
    raise InputError(
        f"{source} has {rate:.4g} frames/s and the model {estimator.frame_rate:.4g};"
        " head the time `time [ms]` if that is its unit, or else train a model at that rate"
    )


def _listed(flags: Array, names: list[str]) -> Array:
    """For each frame, the names that have a flag among theirs, parted by spaces."""
    lists = np.array([""] * len(flags), dtype=object)
    if np.count_nonzero(flags):
        flags = np.asarray(flags.reshape(len(flags), len(names), -1).any(axis=-1))
        for row in np.flatnonzero(flags.any(axis=1)):
            lists[row] = " ".join(names[k] for k in np.flatnonzero(flags[row]))
    return lists
