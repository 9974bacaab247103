"""An injection error, a flow error, and two flow errors at one bus: Blood (2011), section 5.5.1."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.cases import load_case
from ...filters.bad_data import Residuals, Screening, reject_and_refit
from ...filters.gaussian import Array
from ...filters.information import Information
from ...models.errors import InputError
from ...models.network.bus_filter import (
    BusFilter,
    fit_residuals,
    prediction_residuals,
    static_information,
)
from ...models.parallel import parallel_map
from ..config import Config
from ..network.job import screening
from ..plan import Plan
from ..reporting.report import COLOURS, Results, Section, plot
from .bus_bench import DETECTOR_LOADING, SIGMA, Bench, Snapshot

_PLACES = {"ieee14": (4, "2-4", "3-4"), "ieee118": (49, "49-50", "49-51")}  # a bus, and two lines
_SIZES = (0, 3, 4, 5, 6, 8, 10, 14)  # of the first error, in σ; a second is half as large
_SHOWN = (4, 6, 10)


def specific_errors_study(config: Config) -> Plan:
    passes = config.monte_carlo.passes_by_case()
    if unknown := sorted(set(passes) - set(_PLACES)):
        raise InputError(f"the thesis has no errors for {unknown[0]}; use {' or '.join(_PLACES)}")
    summary = "Given errors against the bad-data detectors, at normal stepwise load."
    test = screening(config.network).for_a_filter()
    return Plan(summary, lambda *_: _results(passes, test, config.seed))


def _results(passes: Mapping[str, int], test: Screening, seed: int) -> Results:
    rows, sections = [], []
    for case, count in passes.items():
        table = identification(case, count, test, seed)
        for (errors, name), curve in table.groupby(["errors", "detector"], sort=False):
            at = curve.set_index("size")
            row = {"scenario": f"{case}_{errors}", "estimator": name}
            located = {f"located_{size}_sigma": at.located[size] for size in _SHOWN}
            rows.append(row | {"false_alarm_rate": at.alarm[0]} | located)
        bus, first, second = _PLACES[case]
        notes = [
            f"{count} passes. The errors are on bus {bus}'s injection, on line {first}, and on"
        ]
        notes[0] += f" line {first} with half as much on line {second}."
        notes += ["combined: what the a priori test leaves goes on to the static one."]
        caption = "The share of the errors that are rejected."
        sections.append(Section(case, notes, [plot(_curves(table), caption)]))
    return pd.DataFrame(rows), sections


def identification(case: str, passes: int, test: Screening, seed: int) -> pd.DataFrame:
    """For each kind and size of error and each detector, the share of the errors rejected."""
    bench, (bus, *lines) = Bench.of(load_case(case).network), _PLACES[case]
    kalman, transient = (
        bench.filter("standard", DETECTOR_LOADING),
        bench.transient(DETECTOR_LOADING),
    )
    frame = bench.settled(kalman, True, transient, slice(0, passes), seed)
    unit = dict(zip(bench.meters.names, np.eye(len(bench.sigma)), strict=True))
    first, second = (unit[f"line{line}.p"] for line in lines)
    errors = {"injection": unit[f"bus{bus}.p"], "flow": first, "two_flows": first + second / 2}
    jobs = [
        partial(_shares, bench, kalman, frame, test, name, error, size)
        for name, error in errors.items()
        for size in _SIZES
    ]
    return pd.concat(parallel_map(jobs, case), ignore_index=True)


def _shares(
    bench: Bench,
    kalman: BusFilter,
    frame: Snapshot,
    test: Screening,
    errors: str,
    error: Array,
    size: float,
) -> pd.DataFrame:
    rows, spoiled = [], np.flatnonzero(error)
    for vector, clean in zip(frame.prior.vector, frame.measurements, strict=True):
        prior, measured = Information(frame.prior.root, vector), clean + size * SIGMA * error
        for detector, rejected in _rejections(bench, kalman, prior, measured, test).items():
            located = np.isin(spoiled, rejected).mean()
            rows.append({"detector": detector, "alarm": bool(rejected), "located": located})
    shares = pd.DataFrame(rows).groupby("detector", sort=False, as_index=False).mean()
    return shares.assign(errors=errors, size=size)


def _rejections(
    bench: Bench, kalman: BusFilter, prior: Information, measured: Array, test: Screening
) -> dict[str, list[int]]:
    jacobian, sigma, predicted = bench.jacobian, bench.sigma, kalman.angles(prior)

    def static(kept: Array) -> Residuals:
        angles = static_information(jacobian, kept, sigma).estimate(np.eye(jacobian.shape[1]))
        return fit_residuals(angles, jacobian, kept, sigma)

    def a_posteriori(kept: Array) -> Residuals:
        angles = kalman.angles(kalman.update(prior, static_information(jacobian, kept, sigma)))
        return fit_residuals(angles, jacobian, kept, sigma, predicted)

    def rejected(residuals: Callable[[Array], Residuals], frame: Array) -> list[int]:
        return reject_and_refit(lambda kept, _: (None, residuals(kept)), frame, test).rejected

    early = rejected(lambda kept: prediction_residuals(predicted, jacobian, kept, sigma), measured)
    left = np.where(np.isin(np.arange(len(measured)), early), np.nan, measured)
    return {
        "static": rejected(static, measured),
        "a_priori": early,
        "a_posteriori": rejected(a_posteriori, measured),
        "combined": early + rejected(static, left),
    }


def _curves(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    kinds = table.groupby("errors", sort=False)
    for axes, (errors, rows) in zip(figure.subplots(1, 3), kinds, strict=True):
        for (name, curve), colour in zip(
            rows.groupby("detector", sort=False), COLOURS, strict=False
        ):
            axes.plot(curve["size"], curve["located"], ".-", color=colour, label=name)
        axes.set(title=errors.replace("_", " "), xlabel="size of the error [σ]", ylabel="located")
        axes.grid(alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
