"""A plant's part of the report: its verdicts, its parameters, its ride-through and its events."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.ndimage import find_objects, label

from ...data.cases.data_sheets import SheetFile
from ...filters.gaussian import rms
from ...models.calibration.evidence.playback import Playback, Played
from ...models.calibration.inverter.evidence import DIP
from ..reporting.report import COLOURS, Caption, Plot, Section, origin_of, plot
from .plants import MeteredPlant
from .validation import Checked

_MOST_PLOTS = 8
_RECOVERED = 0.9  # of the power before the dip
_RIDE_THROUGH = Caption(
    "Ride-through",
    "The errors are the playback's, as RMS in pu, without the frames at a switch. The power"
    " lost is the most that is lacking after the dip. A deeper dip than these is not tested.",
)
_SHOWN = ["parameter", "description", "sheet", "estimate", "std", "determined"]


def plant_section(
    file: SheetFile,
    plant: MeteredPlant,
    checked: Checked,
    after: Sequence[Played] = (),
    parameters: pd.DataFrame | None = None,
) -> Section:
    records = [
        f"{unit}: {', '.join(f'{r.model} (line {r.line})' for r in file.records_of(unit))}."
        for unit in plant.units
    ]
    rows = [(part, *verdict) for part, verdict in checked.by_part.items()]
    verdicts = pd.DataFrame(rows, columns=["part", "verdict", "reason"])
    tables = [(Caption("Verdicts on the records as given"), verdicts)]
    if dips := [row for each in checked.playbacks for row in ride_through(each)]:
        tables.append((_RIDE_THROUGH, pd.DataFrame(dips)))
    if parameters is not None and len(own := parameters[parameters.site == plant.site]):
        tables.append((Caption("Parameters"), own[_SHOWN]))
    named = {"records": checked.playbacks, "calibrated": after}
    errors = [each.size_of(each.error) for each in checked.playbacks]
    worst = sorted(np.argsort(errors)[::-1][:_MOST_PLOTS])
    plots = [_event_plot({name: own[k] for name, own in named.items() if own}) for k in worst]
    return Section(plant.site, [], plots, tables, records, on_a_new_page=True)


def ride_through(played: Playback | Played) -> list[dict[str, object]]:
    """A row for each dip."""
    event, rows = played.event, []
    error, (voltage, _, p, *_) = played.modelled - event.power, event.values.T
    for (dip,) in find_objects(label(voltage < DIP)[0]):
        row = {"recording": event.source, "at [s]": event.time[dip.start]}
        row |= {
            "down to [pu]": voltage[dip].min(),
            "for [s]": event.period * (dip.stop - dip.start),
        }
        for when, frames in dict(
            before=slice(dip.start), during=dip, after=slice(dip.stop, None)
        ).items():
            own = error[frames][played.trusted[frames]]
            row |= {
                f"{name} {when}": rms(x) if len(x) else np.nan
                for name, x in (("p", own.real), ("q", own.imag))
            }
        resting, later = event.operating_point[1].real, p[dip.stop :]
        lacking = np.flatnonzero(np.r_[True, later < _RECOVERED * resting])[-1]
        row["power lost [pu]"] = max(resting - later.min(initial=np.inf), 0.0)
        row["recovers in [s]"] = (
            "never" if lacking == len(later) else f"{lacking * event.period:.2f}"
        )
        rows.append(row)
    return rows


def _event_plot(playbacks: Mapping[str, Playback | Played]) -> Plot:
    event = next(iter(playbacks.values())).event
    figure, time = (
        Figure(figsize=(9.5, 2.6), layout="constrained"),
        event.time - origin_of(event.time),
    )
    panels = figure.subplots(1, 3)
    for axes, name, measured in zip(panels, "Vpq", event.values.T[[0, 2, 3]], strict=True):
        axes.plot(time, measured, color="black", lw=0.8, label="measured")
        axes.set(xlabel="time [s]", ylabel=f"{name} [pu]")
        axes.grid(alpha=0.25)
    for (name, each), colour in zip(playbacks.items(), COLOURS[1::-1], strict=False):
        panels[1].plot(time, each.modelled.real, color=colour, lw=1.1, label=name)
        panels[2].plot(time, each.modelled.imag, color=colour, lw=1.1)
    figure.legend(
        *panels[1].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return plot(figure, f"{event.source}, from {event.time[0]:.2f} s.")
