"""The machine tracker: a terminal model and a filter, run over m machines' frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from ....filters.compiled_step import Rule
from ....filters.gaussian import Array, Gaussian
from ....filters.kalman import Filter, Prediction
from ....filters.smoother import Step, smoothed
from ...progress import progress
from ..dynamics.constants import Constants, TerminalModel
from ..layout import ED2, LAYOUT, REPORTED
from .compiled_run import (
    CROSS,
    FORESIGHT,
    PREDICTED,
    UPDATED,
    History,
    Members,
    in_shares,
    report_beliefs,
    run_members,
    workspaces,
)
from .systematic import SOURCES, Sources, SystematicErrors
from .tracker_run import TrackerRun
from .tracker_state import TrackerState

_N = len(LAYOUT)
_CHUNK = 4096  # machine-frames whose history is made at once
_NO_SOURCES, _NO_HISTORY, _NO_ERRORS = Sources(), History(), np.empty((0, 0, 0))


@dataclass(frozen=True)
class MachineTracker:
    """Filters each machine on its own, from its first complete frame on."""

    model: TerminalModel
    filter: Filter
    screening: bool = True

    def initial(self, batch: tuple[int, ...]) -> TrackerState:
        machines = (*batch, len(self.model.scales))
        return TrackerState.unstarted(machines, _N, machines)

    def run(
        self,
        state: TrackerState,
        measurements: Array,
        sigma: Array,
        smooth: bool = False,
        errors: SystematicErrors | None = None,
        correlation: Array | float = 0.0,
    ) -> TrackerRun:
        """With `errors`, which go on from the state's `sensitivity`, every deviation holds them.

        With a `correlation`, `sigma` is that of the white noise which is as strong at 1 Hz.
        """
        sources = errors.sources if errors else _NO_SOURCES
        given = np.empty((3, *measurements.shape))
        given[0], given[1], given[2] = measurements, sigma, correlation
        if smooth:
            return self._smoothed(state, given, sources)
        return self._filtered(state, given, sources, _NO_HISTORY)

    def select(self, machines: Array) -> Self:
        dynamics, scales = self.model.dynamics.select(machines), self.model.scales[machines]
        return replace(self, model=replace(self.model, dynamics=dynamics, scales=scales))

    @cached_property
    def compiled(self) -> tuple[Constants, Rule]:
        return Constants.of(self.model, self.screening), Rule.of(self.filter)

    def _filtered(
        self, state: TrackerState, given: Array, sources: Sources, history: History
    ) -> TrackerRun:
        """A batch is so many more machines."""
        shape, frames, count = state.memory.shape, given.shape[1], state.memory.size
        mean, cov = state.belief.mean.reshape(count, _N), state.belief.cov.reshape(count, _N, _N)
        errors = _NO_ERRORS if state.sensitivity is None else state.sensitivity
        old = Members(mean, cov, state.memory.ravel(), errors)
        new = Members(*map(np.empty_like, old))
        numbers, rejected = (
            np.empty((frames, *shape, len(REPORTED))),
            np.empty(given.shape[1:], bool),
        )
        series = [each.reshape(frames, count, -1) for each in (numbers, rejected)]
        given = np.ascontiguousarray(given).reshape(len(given), frames, count, -1)
        fixed = (*self.compiled, sources, old, new, given, *series, history)
        in_shares(lambda *share: run_members(*share, *fixed, workspaces()), count, frames)
        belief = Gaussian(new.mean.reshape(*shape, _N), new.cov.reshape(*shape, _N, _N))
        sensitivity = None if state.sensitivity is None else new.errors
        return TrackerRun(
            numbers, rejected, TrackerState(belief, new.memory.reshape(shape), sensitivity)
        )

    def _smoothed(self, state: TrackerState, given: Array, sources: Sources) -> TrackerRun:
        frames, count = given.shape[1:3]
        foresight, size = np.zeros((frames, count), FORESIGHT), max(1, _CHUNK // count)
        run = self._filtered(state, given, _NO_SOURCES, History(foresight=foresight))
        period = self.model.stretch / self.model.dynamics.frame_rate
        trial = round(self.model.settings.trial_seconds / period)
        least_stds = run.stds * _ahead(foresight["widening"] > 1, trial)[..., None]
        _look_ahead(foresight, self.model.settings.lookahead)
        misfit = run.numbers[..., -1].copy()  # The second pass would count it twice.

        def forwards() -> Iterator[Step]:
            nonlocal state
            for first in progress(range(0, frames, size), "smoothing"):
                rows = slice(first, first + size)
                length, kinds = len(foresight[rows]), 1 + len(SOURCES) * len(sources.sizes[:1])
                means, covs = (
                    np.empty((length, 2, kinds, count, _N)),
                    np.empty((length, 3, count, _N, _N)),
                )
                history = History(means, covs, foresight[rows])
                piece = self._filtered(state, given[:, rows], sources, history)
                run.numbers[rows], run.rejected[rows], state = piece
                for mean, cov in zip(means, covs, strict=True):
                    predicted = Prediction(mean[PREDICTED], cov[PREDICTED], cov[CROSS])
                    yield Gaussian(mean[UPDATED], cov[UPDATED]), predicted

        beliefs = smoothed(forwards())
        for first in range(0, frames, size):
            chunk, rows = list(islice(beliefs, size)), slice(first, first + size)
            numbers = run.numbers[rows]
            stacked = np.array([b.mean for b in chunk]), np.array([b.cov for b in chunk])
            numbers[..., -1] = misfit[rows]
            filtered, means, stds = numbers.copy(), run.means[rows], run.stds[rows]
            report_beliefs(self.compiled[0], sources, *stacked, numbers, workspaces())
            # The correction is linear, and so errs by a share that grows with how far it turns E''.
            correction = means - filtered[..., : means.shape[-1]]
            stds[:] = np.hypot(stds, correction * correction[..., ED2, None])
        # The frames before a start proves restless were taken for rest, so nothing smooths them.
        run.stds[:] = np.maximum(run.stds, np.nan_to_num(least_stds))
        return run._replace(last=state)


def _ahead(values: Array, frames: int) -> Array:
    """The largest value in each frame and so many after it."""
    return maximum_filter1d(values, frames + 1, axis=0, mode="nearest", origin=-((frames + 1) // 2))


def _look_ahead(foresight: Array, frames: int) -> None:
    """Turn what a first pass found at each frame into what a smoother should know before it.

    A filter inflates its noise only once an input has stepped, and widens its belief only when a
    gap is over. A smoother that took that noise could not move either back to where it was.
    """
    foresight["inflation"] = _ahead(foresight["inflation"], frames) * (frames > 0)
    widening = np.vstack([foresight["widening"], np.ones(foresight.shape[1])])  # if it never ends
    seen = np.where(np.isnan(widening), len(foresight), np.arange(len(widening))[:, None])
    ends, in_gap = np.minimum.accumulate(seen[::-1])[::-1], np.isnan(widening)
    in_gap[1:] |= in_gap[:-1].copy()  # The frame that ends it counts too.
    foresight["widening"] = (np.take_along_axis(widening, ends, axis=0) * in_gap)[:-1]
