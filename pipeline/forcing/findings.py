"""A recording's sustained oscillations, and whom each is laid to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...filters.gaussian import Array
from ...models.calibration.evidence.events import Stretch
from ...models.machine.tracking.systematic import prior_deviations
from ...models.oscillations.detection import Oscillation, sustained
from ...models.oscillations.options import OscillationOptions
from ...models.oscillations.sources import Swing, Witness, steadiest
from ...models.parallel import blocks, parallel_map
from ...models.plant.sheet import Sheet
from ...models.plant.unit import OUTPUT_OF, Controls, Part

COLUMNS = ["frequency_hz", "start", "end", "amplitude_pu", "site", "control", "reason"]

_LEAST_SHEET_ERROR = 0.03  # Even an exact sheet meets a machine that is not its model.
_AGAINST_THE_ENERGY = 1.25  # times the proof, for a machine that takes energy, as few sources do
_CLEARLY_MORE = 2.0  # times the other control's deviations
_MOST_HARMONICS = 3  # that are judged
_AT_ONCE = 25  # machines in a job; fewer would not pay for starting a worker


class Unit(NamedTuple):
    sheet: Sheet
    controls: Controls
    whole: Stretch
    base_mva: float | None


@dataclass(frozen=True)
class Source:
    site: str
    control: str  # a part, or "unknown" where both seem forced alike
    part: Part  # the likelier
    order: int  # of the harmonic at which it was proven

    @property
    def name(self) -> str:
        return self.part if self.control == self.part else "exciter or governor"


@dataclass(frozen=True)
class Finding:
    """`swings` are by order and then by site, for each machine that could be judged."""

    oscillation: Oscillation
    swings: Mapping[int, Mapping[str, Swing]]
    sources: Sequence[Source]
    units: Mapping[str, Unit]

    @property
    def energies(self) -> dict[str, float]:
        """The dissipating energy from the largest down, on one base if each machine's is known."""
        swings = self.swings[1]
        bases = [self.units[site].base_mva for site in swings]
        scaled = {
            site: swing.energy * (base if base and all(bases) else 1)
            for (site, swing), base in zip(swings.items(), bases, strict=True)
        }
        return dict(sorted(scaled.items(), key=lambda item: -item[1]))

    @property
    def advice(self) -> str:
        """For a command that has other work."""
        names = " and ".join(f"{source.site}'s {source.name}" for source in self.sources)
        return self.oscillation.advice(f"is forced by {names}" if names else "may be forced")

    def rows(self) -> list[tuple[object, ...]]:
        found, rows = self.oscillation, list[tuple[object, ...]]()
        sources: Sequence[Source | None] = self.sources
        for source in sources or [None]:
            order = source.order if source else 1
            sizes = [max(abs(swing.p), abs(swing.q)) for swing in self.swings[order].values()]
            when = (order * found.frequency, found.start, found.end, max(sizes, default=np.nan))
            who = (source.site, source.control) if source else ("", "unknown")
            rows.append((*when, *who, self.reason(source)))
        return rows

    def reason(self, source: Source | None) -> str:
        notes = [self._proof(source)] if source else self._acquittal()
        if harmonics := self.oscillation.harmonics:
            notes.append(f"it has harmonics of order {', '.join(map(str, harmonics))}")
        if absent := [site for site in self.units if site not in self.swings[1]]:
            notes.append(f"{_few(absent)} could not be judged, for gaps or a load angle near 90°")
        return "; ".join(notes)

    def _proof(self, source: Source) -> str:
        excess = self.swings[source.order][source.site].excess[source.part]
        healthy = "its record" if excess.has_record else f"any healthy {source.part}"
        text = (
            f"{OUTPUT_OF[source.part]} swings by {excess.size:.2g} pu more than {healthy} explains,"
            f" which is {excess.deviations:.0f} deviations"
        )
        return text + ", and its other control seems forced too" * (source.control == "unknown")

    def _acquittal(self) -> list[str]:
        notes = ["no recorded machine is proven to be its source, which may be elsewhere"]
        energies = self.energies
        for site, energy in list(energies.items())[:1]:
            if energy > -sum(each for each in energies.values() if each < 0) / 2:
                excess = self.swings[1][site].excess
                lacking = " and ".join(part for part in excess if not excess[part].has_record)
                remedy = f"a record of its {lacking}" if lacking else "a calibrated sheet"
                notes.append(
                    f"{site} gives the most energy, as a healthy unit can; {remedy} would sharpen"
                    " its test"
                )
        return notes


@dataclass(frozen=True)
class Findings:
    each: Sequence[Finding]
    time: Array
    powers: Array  # every machine's p and q
    doubt: float  # in the sheets

    @classmethod
    def of(
        cls,
        file: SheetFile,
        sheets: Mapping[str, Sheet],
        wholes: Mapping[str, Stretch],
        sheet_error: float,
        options: OscillationOptions,
    ) -> Self:
        time, doubt = next(iter(wholes.values())).time, max(sheet_error, _LEAST_SHEET_ERROR)
        powers = np.hstack([whole.values[:, 2:4] for whole in wholes.values()])
        units = {
            site: Unit(sheets[site], file.controls(site), whole, file.base_mva(site))
            for site, whole in wholes.items()
        }
        found = [_finding(each, units, doubt, options) for each in sustained(time, powers, options)]
        return cls(found, time, powers, doubt)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame([row for each in self.each for row in each.rows()], columns=COLUMNS)


def witness(
    unit: Unit, oscillation: Oscillation, doubt: float, options: OscillationOptions
) -> Witness | None:
    if not (stretch := steadiest(unit.sheet, unit.whole, oscillation)):
        return None
    doubts = prior_deviations(unit.sheet, doubt)
    return Witness(unit.sheet, unit.controls, doubts, stretch, oscillation, options)


def _finding(
    oscillation: Oscillation, units: Mapping[str, Unit], doubt: float, options: OscillationOptions
) -> Finding:
    orders = (1, *oscillation.harmonics[:_MOST_HARMONICS])
    heard = {
        site: w for site, unit in units.items() if (w := witness(unit, oscillation, doubt, options))
    }
    batches = [list(heard.values())[block] for block in blocks(len(heard), _AT_ONCE)]
    results = parallel_map([partial(_swings, each, orders) for each in batches], "judging")
    by_site = dict(zip(heard, (own for batch in results for own in batch), strict=True))
    sources = [
        source for site, own in by_site.items() if (source := _source(site, own, options.proof))
    ]
    swings = {order: {site: own[order] for site, own in by_site.items()} for order in orders}
    return Finding(oscillation, swings, sources, units)


def _swings(witnesses: Sequence[Witness], orders: Sequence[int]) -> list[dict[int, Swing]]:
    return [{order: each.swing(order) for order in orders} for each in witnesses]


def _source(site: str, swings: Mapping[int, Swing], proof: float) -> Source | None:
    for order, swing in swings.items():
        ranked = sorted(swing.excess, key=lambda part: -swing.excess[part].deviations)
        most, *others = (swing.excess[part].deviations for part in ranked)
        if most > proof * (1 if swing.energy > 0 else _AGAINST_THE_ENERGY):
            is_unclear = any(other > max(proof, most / _CLEARLY_MORE) for other in others)
            return Source(site, "unknown" if is_unclear else ranked[0], ranked[0], order)
    return None


def _few(sites: Sequence[str]) -> str:
    return ", ".join(sites[:5]) + f" and {len(sites) - 5} more" * (len(sites) > 5)
