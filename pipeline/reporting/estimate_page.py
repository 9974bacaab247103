"""The page of `estimate report=`: what was measured, what was estimated, and what was rejected."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...data.recordings.channels import split
from ...data.recordings.recording import Recording
from ...data.recordings.wiring import Wiring
from ...filters.gaussian import Array, wrap
from ...models.machine.layout import MEASUREMENTS, TERMINAL
from ..machine.alerts import alerts, oscillations_in
from ..machine.estimator import Estimator
from .report import COLOURS, Caption, Section, origin_of, plain, plot, write_report

_MOST_BINS = 1500  # along the time axis. Each keeps its extremes, so that no spike is lost.
_MOST_MACHINES = 20
_SETTLING = 0.5  # s, whose wide bands do not set a panel's scale
_CAPTION = Caption(
    "Machines", "Medians over the recording. A misfit of 1 means that the machine fits its model."
)


def write_estimate_page(
    path: Path, estimator: Estimator, recording: Recording, estimates: pd.DataFrame, smooth: bool
) -> None:
    """`recording` is on the frames of `estimates`, and has the estimator's names."""
    inputs = {site.name: site.inputs for site in estimator.sites}
    wiring = Wiring.of(recording.frames, inputs, estimator.noise, recording.source)
    time, rows, machines = estimates["time"].to_numpy(), [], {}
    bad = estimates.get("bad_data", pd.Series("", estimates.index))
    listed = " " + bad[bad != ""] + " "
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A gap is all NaN.
        for m, (site, values) in enumerate(
            zip(inputs, wiring.measurements(recording.frames)[0].swapaxes(0, 1), strict=True)
        ):
            names = wiring.names[m * len(MEASUREMENTS) : (m + 1) * len(MEASUREMENTS)]
            rejected = {
                split(name)[1]: time[listed.index[listed.str.contains(f" {name} ", regex=False)]]
                for name in names
            }
            own = estimates[[c for c in estimates if split(c)[0] == site]]
            own = own.rename(columns=lambda column: split(column)[1])
            measured = dict(zip(MEASUREMENTS, values.T, strict=True))
            own["delta"] = wrap(own["delta"] - measured["v_ang"])
            rows.append(_row(site, own, sum(map(len, rejected.values())), estimator.frequency))
            machines[site] = (measured, own, rejected)
        worst = sorted(rows, key=lambda row: -np.nan_to_num(row.get("largest_misfit", 0)))
        shown = {row["site"] for row in worst[:_MOST_MACHINES]}
        caption = "Estimates with their 95 % bands. The load angle is δ less the measured θ."
        sections = [
            Section(site, [], [plot(_figure(time, *parts, estimator.frequency), caption)])
            for site, parts in machines.items()
            if site in shown
        ]
    summary = _summary(estimator, recording.source, len(time), smooth)
    if len(shown) < len(rows):
        summary += f" The {len(shown)} machines with the largest misfit are plotted."
    found = alerts(
        estimates, estimator.settings, estimator.frame_rate, oscillations_in(recording.frames)
    )
    write_report(path, summary, pd.DataFrame(rows), sections, _CAPTION, found)


def _summary(estimator: Estimator, source: str, frames: int, smooth: bool) -> str:
    noise = estimator.noise.sigma
    text = f"{estimator.name}{', smoothed,' if smooth else ''} on {source}: {frames} frames at"
    text += f" {estimator.frame_rate:.4g} a second, on a {estimator.frequency:g} Hz grid."
    text += " The noise is found from the data." if noise == "auto" else f" σ = {noise or 0}."
    if estimator.errors:
        return f"{text} The bands include the errors of the sheet and of the instruments."
    return f"{text} The bands take the model and the instruments for exact."


def _row(site: str, own: pd.DataFrame, rejected: int, frequency: float) -> dict[str, Any]:
    row = {
        "site": site,
        "load angle [deg]": float(np.degrees(own["delta"].median())),
        "its deviation [deg]": float(np.degrees(own["delta_std"].median())),
        "speed's deviation [mHz]": float(1000 * frequency * own["omega_std"].median()),
        "rejected_measurements": rejected,
    }
    if "misfit" in own:
        row |= {
            "misfit": float(own["misfit"].median()),
            "largest_misfit": float(own["misfit"].max()),
        }
    return row


