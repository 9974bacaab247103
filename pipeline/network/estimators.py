"""WLS and the network filters, from a recording to a table of bus voltages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.meters import Meters
from ...models.grid.power_flow import power_flow_inputs, with_slacks
from ...models.network.estimate import NetworkEstimate
from ...models.network.filter import NetworkFilter
from ...models.network.layout import Layout
from ...models.network.motion import Motion, PowerFlowMotion, RandomWalk
from ...models.network.switching import across_layouts
from ...models.network.wls import WeightedLeastSquares
from ..options import NetworkOptions
from .job import NetworkJob
from .tables import estimates_table


@dataclass(frozen=True)
class Variant:
    """A form in which a study shows an estimator.

    Attributes:
        tuned: the option that it chooses on validation, and the power of a step that this is.
        changes: to the other options.
        inputs: whether it is given the schedule.
    """

    tuned: tuple[str, int] | None = None
    changes: dict[str, object] = field(default_factory=dict)
    inputs: bool = True


@dataclass(frozen=True)
class VoltageEstimator:
    """WLS alone, or a filter around it.

    Attributes:
        motion: how the voltages move between frames. None takes each frame alone.
        variants: what a study shows, by the suffix to the estimator's name.
    """

    motion: Callable[[Meters, NetworkOptions], Motion] | None
    variants: dict[str, Variant]

    def filter(self, static: WeightedLeastSquares, options: NetworkOptions) -> NetworkFilter | None:
        motion = self.motion(static.meters, options) if self.motion else None
        return NetworkFilter(static, motion, options.flat_start) if motion else None

    def __call__(self, job: NetworkJob) -> pd.DataFrame:
        if self.motion:
            job.require_small_network()
        elif job.smooth:
            raise InputError("wls takes each frame alone; use tracking, or drop smooth=")
        job.check_recording()
        metering, time = job.metering(), job.recording.frames["time"].to_numpy()
        elapsed = _elapsed(time)

        def follow(layout: Layout, rows: slice) -> Iterator[NetworkEstimate]:
            kalman = self.filter(layout.static, job.options)
            assert kalman
            names = power_flow_inputs(layout.static.meters.network).names
            inputs = job.scheduled(names, time[rows])
            changes = np.nan_to_num(np.diff(inputs, axis=0, prepend=inputs[:1]))
            frames = metering.frames[rows, layout.kept]
            return kalman.follow(frames, changes, elapsed[rows], job.smooth)

        static = job.static_estimates(metering)
        estimates = (
            across_layouts(static, metering.frames, follow)
            if self.motion
            else (estimate for _, estimate in static)
        )
        return estimates_table(job.recording, metering.meters, estimates, ["v_mag", "v_ang"])


def _elapsed(time: Array) -> Array:
    """For each row, how many of the recording's usual steps have passed since the last."""
    steps = np.diff(time)
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) else 1.0
    return np.r_[1.0, np.rint(steps / usual).clip(1)]


def _power_flow_motion(meters: Meters, options: NetworkOptions) -> Motion:
    inputs = power_flow_inputs(with_slacks(meters.network))
    return PowerFlowMotion(inputs, options.load_step, options.voltage_step, options.fixed_variance)


def _random_walk(_: Meters, options: NetworkOptions) -> Motion:
    return RandomWalk(options.walk)


wls = VoltageEstimator(None, {"": Variant()})
tracking = VoltageEstimator(_random_walk, {"": Variant(("walk", 1))})
network_iekf = VoltageEstimator(
    _power_flow_motion,
    {
        "": Variant(("load_step", 1)),
        "_no_inputs": Variant(("load_step", 1), inputs=False),  # what tracking is given
        "_walk_q": Variant(("fixed_variance", 2)),  # tracking's Q, with the schedule
        "_paper_q": Variant(changes={"fixed_variance": 0.1}),
        "_paper": Variant(changes={"fixed_variance": 0.1, "threshold": 3.0, "flat_start": True}),
    },
)
