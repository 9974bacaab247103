"""A trained or tuned estimator of machine states, for DataFrames and single frames."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..data.machine_channels import readings, require_plausible, with_sites
from ..data.recording import Recording, as_recording
from ..data.sensors import Noise
from ..filters.gaussian import Array, Gaussian
from ..models.errors import InputError
from ..models.no_filter import NoFilter
from ..models.terminal import STATES, TERMINAL
from ..models.tracker import MachineTracker, track
from ..models.whole_grid import WholeGridTracker

log = logging.getLogger(__name__)

_PMU_NOISE = Noise()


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
    tracker: MachineTracker | WholeGridTracker | NoFilter

    @property
    def channels(self) -> list[str]:
        """The columns that it reads. `i_mag` and `i_ang` may stand in for `p` and `q`."""
        return [f"{site.name}.{q}" for site in self.sites for q in (*TERMINAL, *site.inputs)]

    def estimate(self, recording: pd.DataFrame, noise: Noise = _PMU_NOISE) -> pd.DataFrame:
        """One row of estimates for each frame of `recording`, whose sensors have this `noise`."""
        return estimate_recording(self, as_recording(recording), noise)

    def step(
        self, frame: Mapping[str, float], state: Gaussian | None = None, noise: Noise = _PMU_NOISE
    ) -> tuple[dict[str, float], Gaussian]:
        """The estimates after one more frame, and the state to pass with the next.

        `frame` maps channels to readings in the default units. Call this once for every frame
        period, with NaN for each reading that did not arrive.
        """
        belief = self.tracker.initial(()) if state is None else state
        belief = self.tracker.step(belief, *readings(frame, self._inputs, noise, "the frame"))
        columns = self._columns(*self.tracker.states(belief))
        return {name: float(value) for name, value in columns.items()}, belief

    @property
    def _inputs(self) -> dict[str, tuple[str, ...]]:
        return {site.name: site.inputs for site in self.sites}

    def _columns(self, means: Array, stds: Array) -> dict[str, Array]:
        return {
            f"{site.name}.{state}{suffix}": values[..., m, STATES.index(state)]
            for m, site in enumerate(self.sites)
            for state in site.states
            for suffix, values in (("", means), ("_std", stds))
        }


@dataclass(frozen=True)
class Fitted:
    """An estimator, and the record of how it came about."""

    estimator: Estimator
    scores: pd.DataFrame  # each machine's errors on the validation transients
    spread: float | None = None  # of the sigma points
    curves: dict[str, list[float]] = field(default_factory=dict)
    ranges: dict[str, list[float]] = field(default_factory=dict)  # of each column in training


def estimate_recording(estimator: Estimator, recording: Recording, noise: Noise) -> pd.DataFrame:
    estimator, recording = matched(estimator, recording)
    values, sigma = readings(recording.frames, estimator._inputs, noise, recording.source)
    tracker = estimator.tracker
    means, stds, _ = track(tracker, tracker.initial(()), values, sigma, "estimating")
    for m, site in enumerate(estimator.sites):
        if np.isnan(means[:, m]).all():
            log.warning("%s: %s has no complete frame to start from", recording.source, site.name)
    return pd.DataFrame({"time": recording.frames["time"], **estimator._columns(means, stds)})


def matched(estimator: Estimator, recording: Recording) -> tuple[Estimator, Recording]:
    """The estimator for just the recording's machines, and the recording on its frames."""
    names = [site.name for site in estimator.sites]
    recording = with_sites(recording, names, "the model")
    require_plausible(
        recording, (*TERMINAL, "i_mag", *(q for s in estimator.sites for q in s.inputs))
    )
    recording, rate = recording.evenly_spaced(estimator.frame_rate)
    if rate != estimator.frame_rate:
        raise InputError(
            f"{recording.source} has {rate:.4g} frames/s and the model {estimator.frame_rate:.4g};"
            f" train a model with frame_rate={rate:.4g}"
        )
    present = np.flatnonzero(np.isin(names, recording.machines))
    if len(present) == len(names) or isinstance(estimator.tracker, WholeGridTracker):
        return estimator, recording
    sites = tuple(estimator.sites[index] for index in present)
    log.info("%s holds %d of the model's %d machines", recording.source, len(sites), len(names))
    return replace(estimator, sites=sites, tracker=estimator.tracker.select(present)), recording
