"""A recording's sustained oscillations, as tables and in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.oscillations.detection import sustained
from ...models.oscillations.options import OscillationOptions
from ...models.oscillations.sources import Finding, Site, Suspect
from .sites import LINE

COLUMNS = ["frequency_hz", "start", "end", "amplitude_pu", "site", "control", "reason"]

_CLEAR = 2.0  # deviations, beyond which a flow's direction is told
_WORTH_A_MENTION = 0.3  # a unit's chance
_MOST_NAMED = 5


@dataclass(frozen=True)
class Findings:
    each: Sequence[Finding]
    time: Array
    powers: Sequence[Array]  # every site's

    @classmethod
    def of(
        cls,
        time: Array,
        powers: Sequence[Array],
        sites: Mapping[str, Site],
        frequency: float,
        sheet_error: float,
        options: OscillationOptions,
    ) -> Self:
        given = (time, sites, frequency, sheet_error, options)
        found = [Finding.of(each, *given) for each in sustained(time, powers, options)]
        return cls(found, time, powers)

    @property
    def table(self) -> pd.DataFrame:
        rows = []
        for each in self.each:
            rows += [_row(each, source) for source in each.sources] or [_row(each, None)]
        return pd.DataFrame(rows, columns=COLUMNS)

    @property
    def energy(self) -> pd.DataFrame:
        rows = [
            (each.oscillation.frequency, site, flow.energy, flow.energy_std)
            for each in self.each
            for site, flow in each.flows[1].items()
        ]
        return pd.DataFrame(rows, columns=["frequency_hz", "site", "energy", "energy_std"])


def control_in_words(finding: Finding, source: Suspect) -> str:
    return finding.control_of(source).replace("unknown", "exciter or governor")


def advice_of(finding: Finding) -> str:
    """For a command that has other work."""
    names = " and ".join(f"{s.site}'s {control_in_words(finding, s)}" for s in finding.sources)
    return finding.oscillation.advice(f"is forced by {names}" if names else "may be forced")


def _row(finding: Finding, source: Suspect | None) -> tuple[object, ...]:
    found, order = finding.oscillation, source.order if source else 1
    flows = finding.flows[order]
    sizes = [max(abs(flows[site].p), abs(flows[site].q)) for site in finding.suspects or flows]
    who = (source.site, finding.control_of(source)) if source else ("", "unknown")
    notes = [_proof(source)] if source else [*_acquittal(finding), *_flows(finding)]
    if found.harmonics:
        notes.append(f"it has harmonics of order {', '.join(map(str, found.harmonics))}")
    if turned := [site for site, each in finding.suspects.items() if each.reading.sign < 0]:
        notes.append(f"the sign of p and q at {_few(turned)} seems reversed, and is taken so")
    units = [name for name, site in finding.sites.items() if site.is_unit]
    if absent := [name for name in units if name not in finding.suspects]:
        notes.append(f"{_few(absent)} could not be judged, for gaps or a load angle near 90°")
    when = (order * found.frequency, found.start, found.end, max(sizes, default=found.size))
    return (*when, *who, "; ".join(notes))


def _proof(source: Suspect) -> str:
    return (
        f"the chance that it is the source is {_percent(source.chance)}, by its energy and its"
        f" controls' outputs; that it is the {source.part} is {_percent(source.parts[source.part])}"
    )


def _acquittal(finding: Finding) -> list[str]:
    notes = ["no recorded machine is proven to be its source, which may be elsewhere"]
    for each in finding.suspects.values():
        if each.chance > _WORTH_A_MENTION:
            has_sheet = finding.sites[each.site].sheet is not None
            remedy = "a calibrated sheet and its controls' records" if has_sheet else "its records"
            notes.append(f"{each.site} has a chance of {_percent(each.chance)}; give {remedy}")
    return notes


def _flows(finding: Finding) -> list[str]:
    """The meters with the largest flow each way. Their p is taken to count out of their station."""
    clear = {
        name: energy
        for name, (energy, deviation) in finding.energies().items()
        if abs(energy) > _CLEAR * deviation and not finding.sites[name].is_unit
    }
    ends = {name: clear[name] for name in [*list(clear)[-1:], *list(clear)[:1]]}
    return [_way(name, ends[name] < 0) for name in sorted(ends, key=lambda n: -abs(ends[n]))]


def _way(meter: str, is_against_p: bool) -> str:
    if line := LINE.fullmatch(meter):
        verb = "reaches" if is_against_p else "leaves"
        return f"the energy {verb} bus {line[1]} on {meter}"
    if is_against_p:
        return f"the energy arrives on {meter}, against the way in which its p counts"
    return f"the energy leaves on {meter}, the way in which its p counts"


def _percent(chance: float) -> str:
    return "over 99.9 %" if chance > 0.999 else f"{np.floor(1000 * chance) / 10:g} %"


def _few(sites: Sequence[str]) -> str:
    named, more = ", ".join(sites[:_MOST_NAMED]), len(sites) - _MOST_NAMED
    return f"{named} and {more} more" if more > 0 else named
