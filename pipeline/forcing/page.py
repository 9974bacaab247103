"""The page of `oscillations`: the spectrum over time, and for each oscillation its evidence."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ...models.oscillations.detection import Spectrogram
from ...models.oscillations.options import OscillationOptions
from ...models.plant.unit import OUTPUT_OF
from ..reporting.report import COLOURS, Caption, Plot, Section, origin_of, plot, write_report
from .findings import Finding, Findings, Source, witness

_MOST_MACHINES, _MOST_OSCILLATIONS = 12, 20  # in a table or a plot; and on a page
_WINDOWS = 10.0, 40.0  # s, the least and the most of the spectrum that is drawn
_RANKING = Caption(
    "The machines, most suspect first",
    "An excess is how far pm or vf is from the nearest that a healthy control could give, in"
    " deviations. The dissipating energy is a share of the largest, and positive into the grid. It"
    " names nobody, since a healthy unit can give some, but one that takes it needs more proof.",
)


def write_page(path: Path, findings: Findings, source: str, options: OscillationOptions) -> None:
    count, caption = len(findings.each), Caption("Sources", "Times are in s, and sizes in pu.")
    summary = (
        f"{source} holds {count or 'no'} sustained oscillation{'s' * (count != 1)} from"
        f" {options.lowest:g} to {options.highest:g} Hz. A control is named if its output is over"
        f" {options.proof:g} deviations from any that it could give in health."
    )
    write_report(
        path, summary, findings.table, sections(findings, options), caption, (), "Oscillations"
    )


def sections(findings: Findings, options: OscillationOptions, prefix: str = "") -> list[Section]:
    found = [Section(f"{prefix}The spectrum over time", [], [_spectrum(findings, options)])]
    for each in findings.each[:_MOST_OSCILLATIONS]:
        if each.swings[1]:
            plots = [
                _shape(each),
                *(_accused(each, s, findings.doubt, options) for s in each.sources),
            ]
            tables = [(_RANKING, _ranked(each))]
            found.append(Section(f"{prefix}{each.oscillation}", [], plots, tables))
    return found


def _spectrum(findings: Findings, options: OscillationOptions) -> Plot:
    window = float(np.clip(np.ptp(findings.time) / 6, *_WINDOWS))
    gram = Spectrogram.of(findings.time, findings.powers, options, window)
    figure, origin = Figure(figsize=(11, 3.2), layout="constrained"), origin_of(gram.time)
    axes, top = figure.subplots(), max(gram.amplitudes[:, gram.hertz > 0.09].max(), 1e-3)
    edges = np.r_[gram.time[0], (gram.moments[1:] + gram.moments[:-1]) / 2, gram.time[-1]] - origin
    rows = np.r_[gram.hertz, gram.hertz[-1] + gram.hertz[0]] - gram.hertz[0] / 2
    shades = gram.amplitudes.T.clip(top / 300)
    mesh = axes.pcolormesh(edges, rows, shades, norm=LogNorm(top / 300, top), cmap="Greys")
    for each in (finding.oscillation for finding in findings.each):
        ends = np.array([each.start, each.end]) - origin
        axes.plot(ends, [each.frequency] * 2, "|:", color=COLOURS[1], ms=14, mew=2)
    axes.set(xlabel="time [s]", ylabel="frequency [Hz]")
    figure.colorbar(mesh, label="amplitude [pu]", pad=0.01)
    return plot(figure, "The largest swing of any machine's p or q. Sustained ones are marked.")


def _ranked(finding: Finding) -> pd.DataFrame:
    energies, rows = finding.energies, []
    largest = max(map(abs, energies.values())) or 1.0
    for site, swing in finding.swings[1].items():
        row = {"site": site, "swing of p [pu]": abs(swing.p), "of q [pu]": abs(swing.q)}
        row |= {"dissipating energy": energies[site] / largest}
        for part, name in OUTPUT_OF.items():
            each = [
                own[site].excess[part] for own in finding.swings.values() if part in swing.excess
            ]
            row[f"excess of {name}"] = round(max((e.deviations for e in each), default=np.nan), 1)
            row[f"{part}'s record"] = "yes" if each and each[0].has_record else "no"
        rows.append(row)
    table = pd.DataFrame(rows)
    return table.loc[table.filter(like="excess").max(axis=1).nlargest(_MOST_MACHINES).index]


def _shape(finding: Finding) -> Plot:
    swings = sorted(finding.swings[1].items(), key=lambda item: -abs(item[1].slip))
    accused, largest = {source.site for source in finding.sources}, swings[0][1].slip
    shown = [pair for k, pair in enumerate(swings) if k < _MOST_MACHINES or pair[0] in accused]
    figure = Figure(figsize=(11, 2.4), layout="constrained")
    sizes, phases = figure.subplots(1, 2)
    sites, slips = [site for site, _ in shown], np.array([swing.slip for _, swing in shown])
    colours = [COLOURS[site in accused] for site in sites]
    nominal = next(iter(finding.units.values())).whole.frequency
    sizes.bar(sites, 1000 * nominal * np.abs(slips), color=colours)
    phases.scatter(sites, np.degrees(np.angle(slips / largest)), color=colours)
    sizes.set(ylabel="speed's swing [mHz]")
    phases.set(ylabel="its phase [deg]", ylim=(-195, 195), yticks=range(-180, 181, 90))
    phases.grid(alpha=0.25)
    return plot(figure, "The mode's shape. A source is in orange, and need not swing most.")


def _accused(finding: Finding, source: Source, doubt: float, options: OscillationOptions) -> Plot:
    heard = witness(finding.units[source.site], finding.oscillation, doubt, options)
    assert heard is not None
    time, output, expected = heard.waveforms(source.part, source.order)
    figure, name = Figure(figsize=(11, 2.6), layout="constrained"), OUTPUT_OF[source.part]
    axes, time = figure.subplots(), time - origin_of(finding.oscillation.times)
    has_record = finding.swings[1][source.site].excess[source.part].has_record
    axes.plot(time, output, color=COLOURS[1], label="estimated")
    axes.plot(
        time,
        expected,
        color=COLOURS[0],
        label="by its record" if has_record else "the nearest healthy",
    )
    axes.set(xlabel="time [s]", ylabel=f"swing of {name} [pu]")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return plot(
        figure, f"{source.site}'s {name}: the part of it that repeats with the oscillation."
    )
