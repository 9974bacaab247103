"""A trained or tuned estimator of machine states, for DataFrames and single frames."""

import logging
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.recordings.machine_channels import lifeless_channels, require_plausible, with_sites
from ...data.recordings.recording import Recording, as_recording
from ...data.recordings.wiring import Wiring
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.dynamics.training_range import TrainingRange
from ...models.machine.layout import MEASUREMENTS, REPORTED, TERMINAL
from ...models.machine.sensors.channel_noise import NoiseMemory
from ...models.machine.sensors.frozen import no_repeats
from ...models.machine.settings import FilterSettings
from ...models.machine.tracking.no_filter import NoFilter
from ...models.machine.tracking.state import State
from ...models.machine.tracking.systematic import SystematicErrors
from ...models.machine.tracking.tracker import MachineTracker
from ...models.machine.tracking.whole_grid import WholeGridTracker
from ...models.progress import progress
from .alerts import alerts, oscillations_in, warn

log = logging.getLogger(__name__)

AnyTracker = MachineTracker | WholeGridTracker | NoFilter

_NO_SETTINGS = FilterSettings()
_PIECE = 2000  # frames
_STRETCHES = (0.2, 6.0)  # the frames' length over the model's own


@dataclass(frozen=True)
class Site:
    """A machine's name, the states that are estimated, and which of pm and vf are read."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]


class ArrayEstimates(NamedTuple):
    values: Array  # one for each of the estimator's `outputs`
    rejected: Array  # a flag for each of its `channels`
    outside_training: Array  # a flag for each machine


@dataclass(frozen=True)
class Estimator:
    """Estimates rotor states from a terminal. It never changes, so threads can share it."""

    name: str
    sites: tuple[Site, ...]
    frame_rate: float
    frequency: float  # the grid's nominal one, in Hz
    tracker: AnyTracker
    ranges: Mapping[str, list[float]] = field(default_factory=dict)  # of each column in training
    learned: bool = False  # and so not to be trusted outside those ranges
    noise: Noise = field(default_factory=Noise)  # that it was trained for
    errors: SystematicErrors | None = None  # of the data sheet that it was made from, if any

    @property
    def channels(self) -> list[str]:
        """The columns that it reads. `i_mag` and `i_ang` may stand in for `p` and `q`."""
        return [f"{site.name}.{q}" for site in self.sites for q in (*TERMINAL, *site.inputs)]

    def estimate(
        self, recording: pd.DataFrame, noise: Noise | None = None, smooth: bool = False
    ) -> pd.DataFrame:
        """One row of estimates for each frame of `recording`, whose sensors have this `noise`.

        By default that is the noise for which the model was trained. With `smooth`, each frame's
        estimate uses the frames after it too.
        """
        given, noise = as_recording(recording), noise or self.noise
        noise.require_sites_in([*self.channels, *given.frames], "the model")
        return estimate_recording(self, given, noise, smooth)

    def step(
        self,
        frame: Mapping[str, float],
        state: State | None = None,
        noise: Noise | None = None,
    ) -> tuple[dict[str, Any], State]:
        """The estimates after one more frame, and the state to pass with the next.

        `frame` maps channels to measurements in the default units. Call this once for every frame
        period of the model, with NaN for each measurement that did not arrive.
        """
        wiring = self._wiring(frame, noise or self.noise, "the frame")
        result, state = self._advance(wiring, wiring.one_frame(frame), state)
        row = dict(zip(self.outputs, result.values[0].tolist(), strict=True))
        for name, texts in self._notes(wiring, result).items():
            row[name] = texts[0]
        return row, state

    def step_array(
        self, frames: ArrayLike, state: State | None = None, noise: Noise | None = None
    ) -> tuple[ArrayEstimates, State]:
        """The same for one frame (channels,) or several (frames, channels), as in `channels`."""
        given, (order, places) = np.asarray(frames, dtype=float), self._channel_places
        if given.ndim not in (1, 2) or given.shape[-1] != len(order) or not given.size:
            raise InputError(
                f"the frames have the shape {given.shape}; give one value for each of the model's"
                f" {len(order)} channels"
            )
        wiring = self._wiring(self._channel_names, noise or self.noise, "the frame")
        values = wiring.placed(given.reshape(-1, len(order)).take(order, axis=1))
        (numbers, rejected, outside), state = self._advance(wiring, values, state)
        parts = numbers, rejected.reshape(len(values), -1).take(places, axis=1), outside
        return ArrayEstimates(*(part if given.ndim == 2 else part[0] for part in parts)), state

    @property
    def outputs(self) -> list[str]:
        """The names of the numbers that it estimates."""
        return self._outputs[0]

    def _advance(
        self, wiring: Wiring, values: Array, state: State | None, smooth: bool = False
    ) -> tuple[ArrayEstimates, State]:
        """From values (frames, m, 6), in whose shape it also flags the rejected ones."""
        possible = self._range.possible if self._screens else None
        values, sigma, correlation, discarded, state = wiring.sensors.taken_in(
            values, state or self.initial(), self.settings, possible
        )
        carried: Any = {"errors": self.errors} if self.errors else {}
        if self.settings.coloured_noise:
            carried["correlation"] = correlation
        run = self.tracker.run(state.tracker, values, sigma, smooth, **carried)
        if self.learned:
            outside = self._range.is_left(run.numbers, values, run.rejected)
        else:
            outside = np.zeros(values.shape[:2], dtype=bool)
        numbers = run.numbers.reshape(len(values), -1).take(self._outputs[1], axis=1)
        result = ArrayEstimates(numbers, run.rejected | discarded, outside)
        return result, State(run.last, state.repeats, state.noise)

    def _notes(self, wiring: Wiring, result: ArrayEstimates) -> dict[str, Array]:
        notes = {"bad_data": _listed(result.rejected, wiring.names)} if self._screens else {}
        if self.learned:
            notes["outside_training"] = _listed(result.outside_training, wiring.sites)
        return notes

    @property
    def _screens(self) -> bool:
        return isinstance(self.tracker, MachineTracker) and self.tracker.screening

    @cached_property
    def _channel_names(self) -> tuple[str, ...]:
        return tuple(self.channels)

    @cached_property
    def _channel_places(self) -> tuple[Array, Array]:
        """The order in which a wiring reads the `channels`, and their places among its names."""
        places = np.array(
            [
                m * len(MEASUREMENTS) + MEASUREMENTS.index(quantity)
                for m, site in enumerate(self.sites)
                for quantity in (*TERMINAL, *site.inputs)
            ]
        )
        return np.argsort(places), places

    @property
    def settings(self) -> FilterSettings:
        tracker = self.tracker
        return tracker.model.settings if isinstance(tracker, MachineTracker) else _NO_SETTINGS

    def initial(self, finding_noise: bool = False) -> State:
        """The state before any frame."""
        sensitivity = self.errors.initial() if self.errors else None
        return State(
            replace(self.tracker.initial(()), sensitivity=sensitivity),
            no_repeats(len(self.sites) * len(TERMINAL)) if self.settings.frozen_chance else None,
            NoiseMemory.empty(len(self.sites) * len(MEASUREMENTS)) if finding_noise else None,
        )

    @cached_property
    def _outputs(self) -> tuple[list[str], Array]:
        """The columns of numbers, and their places among all means, deviations and misfits."""
        misfit = ["misfit"] if self.settings.misfit_rate else []
        columns = {
            f"{site.name}.{name}": m * len(REPORTED) + REPORTED.index(name)
            for m, site in enumerate(self.sites)
            for name in [*(n for state in site.states for n in (state, f"{state}_std")), *misfit]
        }
        return list(columns), np.array(list(columns.values()))

    def _wiring(self, columns: Collection[str], noise: Noise, source: str) -> Wiring:
        """The last one is kept, since it costs more than a frame does and the next is alike."""
        names = columns if isinstance(columns, tuple) else tuple(columns)
        wanted, last = (names, vars(noise)), vars(self).get("_last_wiring")
        if last is None or last[0] != wanted:
            wanted = (names, deepcopy(vars(noise)))
            inputs = {site.name: site.inputs for site in self.sites}
            last = vars(self)["_last_wiring"] = wanted, Wiring.of(columns, inputs, noise, source)
        return last[1]

    @cached_property
    def _range(self) -> TrainingRange:
        return TrainingRange.of([site.name for site in self.sites], self.ranges)

    def only(self, names: Collection[str]) -> "Estimator":
        """The estimator of just these machines. A whole-grid model needs them all."""
        kept = np.flatnonzero([site.name in names for site in self.sites])
        if len(kept) == len(self.sites) or isinstance(self.tracker, WholeGridTracker):
            return self
        sites, errors = tuple(self.sites[m] for m in kept), self.errors and self.errors.select(kept)
        return replace(self, sites=sites, tracker=self.tracker.select(kept), errors=errors)

    def unscreened(self) -> "Estimator":
        """The same estimator, but one that believes every measurement."""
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
    for channel in lifeless_channels(recording):
        if recording.frames[channel].notna().any():
            log.warning("%s: %s never changes while its machine swings; check it", source, channel)
    columns = {"time": time, **columns}
    swings = oscillations_in(recording.frames)
    warn(alerts(columns, estimator.settings, estimator.frame_rate, swings), source)
    return pd.DataFrame(columns, copy=False)


def advance(
    estimator: Estimator,
    frames: Mapping[str, ArrayLike],
    state: State | None,
    noise: Noise,
    source: str,
    smooth: bool = False,
) -> tuple[dict[str, Array], State]:
    """The estimates' columns for consecutive frames after `state`, and the state after them."""
    wiring = estimator._wiring(frames, noise, source)
    result, state = estimator._advance(wiring, wiring.channels(frames), state, smooth)
    numbers = dict(zip(estimator.outputs, result.values.T, strict=True))
    return numbers | estimator._notes(wiring, result), state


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
            errors = estimator.errors and replace(estimator.errors, frame_rate=rate)
            return replace(estimator, frame_rate=rate, tracker=tracker, errors=errors)
    raise InputError(
        f"{source} has {rate:.4g} frames/s and the model {estimator.frame_rate:.4g};"
        " head the time `time [ms]` if that is its unit, or else train a model at that rate"
    )


def _listed(flags: Array, names: list[str]) -> Array:
    """For each frame, the names that are flagged, parted by spaces."""
    lists = np.array([""] * len(flags), dtype=object)
    if np.count_nonzero(flags):
        flags = flags.reshape(len(flags), len(names))
        for row in np.flatnonzero(flags.any(axis=1)):
            lists[row] = " ".join(names[k] for k in np.flatnonzero(flags[row]))
    return lists
