"""Estimators from data sheets. Each machine is fitted on its own, and the results are joined."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from ...data.recordings.channels import split
from ...data.recordings.wiring import Wiring
from ...data.simulation.sensors import Noise, random_stream
from ...filters.gaussian import Array
from ...models.gp.predict import GaussianProcesses
from ...models.machine.layout import ESTIMATED, INPUTS, MEASUREMENTS, STATES
from ...models.machine.tracking.systematic import (
    INSTRUMENT_ERROR,
    SHEET_ERROR,
    SystematicErrors,
    saturation_deviations,
)
from ...models.machine.tracking.tracker import MachineTracker
from ...models.machine.tracking.tuning import SETTLING_TIME, Validation
from ...models.plant.machines import Machines
from ...models.plant.sheet import Sheet
from ..cache import Cache
from ..config import Config
from ..estimators import ESTIMATORS, builder
from ..model_group import model_option
from .estimator import Fitted, Site
from .fitting import FitJob
from .simulated_bench import training_trajectories
from .training_data import TrainingData

AUTO = Noise(sigma="auto")

_UNNAMED = "machine"
_TUNING_SECONDS, _TUNING_TRIALS = 3.0, 14
_USUAL_NOISE = (1e-4, 6e-3)  # pu or rad: the range for which a model that finds its noise is tuned


def fit_to_sheets(
    name: str, sheets: Mapping[str, Sheet], frequency: float, frame_rate: float, config: Config
) -> Fitted:
    """The named estimator of these machines. Those that are alike share one fit."""
    noise, inputs = config.noise.or_else(AUTO), tuple(config.training.inputs or ())
    channels = [f"{site}.{quantity}" for site in sheets for quantity in MEASUREMENTS]
    noise.require_sites_in(channels, str(config.dynamics_file))
    wiring = Wiring.of(channels, dict.fromkeys(sheets, inputs), noise, "the sheet")
    settings = config.filter_settings(model_option("sheet"))
    training = config.training.model_copy(update={"spreads": config.training.spreads[:1]})
    job = FitJob(name, config.options_of(name), None, training, settings, config.seed)  # type: ignore[arg-type]
    stages, stage_of, alike = {}, {}, dict[str, str]()
    verb = "training" if ESTIMATORS[name].model == "learned" else "tuning"
    for (site, sheet), sigma, found in zip(
        sheets.items(), wiring.sensors.sigma, wiring.sensors.found, strict=True
    ):
        given = (job, sheet, inputs, np.where(found, np.nan, sigma).tolist(), frequency, frame_rate)
        stage = stage_of[site] = alike.setdefault(repr(given), f"{verb} {name} for {site}")
        stages[stage] = (given, partial(_fit_one, *given))
    results = Cache(config.cache).get_all(stages, f"{verb} {name}")
    fitted = _joined({site: results[stage] for site, stage in stage_of.items()})
    errors = SystematicErrors.of(list(sheets.values()), *error_sizes(config), frequency, frame_rate)
    estimator = replace(fitted.estimator, noise=noise, errors=None)
    if isinstance(tracker := estimator.tracker, MachineTracker):
        if error_sizes(config)[0]:
            size = config.calibration.saturation_error
            deviations = np.array([saturation_deviations(sheet, size) for sheet in sheets.values()])
            none = np.zeros((len(sheets), 3, 1))
            axes = [GaussianProcesses.linear(none, each[:, None] ** 2) for each in deviations.T]
            tracker = with_saturation(tracker, *axes)
        estimator = replace(estimator, tracker=tracker, errors=errors)
    return replace(fitted, estimator=estimator)


def with_saturation(
    tracker: MachineTracker, d_axis: GaussianProcesses | None, q_axis: GaussianProcesses | None
) -> MachineTracker:
    """With these GPs on what each machine's saturation leaves out."""
    dynamics = replace(tracker.model.dynamics, saturation_d=d_axis, saturation_q=q_axis)
    return replace(tracker, model=replace(tracker.model, dynamics=dynamics))


