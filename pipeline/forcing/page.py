"""The page of `oscillations`: the spectrum over time, and for each oscillation its evidence."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ...models.oscillations.detection import Spectrogram
from ...models.oscillations.options import OscillationOptions
from ...models.oscillations.sources import Finding, Suspect
from ...models.plant.unit import OUTPUT_OF
from ..reporting.report import COLOURS, Caption, Plot, Section, origin_of, plain, plot, write_report
from .findings import Findings

_MOST_SITES = 12  # in a table or a plot
_MOST_OSCILLATIONS = 20  # on a page
_WINDOWS = 10.0, 40.0  # s, the least and the most of the spectrum that is drawn
_RANKING = Caption(
    "The units, most suspect first",
    "Each chance weighs the unit's dissipating energy, and how far its pm and vf are from what a"
    " healthy control could give. The last two columns hold if it is the source.",
)


def write_page(path: Path, findings: Findings, source: str, options: OscillationOptions) -> None:
    count, caption = len(findings.each), Caption("Sources", "Times are in s, and sizes in pu.")
    noun = "oscillation" if count == 1 else "oscillations"
    summary = (
        f"{source} holds {count or 'no'} sustained {noun} from {options.lowest:g} to"
        f" {options.highest:g} Hz. A unit, and then its control, is named if its chance is over"
        f" {100 * options.confidence:g} %."
    )
    write_report(
        path, summary, findings.table, sections(findings, options), caption, (), "Oscillations"
    )


def sections(findings: Findings, options: OscillationOptions, prefix: str = "") -> list[Section]:
    found = [Section(f"{prefix}The spectrum over time", [], [_spectrum(findings, options)])]
    for each in findings.each[:_MOST_OSCILLATIONS]:
        if each.windows:
            plots = [_flows(each), _shape(each), *(_accused(each, s) for s in each.sources)]
            tables = [(_RANKING, _ranked(each))] if each.suspects else []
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
    return plot(figure, "The largest swing of any site's power. Sustained ones are marked.")


def _ranked(finding: Finding) -> pd.DataFrame:
    rows = []
    for name, each in finding.suspects.items():
        site, flow = finding.sites[name], finding.flows[1][name]
        records = ["machine", *site.controls.parts] if site.sheet else ["none"]
        row = {"site": name, "records": ", ".join(records), "swing of p [pu]": abs(flow.p)}
        row |= {"of q [pu]": abs(flow.q), "the source [%]": round(100 * each.chance, 1)}
        rows.append(row | {f"its {k} [%]": round(100 * v, 1) for k, v in each.parts.items()})
    return pd.DataFrame(rows).nlargest(_MOST_SITES, "the source [%]")


def _flows(finding: Finding) -> Plot:
    energies, accused = finding.energies(), {source.site for source in finding.sources}
    largest = sorted(energies, key=lambda name: -abs(energies[name][0]))[:_MOST_SITES]
    names = [name for name in reversed(energies) if name in largest or name in accused]
    values, deviations = np.transpose([energies[name] for name in names])
    figure = Figure(figsize=(11, 1 + 0.25 * len(names)), layout="constrained")
    axes, scale = figure.subplots(), np.abs(values).max() or 1.0
    colours = [COLOURS[name in accused] for name in names]
    axes.barh(list(map(plain, names)), values / scale, xerr=2 * deviations / scale, color=colours)
    axes.axvline(0, color="black", lw=0.8)
    axes.set(xlabel="← against its p      dissipating energy, over the largest      with its p →")
    return plot(
        figure,
        "The energy flows away from its source: out of a unit, and along the lines. Each bar has"
        " two deviations.",
    )


def _shape(finding: Finding) -> Plot:
    flows, accused = finding.flows[1], {source.site for source in finding.sources}
    ranked = sorted(flows, key=lambda name: -abs(flows[name].angle))
    names = [name for k, name in enumerate(ranked) if k < _MOST_SITES or name in accused]
    angles, labels = np.array([flows[name].angle for name in names]), list(map(plain, names))
    figure = Figure(figsize=(11, 1 + 0.25 * len(names)), layout="constrained")
    sizes, phases = figure.subplots(1, 2, sharey=True)
    colours = [COLOURS[name in accused] for name in names]
    sizes.barh(labels, 1000 * finding.oscillation.frequency * np.abs(angles), color=colours)
    phases.scatter(np.degrees(np.angle(angles * angles[0].conjugate())), labels, color=colours)
    sizes.set(xlabel="the frequency's swing [mHz]")
    sizes.invert_yaxis()
    phases.set(xlabel="its phase [deg]", xlim=(-195, 195), xticks=range(-180, 181, 90))
    phases.grid(alpha=0.25)
    return plot(figure, "The mode's shape. A source is in orange, and need not swing most.")


def _accused(finding: Finding, source: Suspect) -> Plot:
    time, output, expected = finding.witness(source.site, source.reading).waveforms(source.part)
    figure, name = Figure(figsize=(11, 2.6), layout="constrained"), OUTPUT_OF[source.part]
    axes, time = figure.subplots(), time - origin_of(finding.oscillation.times)
    axes.plot(time, output, color=COLOURS[1], label="estimated")
    if expected is not None:
        axes.plot(time, expected, color=COLOURS[0], label="by its record")
    axes.set(xlabel="time [s]", ylabel=f"swing of {name} [pu]")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    return plot(
        figure, f"{source.site}'s {name}: the part of it that repeats with the oscillation."
    )
