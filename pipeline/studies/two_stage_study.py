"""The three two-stage filters on each scenario, over several draws of the noise."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.recordings.channels import split
from ...data.recordings.recording import Recording
from ...data.simulation.events import Event, Fault
from ...data.simulation.sensor_faults import SensorFault
from ...data.simulation.training_set import Targets
from ...filters.gaussian import Array
from ...models.grid.meters import to_voltage
from ...models.parallel import parallel_map
from ..config import Scenario
from ..network.scoring import bus_states
from ..reporting.figures import scenario_plots
from ..reporting.report import COLOURS, Plot, Results, Section, plot
from ..reporting.scoring import Trial, rms, trial_of
from ..study import Study
from ..wide_area.estimators import SUSPECT, WideAreaJob

Estimate = Callable[[WideAreaJob], pd.DataFrame]

SPEED_NOISES = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3)


@dataclass(frozen=True)
class Outcome:
    """One filter's results on one recording."""

    trial: Trial
    row: dict[str, str | float]
    voltage_error: Array | None = None  # a frame


def timed_trial(
    scenario: str, name: str, job: WideAreaJob, estimate: Estimate
) -> tuple[Trial, pd.DataFrame]:
    started = time.perf_counter()
    table = estimate(job)
    seconds, recording = time.perf_counter() - started, job.recording.evenly_spaced()[0]
    sites = [site for site in job.grid.units.sites if site in recording.machines] or list(
        job.grid.units.sites
    )
    return trial_of(scenario, name, table, recording, sites, job.grid.frequency, seconds), table


def outcome(scenario: str, name: str, job: WideAreaJob) -> Outcome:
    trial, table = timed_trial(scenario, name, job, partial(WideAreaJob.estimate, name=name))
    row, numbers = trial.metrics(), job.grid.network.numbers
    truth = bus_states(job.recording.evenly_spaced()[0].frames, numbers, "_true")
    if np.isnan(truth).all() or table.filter(like=".v_mag").empty:
        return Outcome(trial, row)
    error = rms(np.abs(to_voltage(bus_states(table, numbers, "")) - to_voltage(truth)), axis=1)
    row["voltage_rmse_pu"] = float(rms(error[trial.scored]))
    if not table.filter(like=".process_variance").empty:
        noise = (
            table.filter(regex="_noise$").max().rename(lambda column: column.removesuffix("_noise"))
        )
        inflation = (noise / [job.noise.assumed(channel) for channel in noise.index]).sort_values()[
            ::-1
        ]
        # Each device in order of its worst channel, down to a third of the worst of all.
        listed = inflation[inflation > max(SUSPECT, inflation.iloc[0] / 3)]
        row["suspect_devices"] = " ".join(dict.fromkeys(map(_device, listed.index)))
        peaks = table.filter(like=".process_variance").max()
        row["largest_process_variance"] = split(peaks.idxmax())[0] if np.ptp(peaks) > 0 else ""
    return Outcome(trial, row, error)


def validation_job(study: Study) -> WideAreaJob:
    """A fault at a bus that no test scenario strikes, with healthy sensors and noise of its own."""
    config, tested = study.config, [e for scenario in study.scenarios for e in scenario.events]
    buses = Targets.avoiding(study.network, tested).fault_buses
    fault = Fault(time=1.0, bus=buses[len(buses) // 2], duration=0.05, reactance=1e-4)
    scenario = Scenario(name="validation", duration=3, events=[fault])
    healthy = Study(config.model_copy(update={"sensor_faults": []}))
    recording = healthy.sensed(scenario, study.exact([scenario])[0], config.seed).recording
    return WideAreaJob(study.grid, recording, config.noise, config.wide_area, config.smooth)


def speed_noise_losses(job: WideAreaJob, estimate: Estimate) -> Array:
    """For each of the `SPEED_NOISES`, the log of the angle's error times the speed's."""
    rows = [
        timed_trial("", "", changed(job, job.recording, speed_noise=noise), estimate)[0].metrics()
        for noise in SPEED_NOISES
    ]
    return np.log(pd.DataFrame(rows)[["angle_rmse_deg", "speed_rmse_mhz"]].to_numpy()).sum(axis=1)


def two_stage_study(study: Study, names: Sequence[str], passes: int) -> Results:
    """All filters get the same stage two, whose process noise suits them best on average."""
    config, validation = study.config, validation_job(study)
    jobs = [
        partial(speed_noise_losses, validation, partial(WideAreaJob.estimate, name=n))
        for n in names
    ]
    speed_noise = SPEED_NOISES[np.argmin(np.sum(parallel_map(jobs, "tuning"), axis=0))]
    rows, sections = [], []
    for scenario, exact in zip(study.scenarios, study.exact(study.scenarios), strict=True):
        tests = [study.sensed(scenario, exact, config.seed + k) for k in range(passes)]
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


def section(
    name: str, outcomes: Sequence[Outcome], events: Sequence[Event | SensorFault]
) -> Section:
    notes = [f"{event.time:g} s: {event}" for event in events]
    notes += [
        f"{each.trial.estimator} suspects the PMUs at: {each.row['suspect_devices'] or 'no bus'}."
        for each in outcomes
        if "suspect_devices" in each.row
    ]
    plots = scenario_plots([each.trial for each in outcomes], events)
    return Section(name, notes, _voltage_plots(outcomes) + plots)


def changed(like: WideAreaJob, recording: Recording, **options: float) -> WideAreaJob:
    return replace(like, recording=recording, options=like.options.model_copy(update=options))


def _device(channel: str) -> str:
    """The bus whose PMU gives this channel."""
    return "bus" + split(channel)[0].removeprefix("bus").removeprefix("line").partition("-")[0]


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


def _voltage_plots(outcomes: Sequence[Outcome]) -> list[Plot]:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots()
    for each, colour in zip(outcomes, COLOURS, strict=False):
        if each.voltage_error is not None:
            axes.semilogy(
                each.trial.time,
                each.voltage_error,
                color=colour,
                lw=0.9,
                label=each.trial.estimator,
            )
    if not axes.lines:
        return []
    axes.set(xlabel="time [s]", ylabel="RMS voltage error [pu]")
    figure.legend(loc="outside right upper", frameon=False)
    return [plot(figure, "Stage one's error over all buses.")]
