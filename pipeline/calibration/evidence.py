"""The machines that a data sheet and some recordings have in common, with their events."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.mapped_site import Site
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...models.calibration.evidence.events import Stretch, find_events, steady_stretches
from ...models.calibration.evidence.unit import Unit
from ...models.calibration.options import CalibrationOptions
from ...models.errors import InputError
from ...models.machine.tracking.systematic import INSTRUMENT_ERROR, SHEET_ERROR
from ...models.oscillations.detection import Oscillation
from ...models.oscillations.options import OscillationOptions
from ...models.plant.unit import Controls, Part
from ..forcing.findings import Findings, advice_of, control_in_words
from ..forcing.sites import sheets_sites
from .plants import MeteredPlant, plants_in
from .stretches import stretches_of

log = logging.getLogger(__name__)

_USUAL_FORCING = OscillationOptions()
_LEAST_VOLTAGE = 0.1  # pu, that a running unit has at some time


class Forced(NamedTuple):
    """`part` is None if the unit is the source and neither of its controls is proven."""

    oscillation: Oscillation
    part: Part | None
    control: str  # in words


@dataclass(frozen=True)
class Machine:
    """A unit, and its events in each recording. In those that are `stopped` it has no voltage."""

    site: str
    unit: Unit
    controls: Controls
    events: Mapping[str, list[Stretch]]
    stopped: Sequence[str]
    forced: Mapping[str, list[Forced]]  # whose events are left out

    def only(self, name: str) -> Self:
        """With one recording alone."""
        events, forced = {name: self.events[name]}, {name: self.forced[name]}
        stopped = [name] if name in self.stopped else []
        return replace(self, events=events, stopped=stopped, forced=forced)

    @property
    def all_events(self) -> list[Stretch]:
        return [event for events in self.events.values() for event in events]


@dataclass(frozen=True)
class Evidence:
    file: SheetFile
    machines: list[Machine]
    options: CalibrationOptions
    plants: Sequence[MeteredPlant] = ()  # of inverters, or of several units that differ

    @property
    def sites(self) -> list[Machine | MeteredPlant]:
        return [*self.machines, *self.plants]

    @classmethod
    def gathered(
        cls,
        file: SheetFile,
        recordings: Mapping[str, Recording],
        sites: Sequence[str] | None,
        noise: Noise,
        options: CalibrationOptions,
        forcing: OscillationOptions = _USUAL_FORCING,
        sheet_error: float = SHEET_ERROR,
        instrument_error: float = INSTRUMENT_ERROR,
        mapped: Mapping[str, Site] = {},
    ) -> Self:
        """`mapped` has a channel map's sites."""
        file, plants = plants_in(file, recordings, sites, mapped, noise, options)
        metered = [each.site for each in plants]
        if sites:
            sheets = file.sheets([site for site in sites if site.casefold() not in metered])
        else:
            seen = {site.casefold() for each in recordings.values() for site in each.machines}
            has_machines = seen & file.records.keys() or not plants
            sheets = file.sheets_in(list(recordings.values())) if has_machines else {}
        noise.require_sites_in([f"{site}.p" for site in (*sheets, *metered)], str(file.path))
        found: dict[str, dict[str, Stretch]] = {site: {} for site in sheets}
        forced: dict[str, dict[str, list[Forced]]] = {s: {} for s in sheets}
        for name, recording in recordings.items():
            held = [site for site in sheets if site in map(str.casefold, recording.machines)]
            if not held:
                if not any(name in each.events for each in plants):
                    log.warning("%s holds none of the machines, and is left out", recording.source)
                continue
            wholes = stretches_of(recording, name, held, noise, file.frequency)
            for site, whole in wholes.items():
                found[site][name], forced[site][name] = whole, []
            time, units = wholes[held[0]].time, sheets_sites(file, wholes)
            powers = [power for whole in wholes.values() for power in whole.values.T[2:4]]
            for each in Findings.of(time, powers, units, file.frequency, sheet_error, forcing).each:
                log.warning("%s: %s", recording.source, advice_of(each))
                for source in each.sources:
                    part = source.part if each.control_of(source) == source.part else None
                    words = control_in_words(each, source)
                    forced[source.site][name].append(Forced(each.oscillation, part, words))
        machines = []
        for site, wholes in found.items():
            if not wholes:
                raise InputError(f"no recording holds {site}; drop it from machines=")
            stopped = [n for n, w in wholes.items() if not (w.values[:, 0] > _LEAST_VOLTAGE).any()]
            events = {
                name: _stretches(whole, forced[site][name], recordings[name].source, site, options)
                for name, whole in wholes.items()
            }
            controls, sizes = file.controls(site), (sheet_error, instrument_error)
            unit = Unit(sheets[site], controls.parts, options, *sizes, controls.lacks_stabiliser)
            machines.append(Machine(site, unit, controls, events, stopped, forced[site]))
        return cls(file, machines, options, plants)


def _stretches(
    whole: Stretch,
    forced: Sequence[Forced],
    source: str,
    site: str,
    options: CalibrationOptions,
) -> list[Stretch]:
    """Its events, but for those that its own control forces, and steady running at other loads."""
    events = find_events(whole, options)
    found = [
        stretch
        for stretch in (*events, *steady_stretches(whole, events, options))
        if not any(each.oscillation.overlaps(*stretch.time[[0, -1]]) for each in forced)
    ]
    for name in whole.readings:
        if not (forced or any(name in each.readings for each in found)):
            log.warning("%s: %s.%s is left out, since it has too few readings", source, site, name)
    return found
