"""ReMeDySE against the full EKF and against measurements picked at random, over their number."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.simulation.sensors import random_stream
from ...filters.gaussian import Array
from ...models.parallel import parallel_map
from ..config import Config
from ..plan import Plan
from ..reporting.figures import scenario_plots
from ..reporting.report import COLOURS, Plot, Results, Section, plot
from ..simulated_case import SimulatedCase
from ..wide_area.estimators import WideAreaJob
from ..wide_area.scoring import Estimate, timed_trial
from .two_stage_study import (
    SPEED_NOISES,
    changed,
    speed_noise_losses,
    validation_job,
    wide_area_plan,
)

_COUNTS = (5, 10, 20, 40, 80)
_SLOW_CYCLE = 0.2  # s: what the paper takes the full EKF to need


def remedyse_study(config: Config) -> Plan:
    return wide_area_plan(config, _compare)


def _compare(case: SimulatedCase, names: Sequence[str], passes: int) -> Results:
    (selecting,) = names
    config, validation = case.config, validation_job(case)
    count, every = config.wide_area.readings, round(_SLOW_CYCLE * config.frame_rate)
    total = validation.recording.frames.filter(regex=r"^bus\d+\.v_(mag|ang)$").shape[1]
    counts = [count, *(m for m in _COUNTS if m != count and m < total)]
    rivals: dict[str, tuple[Estimate, int]] = {}
    for m in counts:
        rivals[f"{selecting}_{m}"] = (partial(_selected, selecting, m), m)
        rivals[f"random_{m}"] = (partial(_random, m, config.seed), m)
        if m == count:
            rivals["full_ekf"] = (partial(WideAreaJob.from_voltages, choose=None), total)
            rivals["full_ekf_0.2s"] = (partial(_slow, every), total)
    jobs = [partial(speed_noise_losses, validation, estimate) for estimate, _ in rivals.values()]
    noises = dict.fromkeys(rivals, case.config.wide_area.speed_noise)
    if "wide_area.speed_noise" not in case.config.stated:
        best = np.argmin(parallel_map(jobs, "tuning"), axis=1)
        noises = {name: SPEED_NOISES[index] for name, index in zip(rivals, best, strict=True)}
    rows, sections = [], []
    for scenario, exact in zip(case.scenarios, case.exact(case.scenarios), strict=True):
        tests = [case.sensed(scenario, exact, config.seed + k) for k in range(passes)]
        runs = [
            partial(
                timed_trial,
                scenario.name,
                name,
                changed(validation, test.recording, speed_noise=noises[name]),
                estimate,
            )
            for test in tests
            for name, (estimate, _) in rivals.items()
        ]
        trials = [trial for trial, _ in parallel_map(runs, scenario.name)]
        table = pd.DataFrame([trial.metrics() for trial in trials])
        table = table.groupby(["scenario", "estimator"], sort=False, as_index=False).mean()
        rows.append(table.assign(readings=[m for _, m in rivals.values()]))
        notes = [f"{event.time:g} s: {event}" for event in tests[0].events]
        plots = [_curves(rows[-1]), *scenario_plots(trials[:4], tests[0].events)]
        sections.append(Section(scenario.name, notes, plots))
    return pd.concat(rows, ignore_index=True), sections


def _selected(name: str, count: int, job: WideAreaJob) -> pd.DataFrame:
    return changed(job, job.recording, readings=count).estimate(name)


def _random(count: int, seed: int, job: WideAreaJob) -> pd.DataFrame:
    rng = random_stream(seed, "random readings")

    def choose(
        _: None, cov: Array, jacobian: Array, r: Array, present: Array
    ) -> tuple[Array, None]:
        return rng.permutation(np.flatnonzero(present))[:count], None

    return job.from_voltages(choose)


def _slow(every: int, job: WideAreaJob) -> pd.DataFrame:
    """All measurements of every so many frames, with each estimate standing until the next."""
    table = job.from_voltages(None, every)
    return table.iloc[np.arange(len(table)) // every * every].assign(time=table["time"].to_numpy())


def _curves(table: pd.DataFrame) -> Plot:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    labels = {"angle_rmse_deg": "rotor angle error [deg]", "speed_rmse_mhz": "speed error [mHz]"}
    labels["ms_per_frame"] = "time a frame [ms]"
    kinds = table.sort_values("readings").groupby(
        table["estimator"].str.replace(r"_\d+$", "", regex=True)
    )
    for axes, (column, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        for (kind, rows), colour in zip(list(kinds)[::-1], COLOURS, strict=False):
            axes.plot(rows["readings"], rows[column], "o-", color=colour, label=kind)
        axes.set(xlabel="measurements used a frame", ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return plot(figure, "Error and measured cost against the number of measurements.")
