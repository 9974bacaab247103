"""The named machine estimators: which model and filter each is, and how it is fitted and tuned."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ...data.simulation.sensors import random_stream
from ...filters.gaussian import Array, wrap
from ...filters.kalman import Filter, ekf, iekf, information_filter, ukf
from ...models.grid.case import Grid
from ...models.machine.compiled_tracker import CompiledTracker
from ...models.machine.learned import LearnedDynamics
from ...models.machine.no_filter import NoFilter
from ...models.machine.physics import PhysicsDynamics, misjudged
from ...models.machine.terminal import (
    DELTA,
    LAYOUT,
    NOISE_SOURCES,
    OMEGA,
    V_ANG,
    Dynamics,
    TerminalModel,
)
from ...models.machine.tracker import MachineTracker, Tracker
from ...models.machine.tuning import search
from ...models.machine.whole_grid import GRID_NOISE_SOURCES, WholeGridModel, WholeGridTracker
from ..config import Training
from ..reporting.scoring import rms
from .estimator import Estimator, Fitted
from .training_data import TrainingData

T = TypeVar("T", MachineTracker, WholeGridTracker)

_LINEARISING: dict[str, Filter] = {
    "ekf": ekf(),
    "iekf": iekf(),
    "information": information_filter(),
}
_SMOOTHINGS = np.geomspace(0.02, 1, 12)


def fit_learned(name: str, data: TrainingData, options: Training, seed: int) -> Fitted:
    """`gp_ukf` or `gp_ukf_network`."""
    from ...models.gp.fit import FitOptions  # These two bring in torch.
    from ...models.machine.learn import learn_dynamics, learn_whole_grid

    examples = (data.training, data.validation, data.frequency, data.frame_rate)
    fit = FitOptions(options.points, options.steps, seed)
    if name == "gp_ukf":
        dynamics, curves = learn_dynamics(*examples, fit)
        fitted = _tuned_machines(name, dynamics, data, options.spreads)
    else:
        tuned = [
            (_tuned_grid(name, model, data, options.spreads), curves)
            for model, curves in learn_whole_grid(*examples, fit)
        ]
        fitted, curves = min(tuned, key=lambda pair: pair[0].curves["tuning"][-1])
    return replace(fitted, curves=curves | fitted.curves)


def fit_physics(
    name: str, data: TrainingData, options: Training, seed: int, grid: Grid, error: float
) -> Fitted:
    """A filter on the case's machine equations, with parameters that are off by `error`."""
    machines = misjudged(grid.units.machines, error, random_stream(seed, "parameters"))
    dynamics = PhysicsDynamics.calibrated(machines, grid.frequency, data.frame_rate, data.training)
    return _tuned_machines(name, dynamics, data, options.spreads)


def fit_no_filter(data: TrainingData) -> Fitted:
    frames, count = np.concatenate(data.training), len(data.sites)
    load_angle = np.nanmean(wrap(frames[..., DELTA] - frames[..., V_ANG]), axis=0)
    turn = 2 * np.pi * data.frequency / data.frame_rate
    candidates = [NoFilter(load_angle, np.full(count, s), np.ones(2), turn) for s in _SMOOTHINGS]
    errors = np.array([data.tuning.errors(each)[0][..., [DELTA, OMEGA]] for each in candidates])
    typical = rms(errors, axis=(1, 2))
    best = np.argmin(typical[..., 1], axis=0)
    tracker = NoFilter(load_angle, _SMOOTHINGS[best], typical[best, np.arange(count)], turn)
    sites = tuple(replace(site, states=("delta", "omega"), inputs=()) for site in data.sites)
    estimator = Estimator(
        "no_filter", sites, data.frame_rate, data.frequency, tracker, _ranges(data)
    )
    return Fitted(estimator, _scores(tracker, data))


def _machine_tracker(
    dynamics: Dynamics, scales: Array, kalman: Filter, spread: float | None
) -> MachineTracker:
    model = TerminalModel(dynamics, scales)
    if spread and isinstance(dynamics, LearnedDynamics):
        return CompiledTracker(model, kalman, False, spread)
    return MachineTracker(model, kalman, False)


def _tuned_machines(
    name: str, dynamics: Dynamics, data: TrainingData, spreads: Sequence[float]
) -> Fitted:
    start = np.ones((len(data.sites), len(NOISE_SOURCES)))
    return _tuned(name, partial(_machine_tracker, dynamics), start, data, spreads)


def _tuned_grid(
    name: str, model: WholeGridModel, data: TrainingData, spreads: Sequence[float]
) -> Fitted:
    start = np.ones((1, len(GRID_NOISE_SOURCES)))
    return _tuned(name, lambda s, f, _: WholeGridTracker(model, s, f), start, data, spreads)


def _tuned(
    name: str,
    tracker: Callable[[Array, Filter, float | None], T],
    start: Array,
    data: TrainingData,
    spreads: Sequence[float],
) -> Fitted:
    """Search the noise scales at the first spread, then take the best spread if it matters."""
    filters: dict[float | None, Filter] = (
        {None: _LINEARISING[name]} if name in _LINEARISING else {s: ukf(s) for s in spreads}
    )

    def loss(scales: Array, spread: float | None) -> Array:
        each = data.tuning.loss(tracker(scales, filters[spread], spread))
        return each if len(scales) == len(each) else each.mean(keepdims=True)

    first, *others = list(filters)
    curve: list[float]
    scales, curve = search(partial(loss, spread=first), start, f"tuning {name}")
    losses = {first: curve[-1]} | {spread: float(loss(scales, spread).mean()) for spread in others}
    spread = min(losses, key=lambda key: losses[key])
    best = tracker(scales, filters[spread], spread)
    if isinstance(best, MachineTracker):  # Validation has no bad readings, so tuning did without.
        best = replace(best, screening=True)
    estimator = Estimator(name, data.sites, data.frame_rate, data.frequency, best, _ranges(data))
    return Fitted(estimator, _scores(best, data), spread, {"tuning": [*curve, losses[spread]]})


def _scores(tracker: Tracker, data: TrainingData) -> pd.DataFrame:
    errors = rms(data.tuning.errors(tracker)[0], axis=(0, 1))
    return pd.DataFrame(
        {
            "site": [site.name for site in data.sites],
            "angle_rmse_deg": np.degrees(errors[:, DELTA]),
            "speed_rmse_mhz": 1000 * data.frequency * errors[:, OMEGA],
        }
    )


def _ranges(data: TrainingData) -> dict[str, list[float]]:
    frames = np.concatenate(data.training)
    low, high = np.fmin.reduce(frames), np.fmax.reduce(frames)
    return {
        f"{site.name}.{quantity}": [float(low[m, k]), float(high[m, k])]
        for m, site in enumerate(data.sites)
        for k, quantity in enumerate(LAYOUT)
        if k not in (DELTA, V_ANG) and not np.isnan(low[m, k])
    }
