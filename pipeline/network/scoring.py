"""Errors of bus voltages, and `evaluate` for the network estimators."""

import time
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...filters.gaussian import Array, rms, wrap
from ...models.errors import InputError
from ...models.grid.meters import to_voltage
from ..estimators import builder
from ..reporting.report import COLOURS, Results, Section, plain, plot
from .job import NetworkJob


def voltage_metrics(state: Array, std: Array, truth: Array) -> dict[str, float]:
    """From states (..., 2n). The voltage's error is the distance between the two phasors."""
    error = state - truth
    error[..., 0::2] = wrap(error[..., 0::2])
    uncertain = std > 1e-7  # which a reference angle is not
    return {
        "voltage_rmse_pu": float(rms(np.abs(to_voltage(state) - to_voltage(truth)))),
        "v_mag_rmse_pu": float(rms(error[..., 1::2])),
        "v_ang_rmse_deg": float(np.degrees(rms(error[..., 0::2]))),
        "coverage_95": float(np.mean(np.abs(error[uncertain]) <= 1.96 * std[uncertain])),
    }


def error_plot(time: Array, states: Mapping[str, Array], truth: Array, unit: str) -> Figure:
    """Each estimator's voltage error, frame by frame. States are (frames, ..., 2n)."""
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    axes = figure.subplots()
    for (name, state), colour in zip(states.items(), COLOURS, strict=False):
        error = np.abs(to_voltage(state) - to_voltage(truth)).reshape(len(time), -1)
        axes.plot(
            time,
            rms(error, axis=1),
            ".:" if "paper" in name else ".-",
            color=colour,
            label=plain(name),
        )
    axes.set(xlabel=unit, ylabel="RMS voltage error [pu]", ylim=(0, None))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def evaluate_network(names: Sequence[str], jobs: Mapping[str, NetworkJob]) -> Results:
    rows, sections = [], []
    for scenario, job in jobs.items():
        frames, states = job.recording.frames, {}
        truth = bus_states(frames, job.network.numbers, "_true")
        if np.isnan(truth).all():
            raise InputError(
                f"{job.recording.source} has no true voltages;"
                " add busN.v_mag_true and busN.v_ang_true"
            )
        for name in names:
            started = time.perf_counter()
            table = builder(name)(job)
            ms_per_frame = 1000 * (time.perf_counter() - started) / len(table)
            table = table[table["time"].isin(frames["time"])]
            states[name] = bus_states(table, job.network.numbers, "")
            metrics = voltage_metrics(
                states[name], bus_states(table, job.network.numbers, "_std"), truth
            )
            rows.append(
                {"scenario": scenario, "estimator": name, **metrics, "ms_per_frame": ms_per_frame}
            )
        figure = error_plot(frames["time"].to_numpy(), states, truth, "time [s]")
        sections.append(Section(scenario, [], [plot(figure, "The error over all buses.")]))
    return pd.DataFrame(rows), sections


def bus_states(table: pd.DataFrame, numbers: Array, suffix: str) -> Array:
    names = [f"bus{n}.{q}{suffix}" for n in numbers for q in ("v_ang", "v_mag")]
    return table.reindex(columns=names).to_numpy()
