"""The learned saturation of each axis, beside the sheet's, with its band.

A sheet's curve is its Se(|E''|), times the share of it that GENROU gives the axis.
"""

import numpy as np
from matplotlib.figure import Figure

from ...filters.gaussian import Array
from ...models.calibration.decisions.band import Saturation
from ...models.machine.layout import D_AXIS
from ...models.plant.machines import Machines
from ...models.plant.park import saturation_factor
from ...models.plant.sheet import Sheet
from ..reporting.report import COLOURS, Plot, plot
from .outcome import Outcome

_BEYOND = 1.0  # times the span of the data, on either side


def saturation_plots(outcome: Outcome) -> list[Plot]:
    axes = enumerate(outcome.band.saturation)
    return [_plot(outcome, axis, each) for axis, each in axes if len(each.points)]


def _plot(outcome: Outcome, axis: int, learned: Saturation) -> Plot:
    figure, fitted = Figure(figsize=(11, 3), layout="constrained"), outcome.band.sheet
    names = ("|E''| [pu]", "id [pu]", "iq [pu]")
    middle, gp = np.median(learned.points, axis=0), learned.gp(True)[0]
    for k, axes in enumerate(figure.subplots(1, len(names), sharey=True)):
        read = learned.points[:, k]
        line = np.tile(middle, (80, 1))
        reach = _BEYOND * max(np.ptp(read), 0.1)
        line[:, k] = np.linspace(read.min() - reach, read.max() + reach, len(line))
        mean, variance = (each.ravel() for each in gp.predict(line[None]))
        own, band = _share(fitted, line[:, 0], axis), 1.96 * np.sqrt(variance)
        edges = (own + mean - band, own + mean + band)
        axes.fill_between(line[:, k], *edges, color=COLOURS[0], alpha=0.2, lw=0, label="95 % band")
        axes.plot(line[:, k], own + mean, color=COLOURS[0], label="learned")
        axes.plot(line[:, k], own, "--", color=COLOURS[0], lw=1, label="fitted curve")
        given = _share(outcome.machine.unit.sheet, line[:, 0], axis)
        axes.plot(line[:, k], given, color=COLOURS[1], lw=1, label="sheet")
        axes.plot(read, np.interp(read, line[:, k], own + mean), "k.", ms=4, label="recorded loads")
        axes.set_xlabel(names[k])
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("saturation factor less 1")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return plot(
        figure,
        f"Saturation of the {'dq'[axis]} axis, with the other two quantities at their medians. Its"
        " mean over the recorded loads is in the effective reactances.",
    )


def _share(sheet: Sheet, flux: Array, axis: int) -> Array:
    machine = Machines.of([sheet.parameters()])
    return saturation_factor(machine, flux) * (1 if axis == D_AXIS else machine.q_axis_share)
