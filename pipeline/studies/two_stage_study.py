"""The three two-stage filters on each scenario, over several draws of the noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...data.recordings.recording import Recording
from ...data.simulation.events import Fault
from ...data.simulation.training_set import Targets
from ...filters.gaussian import Array
from ...models.parallel import parallel_map
from ..config import Config, Scenario
from ..plan import Plan
from ..reporting.report import Results
from ..simulated_case import SimulatedCase
from ..wide_area.estimators import WideAreaJob
from ..wide_area.scoring import Estimate, outcome, section, timed_trial

SPEED_NOISES = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3)


def validation_job(case: SimulatedCase) -> WideAreaJob:
    """A fault at a bus that no test scenario strikes, with healthy sensors and noise of its own."""
    config, tested = case.config, [e for scenario in case.scenarios for e in scenario.events]
    buses = Targets.avoiding(case.network, tested).fault_buses
    fault = Fault(time=1.0, bus=buses[len(buses) // 2], duration=0.05, reactance=1e-4)
    scenario = Scenario(name="validation", duration=3, events=[fault])
    healthy = SimulatedCase(config.model_copy(update={"sensor_faults": []}))
    recording = healthy.sensed(scenario, case.exact([scenario])[0], config.seed).recording
    return WideAreaJob(case.grid, recording, config.noise, config.wide_area, config.smooth)


def speed_noise_losses(job: WideAreaJob, estimate: Estimate) -> Array:
    """For each of the `SPEED_NOISES`, the log of the angle's error times the speed's."""
    rows = [
        timed_trial("", "", changed(job, job.recording, speed_noise=noise), estimate)[0].metrics()
        for noise in SPEED_NOISES
    ]
    return np.log(pd.DataFrame(rows)[["angle_rmse_deg", "speed_rmse_mhz"]].to_numpy()).sum(axis=1)


def wide_area_plan(
    config: Config, compare: Callable[[SimulatedCase, Sequence[str], int], Results]
) -> Plan:
    case = SimulatedCase(config.model_copy(update={"pmus": config.pmus or "all"}))
    passes, names = config.monte_carlo.seeds, config.estimator_names([])
    summary = f"{len(case.scenarios)} scenarios, as means over {passes} draws of the noise."
    return Plan(summary, lambda *_: compare(case, names, passes))


def two_stage_study(config: Config) -> Plan:
    return wide_area_plan(config, _compare)


def _compare(case: SimulatedCase, names: Sequence[str], passes: int) -> Results:
    """All filters get the same stage two, whose process noise suits them best on average."""
    config, validation = case.config, validation_job(case)
    jobs = [
        partial(speed_noise_losses, validation, partial(WideAreaJob.estimate, name=n))
        for n in names
    ]
    speed_noise = config.wide_area.speed_noise
    if "wide_area.speed_noise" not in config.stated:
        speed_noise = SPEED_NOISES[np.argmin(np.sum(parallel_map(jobs, "tuning"), axis=0))]
    rows, sections = [], []
    for scenario, exact in zip(case.scenarios, case.exact(case.scenarios), strict=True):
        tests = [case.sensed(scenario, exact, config.seed + k) for k in range(passes)]
        walk = scenario.process_variance or config.wide_area.process_variance
        passed = [
            changed(validation, t.recording, process_variance=walk, speed_noise=speed_noise)
            for t in tests
        ]
        trials = [partial(outcome, scenario.name, name, job) for job in passed for name in names]
        outcomes = parallel_map(trials, scenario.name)
        rows += _summary(pd.DataFrame([each.row for each in outcomes]), len(names))
        sections.append(section(scenario.name, outcomes[: len(names)], tests[0].events))
    return pd.DataFrame(rows), sections


def changed(like: WideAreaJob, recording: Recording, **options: float) -> WideAreaJob:
    return replace(like, recording=recording, options=like.options.model_copy(update=options))


def _summary(table: pd.DataFrame, estimators: int) -> list[dict[str, object]]:
    """Means over the passes, the usual verdicts, and how often each filter was best."""
    errors = table.filter(["voltage_rmse_pu", "angle_rmse_deg", "speed_rmse_mhz"])
    lowest = errors == errors.groupby(table.index // estimators).transform("min")
    table = table.assign(lowest_on_all_errors=lowest.all(axis=1).astype(float))
    return [
        {
            key: column.mean() if column.dtype == float else next(iter(column.mode()), "")
            for key, column in group.items()
        }
        for _, group in table.groupby("estimator", sort=False)
    ]
