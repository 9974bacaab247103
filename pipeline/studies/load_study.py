"""WLS and the network filters on a changing load, after Alamin, Khalid and Peng (2015).

One bus's load follows a profile that the inputs foresee. On top of it, every quantity that a power
flow is given takes a random walk that they do not.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.simulation.sensors import random_stream
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.meters import Meters, all_meters, to_state
from ...models.grid.network import Network
from ...models.grid.power_flow import power_flow, power_flow_inputs
from ...models.network.filter import NetworkFilter
from ...models.network.wls import Screening, WeightedLeastSquares
from ...models.parallel import blocks, parallel_map
from ..config import Config
from ..estimators import builder
from ..network.estimators import VoltageEstimator
from ..network.job import meter_sigma, screening
from ..network.scoring import error_plot, voltage_metrics
from ..options import NetworkOptions
from ..reporting.report import COLOURS, Results, Section, plot

log = logging.getLogger(__name__)

FRAMES, BAD_FRAME, BAD_SIGMAS = 20, 5, 10.0
_PROFILE_SWING = 0.3  # of the bus's load
_TRUE_STEPS = np.array([0.001, 0.0, 0.005, 0.005])  # a frame, by `Meters.kind`: V, θ, p and q
_CANDIDATES = 0.005 * 2.0 ** np.arange(-3, 4)
_VALIDATION_PASSES = 20
_BLOCK = 100  # passes in a job
_MOST_ELEMENTS = 2e7  # in all of a batch's Jacobians


@dataclass(frozen=True)
class Passes:
    """Monte Carlo passes: arrays (frames, pass, ...), and the inputs' changes (frames, 2n)."""

    meters: Meters
    sigma: Array
    bus: int
    truth: Array
    readings: Array
    changes: Array

    @classmethod
    def drawn(cls, network: Network, config: Config, count: int, purpose: str) -> Self:
        rng = random_stream(config.seed, f"load study/{purpose}")
        inputs, meters = power_flow_inputs(network), Meters.named(network, all_meters(network))
        sigma, base = meter_sigma(meters.names, config.noise), to_state(power_flow(network))
        bus = _varied_bus(network)
        profile = np.zeros((FRAMES, len(base)))
        swing = -_PROFILE_SWING * network.load[bus] * np.sin(np.linspace(0, 2 * np.pi, FRAMES))
        profile[:, 2 * bus], profile[:, 2 * bus + 1] = swing.real, swing.imag
        # On a feeder, whose loads are tiny in pu, the steps shrink with them.
        steps = _TRUE_STEPS[inputs.kind] * min(1.0, np.abs(network.load).mean() / 0.1)
        walk = np.cumsum(steps * rng.standard_normal((FRAMES, count, len(base))), axis=0)
        solver = WeightedLeastSquares(inputs, np.ones(len(base)), Screening())
        given = (inputs.read(base)[0] + profile[:, None] + walk).reshape(-1, len(base))
        solutions, settled = zip(*(solver.solve(frame, base) for frame in given), strict=True)
        if not all(settled):
            raise InputError("the case cannot carry the study's load changes; lighten its loads")
        truth = np.array(solutions).reshape(walk.shape)
        exact = np.array([meters.read(frame)[0] for frame in truth])
        readings = exact + sigma * rng.standard_normal(exact.shape)
        return cls(
            meters, sigma, bus, truth, readings, np.diff(profile, axis=0, prepend=profile[:1])
        )

    @property
    def bad_meter(self) -> int:
        return self.meters.names.index(f"bus{self.meters.network.numbers[self.bus]}.p")

    def spoiled(self) -> Self:
        readings = self.readings.copy()
        readings[BAD_FRAME, :, self.bad_meter] += BAD_SIGMAS * self.sigma[self.bad_meter]
        return replace(self, readings=readings)

    def select(self, block: slice) -> Self:
        return replace(self, truth=self.truth[:, block], readings=self.readings[:, block])

    def recording(self) -> pd.DataFrame:
        """The first pass, a frame a second, with its true voltages."""
        numbers = self.meters.network.numbers
        true = [f"bus{number}.{q}_true" for number in numbers for q in ("v_ang", "v_mag")]
        values = np.c_[np.arange(FRAMES), self.readings[:, 0], self.truth[:, 0]]
        return pd.DataFrame(values, columns=["time", *self.meters.names, *true])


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