def _figure(
    time: Array,
    measured: dict[str, Array],
    own: pd.DataFrame,
    rejected: dict[str, Array],
    frequency: float,
) -> Figure:
    figure = Figure(figsize=(11, 10), layout="constrained")
    left, right = figure.subplots(5, 2, sharex=True).T
    origin = origin_of(time)
    time, angle = time - origin, measured["v_ang"].copy()
    angle[~np.isnan(angle)] = np.degrees(np.unwrap(angle[~np.isnan(angle)]))
    labels = ("voltage [pu]", "voltage angle [deg]", "active power [pu]", "reactive power [pu]")
    for axes, name, label in zip(left, TERMINAL, labels, strict=False):
        _trace(axes, time, angle if name == "v_ang" else measured[name], "black", label)
    _rejections(left[-1], time, {name: times - origin for name, times in rejected.items()})
    panels = {
        "delta": ("load angle [deg]", 180 / np.pi),
        "omega": ("speed [Hz]", frequency),
        "vf": ("field voltage [pu]", 1.0),
        "pm": ("mechanical power [pu]", 1.0),
        "misfit": ("misfit", 1.0),
    }
    for axes, (name, (label, scale)) in zip(right, panels.items(), strict=True):
        if name not in own:
            axes.set(ylabel=label, yticks=[])
            axes.text(0.5, 0.5, "not estimated", ha="center", transform=axes.transAxes, c="grey")
            continue
        mean = scale * own[name].to_numpy()
        _trace(axes, time, mean, COLOURS[0], label)
        if name == "misfit":
            axes.set(yscale="log", ylim=(0.9, np.fmax(11, 1.2 * np.nanmax(mean))))
        else:
            _band(axes, time, mean, 1.96 * scale * own[f"{name}_std"].to_numpy())
    for axes in (left[-1], right[-1]):
        axes.set_xlabel(f"time since {origin:.3f} s [s]" if origin else "time [s]")
    return figure


def _bins(values: Array) -> Array:
    size = -(-len(values) // _MOST_BINS)
    return np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)


def _trace(axes: Any, time: Array, values: Array, colour: str, label: str) -> None:
    extremes = np.c_[np.nanmin(_bins(values), axis=1), np.nanmax(_bins(values), axis=1)]
    axes.plot(_bins(time).mean(axis=1).repeat(2), extremes.ravel(), color=colour, lw=0.8)
    axes.set_ylabel(label)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.25)


def _band(axes: Any, time: Array, mean: Array, reach: Array) -> None:
    low, high = np.nanmin(_bins(mean - reach), axis=1), np.nanmax(_bins(mean + reach), axis=1)
    axes.fill_between(_bins(time).mean(axis=1), low, high, color=COLOURS[0], alpha=0.25, lw=0)
    settled = time - time[0] >= min(_SETTLING, np.ptp(time) / 2)
    if np.isfinite(
        usual := np.nanquantile(reach[settled], 0.8)
    ):  # A fault's would squash the rest.
        low, high = np.nanmin(mean[settled]) - 1.3 * usual, np.nanmax(mean[settled]) + 1.3 * usual
        axes.set_ylim(low, high)


def _rejections(axes: Any, time: Array, rejected: dict[str, Array]) -> None:
    shown = {
        name: times for name, times in rejected.items() if name not in ("pm", "vf") or len(times)
    }
    width = np.ptp(time) / _MOST_BINS or 1.0
    for row, times in enumerate(shown.values()):
        marks = np.unique(np.rint(times / width)) * width
        axes.plot(marks, np.full(len(marks), row), "|", color=COLOURS[1], ms=12)
    axes.set_yticks(range(len(shown)), map(plain, shown))
    axes.set(ylabel="rejected", ylim=(len(shown) - 0.5, -0.5))
    axes.grid(alpha=0.25)
