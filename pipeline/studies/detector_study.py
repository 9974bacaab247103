"""The static, a priori and a posteriori bad-data detectors of Blood (2011), chapter 5."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.cases import load_case
from ...data.simulation.sensors import random_stream
from ...filters.bad_data import Residuals
from ...filters.gaussian import Array
from ...models.network.bus_filter import (
    BusFilter,
    fit_residuals,
    prediction_residuals,
    static_information,
)
from ...models.parallel import blocks, parallel_map
from ..config import Config
from ..plan import Plan
from ..reporting.report import COLOURS, Results, Section, plot
from .bus_bench import BLOCK, DETECTOR_LOADING, SIGMA, Bench, Snapshot

_SIZES = np.arange(0, 10.5, 0.5)  # of the error, in σ
_SMEARED = 3.0  # A good measurement whose normalised residual is beyond this looks bad.


def detector_study(config: Config) -> Plan:
    passes, false_alarm = config.monte_carlo.passes_by_case(), config.network.false_alarm
    summary = "Bad-data detectors on the bus-dynamics model, at normal stepwise load."
    return Plan(summary, lambda *_: _results(passes, false_alarm, config.seed))


def _results(passes: Mapping[str, int], false_alarm: float, seed: int) -> Results:
    rows, sections = [], []
    for case, count in passes.items():
        table = detection(case, count, false_alarm, seed)
        for name, curve in table.groupby("detector", sort=False):
            at = curve.set_index("size")
            located = {f"located_{size}_sigma": at.located[size] for size in (4, 6, 10)}
            row = {"scenario": case, "estimator": name, "false_alarm_rate": at.detected[0]}
            rows.append(row | located | {"smeared_readings": at.smeared[10]})
        notes = [
            f"Each of {count} passes has one error, on a measurement drawn at random.",
            f"The detectors are set to {false_alarm:g} false alarms a frame.",
            f"A good measurement is smeared when its normalised residual exceeds {_SMEARED:g}.",
        ]
        caption = "An error of size 0 gives the false-alarm rate, which the legend repeats."
        sections.append(Section(case, notes, [plot(_curves(table), caption)]))
    return pd.DataFrame(rows), sections


def detection(case: str, passes: int, false_alarm: float, seed: int) -> pd.DataFrame:
    """For each detector and size of error, how often it is detected and located."""
    bench = Bench.of(load_case(case).network)
    transient = bench.transient(DETECTOR_LOADING)
    spoiled = random_stream(seed, "bad readings").integers(len(bench.jacobian), size=passes)
    jobs = [
        partial(_counts, bench, transient, name, spoiled[block], false_alarm, block, seed)
        for name in ("standard", "augmented")
        for block in blocks(passes, BLOCK)
    ]
    counts = pd.concat(parallel_map(jobs, case)).groupby(["detector", "size"], sort=False).sum()
    return counts.div(counts.pop("passes"), axis=0).reset_index()


def _counts(
    bench: Bench,
    transient: tuple[Array, Array, Array],
    name: str,
    spoiled: Array,
    false_alarm: float,
    block: slice,
    seed: int,
) -> pd.DataFrame:
    kalman, error = (
        bench.filter(name, DETECTOR_LOADING),
        SIGMA * np.eye(len(bench.jacobian))[spoiled],
    )
    frame, rows = bench.settled(kalman, name == "standard", transient, block, seed), []
    for size in _SIZES:
        found = _residuals(bench, kalman, name, frame, frame.measurements + size * error)
        for detector, residuals in found.items():
            suspects = residuals.suspect(false_alarm)
            rows.append(
                {
                    "detector": detector,
                    "size": size,
                    "passes": len(spoiled),
                    "detected": np.sum(suspects >= 0),
                    "located": np.sum(suspects == spoiled),
                    "smeared": np.sum((residuals.normalised > _SMEARED) & (error == 0)),
                }
            )
    return pd.DataFrame(rows)


def _residuals(
    bench: Bench, kalman: BusFilter, name: str, frame: Snapshot, measurements: Array
) -> dict[str, Residuals]:
    given = (bench.jacobian, measurements, bench.sigma)
    static, predicted = static_information(*given), kalman.angles(frame.prior)
    updated = kalman.angles(kalman.update(frame.prior, static))
    return {
        "static": fit_residuals(static.estimate(np.eye(len(static.root))), *given),
        f"{name}_a_priori": prediction_residuals(predicted, *given),
        f"{name}_a_posteriori": fit_residuals(updated, *given, predicted),
    }


def _curves(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    labels = {
        "detected": "share detected",
        "located": "share located",
        "smeared": "measurements smeared",
    }
    for axes, (column, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        for (name, curve), colour in zip(
            table.groupby("detector", sort=False), COLOURS, strict=False
        ):
            legend = f"{name} ({curve.detected.iloc[0]:.3f})"
            axes.plot(curve["size"], curve[column], color=colour, label=legend)
        axes.set(xlabel="size of the error [σ]", ylabel=label)
        axes.grid(alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
