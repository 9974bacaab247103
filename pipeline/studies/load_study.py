"""WLS and the network filters on a changing load, after Alamin, Khalid and Peng (2015)."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.simulation.load_passes import BAD_FRAME, BAD_SIGMAS, FRAMES, Passes
from ...data.simulation.sensors import random_stream
from ...filters.gaussian import Array
from ...models.grid.meters import Meters, all_meters
from ...models.grid.network import Network
from ...models.network.wls import WeightedLeastSquares
from ...models.parallel import blocks, parallel_map
from ..config import Config
from ..estimators import builder
from ..network.estimators import Variant, VoltageEstimator
from ..network.job import screening
from ..network.metering import meter_sigma
from ..network.scoring import error_plot, voltage_metrics
from ..options import NetworkOptions
from ..plan import Plan
from ..reporting.report import COLOURS, Results, Section, plot
from ..simulated_case import SimulatedCase

log = logging.getLogger(__name__)

_CANDIDATES = 0.005 * 2.0 ** np.arange(-3, 4)
_VALIDATION_PASSES = 20
_BLOCK = 100  # passes in a job
_MOST_ELEMENTS = 2e7  # in all of a batch's Jacobians


@dataclass(frozen=True)
class Outcome:
    """An estimator's results, as arrays (frames, pass, ...)."""

    state: Array
    std: Array
    rejected: Array
    largest: Array  # normalised residual
    ms_per_frame: float

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        arrays = zip(*((p.state, p.std, p.rejected, p.largest) for p in parts), strict=True)
        state, std, rejected, largest = (np.concatenate(each, axis=1) for each in arrays)
        ms = sum(part.ms_per_frame * part.largest.size for part in parts) / largest.size
        return cls(state, std, rejected, largest, ms)


Method = tuple[VoltageEstimator, Variant]


def load_study(config: Config) -> Plan:
    network, methods = SimulatedCase(config).network, dict[str, Method]()
    for name in config.estimator_names([]):
        method: VoltageEstimator = builder(name)
        methods |= {name + suffix: (method, each) for suffix, each in method.variants.items()}
    summary = f"A changing load on {config.case_file or config.case.name}."
    return Plan(summary, lambda *_: _results(network, methods, config))


def drawn(
    network: Network, config: Config, count: int, purpose: str, walking: bool = False
) -> Passes:
    meters = Meters.named(network, all_meters(network))
    draw, sigma = (
        Passes.of_voltages if walking else Passes.of_loads,
        meter_sigma(meters.names, config.noise),
    )
    return draw(meters, sigma, count, random_stream(config.seed, f"load study/{purpose}"))


