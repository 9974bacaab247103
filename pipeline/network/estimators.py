"""WLS and the network filters, from a recording to a table of bus voltages."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...filters.smoother import Step, smoothed
from ...models.errors import InputError
from ...models.grid.meters import Meters
from ...models.grid.power_flow import power_flow_inputs
from ...models.network.filter import (
    Motion,
    NetworkFilter,
    PowerFlowMotion,
    RandomWalk,
    pinned_down,
)
from ...models.network.wls import NetworkEstimate, WeightedLeastSquares
from ..options import NetworkOptions
from .job import SMOOTHING_LAG, NetworkJob, screening, status_of
from .tables import estimates_table


@dataclass(frozen=True)
class VoltageEstimator:
    """WLS alone, or a filter around it.

    Attributes:
        motion: how the voltages move between frames. None takes each frame alone.
        tuned: the option that a study chooses on validation.
        variants: changes to the options that a study shows as well, by their names' suffix.
    """

    motion: Callable[[Meters, NetworkOptions], Motion] | None = None
    tuned: str | None = None
    variants: dict[str, dict[str, float]] = field(default_factory=dict)

    def __call__(self, job: NetworkJob) -> pd.DataFrame:
        if self.motion:
            job.require_small_network()
        elif job.smooth:
            raise InputError("wls takes each frame alone; use tracking, or drop smooth=")
        job.check_recording()
        meters, readings, sigma = job.metered(job.recording, job.channels(), job.empty_buses())
        static = WeightedLeastSquares(meters, sigma, screening(job.options))
        if self.motion:
            kalman = NetworkFilter(static, self.motion(meters, job.options))
            frames = _filtered_frames(job, kalman, readings)
        else:
            frames = _static_frames(static, readings)
        return estimates_table(job.recording, meters, frames, ["v_mag", "v_ang"])


def _power_flow_motion(meters: Meters, options: NetworkOptions) -> Motion:
    inputs = power_flow_inputs(meters.network)
    return PowerFlowMotion(inputs, options.load_step, options.voltage_step, options.fixed_variance)


def _random_walk(_: Meters, options: NetworkOptions) -> Motion:
    return RandomWalk(options.walk)


wls = VoltageEstimator()
network_iekf = VoltageEstimator(
    _power_flow_motion, "load_step", {"paper_q": {"fixed_variance": 0.1}}
)
tracking = VoltageEstimator(_random_walk, "walk")


def _static_frames(static: WeightedLeastSquares, readings: Array) -> Iterator[NetworkEstimate]:
    start = None
    for frame in readings:
        estimate = static.estimate(frame, start)
        start = estimate.state if estimate.status == "ok" else None
        yield estimate


def _filtered_frames(
    job: NetworkJob, kalman: NetworkFilter, readings: Array
) -> Iterator[NetworkEstimate]:
    time = job.recording.frames["time"].to_numpy()
    inputs = job.scheduled(power_flow_inputs(job.network).names, time)
    changes = np.nan_to_num(np.diff(inputs, axis=0, prepend=inputs[:1]))
    first = 0
    while (
        first < len(readings)
        and np.isnan((none := kalman.static.estimate(readings[first])).state).all()
    ):
        yield none
        first += 1
    verdicts: deque[tuple[bool, list[int]]] = deque()

    def steps() -> Iterator[Step]:
        belief = None
        for frame, change in zip(readings[first:], changes[first:], strict=True):
            update = kalman.step(belief, frame[None], change)
            belief = update.belief
            verdicts.append(
                (bool(update.inconsistent[0]), np.flatnonzero(update.rejected).tolist())
            )
            yield belief, update.predicted

    beliefs = smoothed(steps(), SMOOTHING_LAG) if job.smooth else (b for b, _ in steps())
    for frame, belief in zip(readings[first:], beliefs, strict=True):
        failing, bad = verdicts.popleft()
        state, std = np.where(pinned_down(belief)[0], [belief.mean[0], belief.std[0]], np.nan)
        yield NetworkEstimate(state, std, status_of(frame, state, failing), bad)