def with_exact_saturation(tracker: MachineTracker) -> MachineTracker:
    """A GP that has no data is only the prior's doubt of the sheet's curve."""
    dynamics = tracker.model.dynamics
    axes = (dynamics.saturation_d, dynamics.saturation_q)
    return with_saturation(tracker, *(gp if gp and gp.points.size else None for gp in axes))


def error_sizes(config: Config) -> tuple[float, float]:
    """The sheet's and the instruments'."""
    return (
        SHEET_ERROR if config.sheet_error is None else config.sheet_error,
        INSTRUMENT_ERROR if config.instrument_error is None else config.instrument_error,
    )


def _fit_one(
    job: FitJob,
    sheet: Sheet,
    inputs: tuple[str, ...],
    sigma: list[float],
    frequency: float,
    frame_rate: float,
) -> Fitted:
    """`sigma` is NaN for each of the `MEASUREMENTS` whose noise the estimator is to find."""
    trajectories = training_trajectories(sheet, job.training, frame_rate, frequency, job.seed)[
        :, :, None
    ]
    held = int(
        np.clip(round(job.training.validation_share * len(trajectories)), 1, len(trajectories) - 1)
    )
    windings = (*sheet.fluxes, *INPUTS, "ifd") if sheet.order > 2 else ("pm",)
    site = Site(_UNNAMED, ("delta", "omega", *windings), inputs)
    tuning = _validation(trajectories[:held], site, np.array(sigma), frame_rate, job.seed)
    data = TrainingData(
        (site,), frame_rate, frequency, [*trajectories[held:]], [*trajectories[:held]], tuning, ""
    )
    machines = Machines.of([sheet.parameters()])
    with parallel_config(backend="sequential"):  # Starting workers would take longer than the fit.
        return builder(job.name)(replace(job, data=data, machines=machines, sheet=sheet))


def _validation(
    trajectories: Array, site: Site, sigma: Array, frame_rate: float, seed: int
) -> Validation:
    """The opening of each of trajectories (trial, frames, 1, 12), through sensors."""
    rng = random_stream(seed, "validation")
    exact = trajectories[:_TUNING_TRIALS, : round(_TUNING_SECONDS * frame_rate) + 1].swapaxes(0, 1)
    usual = rng.permutation(np.geomspace(*_USUAL_NOISE, exact.shape[1]))[:, None, None]
    sigma = np.where(np.isnan(sigma), usual, sigma)
    measurements = exact[..., len(STATES) :] + sigma * rng.standard_normal((*exact.shape[:-1], 6))
    measurements[..., [INPUTS.index(name) for name in INPUTS if name not in site.inputs]] = np.nan
    truth = np.where([n in site.states for n in ESTIMATED], exact[..., : len(ESTIMATED)], np.nan)
    truth[: min(round(SETTLING_TIME * frame_rate), len(truth) // 2)] = np.nan
    return Validation(truth, measurements, sigma)


def _joined(parts: Mapping[str, Fitted]) -> Fitted:
    """One estimator of all sites, from an estimator of each."""
    first, each = next(iter(parts.values())), {site: f.estimator for site, f in parts.items()}
    estimator = replace(
        first.estimator,
        sites=tuple(replace(one.sites[0], name=site) for site, one in each.items()),
        tracker=_side_by_side([one.tracker for one in each.values()]),
        ranges={
            f"{site}.{split(channel)[1]}": limits
            for site, one in each.items()
            for channel, limits in one.ranges.items()
        },
    )
    scores = pd.concat([f.scores.assign(site=site) for site, f in parts.items()], ignore_index=True)
    return replace(first, estimator=estimator, scores=scores)


def _side_by_side(parts: Sequence[Any]) -> Any:
    """Dataclasses whose arrays all run over machines, as one. What is no array is the first's."""
    if isinstance(first := parts[0], np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, GaussianProcesses):
        return GaussianProcesses.joined(parts)
    if not is_dataclass(first) or isinstance(first, type):
        return first
    names = [field.name for field in fields(first)]
    return replace(first, **{n: _side_by_side([getattr(p, n) for p in parts]) for n in names})