def _results(network: Network, methods: Mapping[str, Method], config: Config) -> Results:
    size = len(all_meters(network)) * 2 * len(network.numbers)
    count = int(np.clip(_MOST_ELEMENTS // size, 1, config.monte_carlo.passes))
    if count < config.monte_carlo.passes:
        log.info("a grid of this size gets %d passes", count)
    rows, sections = [], []
    for walking in (False, True):
        validation = drawn(network, config, min(count, _VALIDATION_PASSES), "validation", walking)
        clean = drawn(network, config, count, "test", walking)
        scenarios = {"clean": clean, f"bad_p{network.numbers[clean.bus]}": clean.spoiled()}
        if walking:  # There is no schedule to withhold, nor a paper to follow.
            scenarios = {"voltage_walk": clean}
            methods = {n: (m, v) for n, (m, v) in methods.items() if v is m.variants[""]}
        options = {name: _tuned(each, validation, config) for name, each in methods.items()}
        notes = [f"{count} passes of {FRAMES} frames, with {len(clean.sigma)} measurements each."]
        notes += [
            f"{name}: validation chose network.{key}={getattr(options[name], key):g}."
            for name, (_, variant) in methods.items()
            for key, _ in filter(None, [variant.tuned])
            if f"network.{key}" not in config.stated
        ]
        for scenario, passes in scenarios.items():
            cuts, spoiled = blocks(count, _BLOCK), passes is not clean
            jobs = [
                partial(run, methods[n], passes.select(c), options[n])
                for n in methods
                for c in cuts
            ]
            parts = iter(parallel_map(jobs, scenario))
            outcomes = {name: Outcome.joined([next(parts) for _ in cuts]) for name in methods}
            rows += [_row(scenario, name, passes, each, spoiled) for name, each in outcomes.items()]
            meter = clean.meters.names[clean.bad_meter]
            error = f"Frame {BAD_FRAME} has an error of {BAD_SIGMAS:g} σ on {meter}."
            sections.append(_section(scenario, passes, outcomes, [error] if spoiled else notes))
    return pd.DataFrame(rows), sections


def run(method: Method, passes: Passes, options: NetworkOptions) -> Outcome:
    static = WeightedLeastSquares(passes.meters, passes.sigma, screening(options))
    kalman, changes = method[0].filter(static, options), passes.changes * method[1].inputs
    state, std = np.empty((2, *passes.truth.shape))
    rejected, largest = np.zeros(passes.measurements.shape, bool), np.zeros(passes.truth.shape[:2])
    started = time.perf_counter()
    if kalman is None:
        for index in np.ndindex(largest.shape):
            estimate = static.estimate(passes.measurements[index])
            state[index], std[index], rejected[index][estimate.bad] = (
                estimate.state,
                estimate.std,
                True,
            )
            largest[index] = estimate.residuals.normalised.max() if estimate.residuals else np.nan
    else:
        belief = None
        for k, (measurements, change) in enumerate(zip(passes.measurements, changes, strict=True)):
            update = kalman.step(belief, measurements, change)
            belief, rejected[k] = update.belief, update.rejected
            state[k], std[k], largest[k] = (
                belief.mean,
                belief.std,
                update.residuals.normalised.max(-1),
            )
    return Outcome(
        state, std, rejected, largest, 1000 * (time.perf_counter() - started) / largest.size
    )


def _tuned(method: Method, validation: Passes, config: Config) -> NetworkOptions:
    options, tuned = config.network.model_copy(update=method[1].changes), method[1].tuned
    if tuned is None or f"network.{tuned[0]}" in config.stated:
        return options
    key, power = tuned
    candidates = [options.model_copy(update={key: float(step**power)}) for step in _CANDIDATES]
    outcomes = parallel_map(
        [partial(run, method, validation, each) for each in candidates], "tuning"
    )
    errors = [
        voltage_metrics(o.state, o.std, validation.truth)["voltage_rmse_pu"] for o in outcomes
    ]
    return candidates[int(np.nanargmin(errors))]


def _row(
    scenario: str, name: str, passes: Passes, outcome: Outcome, spoiled: bool
) -> dict[str, object]:
    alarms = np.asarray(outcome.rejected.any(axis=-1))
    row: dict[str, object] = {"scenario": scenario, "estimator": name}
    row |= voltage_metrics(outcome.state, outcome.std, passes.truth)
    row["largest_residual"] = np.nanmean(outcome.largest[BAD_FRAME])
    if not spoiled:
        row["false_alarm_rate"] = alarms.mean()
    else:
        row["detected"] = alarms[BAD_FRAME].mean()
        row["located"] = outcome.rejected[BAD_FRAME, :, passes.bad_meter].mean()
    return row | {"ms_per_frame": outcome.ms_per_frame}


def _section(
    scenario: str, passes: Passes, outcomes: dict[str, Outcome], notes: list[str]
) -> Section:
    frames, number = np.arange(FRAMES), passes.meters.network.numbers[passes.bus]
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    magnitude, angle, residual = figure.subplots(1, 3)
    trajectories = {name: outcome.state for name, outcome in outcomes.items()} | {
        "truth": passes.truth
    }
    for (name, state), colour in zip(
        trajectories.items(), [*COLOURS[: len(outcomes)], "black"], strict=True
    ):
        style = ":" if "paper" in name else "-"  # It lies on top of WLS.
        magnitude.plot(frames, state[:, 0, 2 * passes.bus + 1], style, color=colour, label=name)
        angle.plot(frames, np.degrees(state[:, 0, 2 * passes.bus]), style, color=colour)
        if name in outcomes:
            residual.plot(frames, np.nanmean(outcomes[name].largest, axis=1), style, color=colour)
    magnitude.set(xlabel="frame", ylabel=f"bus {number} magnitude [pu]")
    angle.set(xlabel="frame", ylabel=f"bus {number} angle [deg]")
    residual.set(xlabel="frame", ylabel="largest normalised residual [σ]")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    del trajectories["truth"]
    plots = [
        plot(figure, "One pass's estimates, and the largest residual as a mean over all passes."),
        plot(
            error_plot(frames, trajectories, passes.truth, "frame"),
            "The error over all buses and passes.",
        ),
    ]
    return Section(scenario, notes, plots)