def load_study(network: Network, names: Sequence[str], config: Config) -> Results:
    size = len(all_meters(network)) * 2 * len(network.numbers)
    count = int(np.clip(_MOST_ELEMENTS // size, 1, config.monte_carlo.passes))
    if count < config.monte_carlo.passes:
        log.info("a grid of this size gets %d passes", count)
    validation = Passes.drawn(network, config, min(count, _VALIDATION_PASSES), "validation")
    methods: dict[str, VoltageEstimator] = {name: builder(name) for name in names}
    options = {name: _tuned(method, validation, config.network) for name, method in methods.items()}
    for name in names:
        for suffix, changes in methods[name].variants.items():
            methods[f"{name}_{suffix}"] = methods[name]
            options[f"{name}_{suffix}"] = config.network.model_copy(update=changes)
    clean = Passes.drawn(network, config, count, "test")
    scenarios = {"clean": clean, f"bad_p{network.numbers[clean.bus]}": clean.spoiled()}
    keys, cuts = list(product(scenarios, options)), blocks(count, _BLOCK)
    jobs = [
        partial(run, methods[n], scenarios[s].select(cut), options[n])
        for s, n in keys
        for cut in cuts
    ]
    parts = iter(parallel_map(jobs, "estimating"))
    outcomes = {key: Outcome.joined([next(parts) for _ in cuts]) for key in keys}
    rows = [_row(s, n, scenarios[s], outcome) for (s, n), outcome in outcomes.items()]
    notes = [f"{count} passes of {FRAMES} frames, with {len(clean.sigma)} readings each."]
    notes += [
        f"{name}: validation chose network.{key}={getattr(options[name], key):g}."
        for name in names
        if (key := methods[name].tuned)
    ]
    sections = [
        _section(scenario, passes, {name: outcomes[scenario, name] for name in options}, notes)
        for scenario, passes in scenarios.items()
    ]
    return pd.DataFrame(rows), sections


def run(method: VoltageEstimator, passes: Passes, options: NetworkOptions) -> Outcome:
    static = WeightedLeastSquares(passes.meters, passes.sigma, screening(options))
    state, std = np.empty((2, *passes.truth.shape))
    rejected, largest = np.zeros(passes.readings.shape, bool), np.zeros(passes.truth.shape[:2])
    started = time.perf_counter()
    if method.motion is None:
        for index in np.ndindex(largest.shape):
            estimate = static.estimate(passes.readings[index])
            state[index], std[index], rejected[index][estimate.bad] = (
                estimate.state,
                estimate.std,
                True,
            )
            largest[index] = estimate.residuals.normalised.max() if estimate.residuals else np.nan
    else:
        kalman, belief = NetworkFilter(static, method.motion(passes.meters, options)), None
        for k, (readings, change) in enumerate(zip(passes.readings, passes.changes, strict=True)):
            update = kalman.step(belief, readings, change)
            belief, rejected[k] = update.belief, update.rejected
            state[k], std[k], largest[k] = (
                belief.mean,
                belief.std,
                update.residuals.normalised.max(-1),
            )
    return Outcome(
        state, std, rejected, largest, 1000 * (time.perf_counter() - started) / largest.size
    )


def _varied_bus(network: Network) -> int:
    """The paper's bus 4 if that is a load bus, and else the largest load bus."""
    loads = np.where(np.isnan(network.v_set), np.abs(network.load), 0.0)
    return int(np.argmax(np.where((network.numbers == 4) & (loads > 0), np.inf, loads)))


def _tuned(method: VoltageEstimator, validation: Passes, options: NetworkOptions) -> NetworkOptions:
    if method.tuned is None:
        return options
    candidates = [options.model_copy(update={method.tuned: float(step)}) for step in _CANDIDATES]
    outcomes = parallel_map(
        [partial(run, method, validation, each) for each in candidates], "tuning"
    )
    errors = [
        voltage_metrics(o.state, o.std, validation.truth)["voltage_rmse_pu"] for o in outcomes
    ]
    return candidates[int(np.nanargmin(errors))]


def _row(scenario: str, name: str, passes: Passes, outcome: Outcome) -> dict[str, object]:
    alarms = np.asarray(outcome.rejected.any(axis=-1))
    row: dict[str, object] = {"scenario": scenario, "estimator": name}
    row |= voltage_metrics(outcome.state, outcome.std, passes.truth)
    row["largest_residual"] = np.nanmean(outcome.largest[BAD_FRAME])
    if scenario == "clean":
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
    tracks = {name: outcome.state for name, outcome in outcomes.items()} | {"truth": passes.truth}
    for (name, state), colour in zip(
        tracks.items(), [*COLOURS[: len(outcomes)], "black"], strict=True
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
    del tracks["truth"]
    plots = [
        plot(figure, "One pass's estimates, and the largest residual as a mean over all passes."),
        plot(
            error_plot(frames, tracks, passes.truth, "frame"),
            "The error over all buses and passes.",
        ),
    ]
    if scenario != "clean":
        notes = [f"Frame {BAD_FRAME} has an error of {BAD_SIGMAS:g} σ on bus{number}.p."]
    return Section(scenario, notes, plots)
