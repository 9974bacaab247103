"""The errors of the wide-area estimators, and the PMUs that they suspect."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.recordings.channels import split
from ...data.simulation.events import Event
from ...data.simulation.sensor_faults import SensorFault
from ...filters.gaussian import Array, rms
from ...models.grid.meters import to_voltage
from ..network.scoring import bus_states
from ..reporting.figures import scenario_plots
from ..reporting.report import COLOURS, Plot, Section, plot
from ..reporting.scoring import Trial, trial_of
from .estimators import SUSPECT, WideAreaJob

Estimate = Callable[[WideAreaJob], pd.DataFrame]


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


def _device(channel: str) -> str:
    """The bus whose PMU gives this channel."""
    return "bus" + split(channel)[0].removeprefix("bus").removeprefix("line").partition("-")[0]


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
