"""One event's page of the report: what drove the unit, what it gave, and what its records give."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from ...filters.gaussian import Array
from ...models.calibration.evidence.inferred import Inferred
from ...models.calibration.evidence.playback import Playback
from ...models.plant.unit import OUTPUT_OF, PARTS
from ..reporting.report import COLOURS, Plot, origin_of, plot

_LIGHTLY, _FULLY = 0.03, 0.1  # s: the deviations of the Gaussian windows that smooth the curves
_MARGINS = dict(left=0.085, right=0.99, bottom=0.085, top=0.945, wspace=0.21, hspace=0.1)


def event_plot(playbacks: Mapping[str, Playback], base_mva: float | None, remark: str) -> Plot:
    """Of the same event under each name. vf and pm are seen through the last one's machine."""
    last = list(playbacks.values())[-1]
    event, trusted, seen = last.event, last.trusted, Inferred.of(last.sheet, last.event)
    time = event.time - (origin := origin_of(event.time))
    scale, units = base_mva or 1.0, ("MW", "Mvar") if base_mva else ("pu", "pu")
    colours = dict(zip(playbacks, COLOURS[: len(playbacks)][::-1], strict=True))

    def smooth(values: Array, seconds: float = _FULLY) -> Array:
        return gaussian_filter1d(values, seconds / event.period, mode="nearest")

    def calmed(values: Array, seconds: float = _LIGHTLY) -> Array:
        """Smoothed between switches, and as it is at them."""
        weight = np.maximum(smooth(1.0 * trusted, seconds), 1e-9)
        return np.where(trusted, smooth(values * trusted, seconds) / weight, values)

    figure = Figure(figsize=(9.5, 5.4))
    drives, powers, residuals, outputs = figure.subplots(4, 2, sharex=True, gridspec_kw=_MARGINS)
    turning = np.where(
        trusted, calmed(np.gradient(event.values[:, 1], event.period), _FULLY), np.nan
    )
    _draw(drives[0], "V [pu]", time, event.values[:, 0])
    _draw(drives[1], "frequency [Hz]", time, event.frequency + turning / (2 * np.pi))
    for k, (part, name) in enumerate(((np.real, "p"), (np.imag, "q"))):
        measured = scale * part(event.power)
        _draw(powers[k], f"{name} [{units[k]}]", time, calmed(measured))
        _draw(residuals[k], f"residual [{units[k]}]", time, 0 * time)
        for label, each in playbacks.items():
            modelled = scale * part(each.modelled)
            powers[k].plot(time, calmed(modelled), color=colours[label], lw=1.1)
            error = np.where(trusted, calmed(modelled - measured, _FULLY), np.nan)
            residuals[k].plot(time, error, color=colours[label], lw=1.1)
    for axes, control in zip(outputs, reversed(PARTS), strict=True):
        name = OUTPUT_OF[control]
        size, unit = (scale, units[0]) if name == "pm" else (1.0, "pu")
        _draw(axes, f"{name} [{unit}]", time, size * smooth(seen.output(control)))
        for label, each in playbacks.items():
            for made in [values for part, values in each.made.items() if part == control]:
                axes.plot(time, size * smooth(made), color=colours[label], lw=1.1)
        axes.set_xlabel("time [s]", fontsize=9)
    edges = np.flatnonzero(np.diff(np.r_[True, trusted, True])).clip(max=len(time) - 1)
    for axes in figure.axes:
        for start, stop in time[edges].reshape(-1, 2)[:20]:
            axes.axvspan(start, stop, color="grey", alpha=0.2, lw=0)
    lines = {"measured; vf and pm estimated": "black", **colours}
    handles = [Line2D([], [], color=colour, label=label) for label, colour in lines.items()]
    figure.legend(handles=handles, loc="upper center", ncols=3, frameon=False, borderaxespad=0)
    since = f"from {event.time[0]:.2f} s" + (", which the axis counts as 0" if origin else "")
    return plot(figure, f"{event.source}, {since}. {remark}")


def _draw(axes: Axes, label: str, time: Array, measured: Array) -> None:
    axes.plot(time, measured, color="black", lw=0.8, zorder=3)
    axes.set_ylabel(label, fontsize=9)
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.ticklabel_format(useOffset=False)
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.25)
