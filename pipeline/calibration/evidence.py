"""The machines that a data sheet and some recordings have in common, with their events."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.machine_channels import with_sites
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...models.calibration.direct_fit import CHANNELS
from ...models.calibration.events import Stretch, find_events, unbroken
from ...models.calibration.governor import Valve
from ...models.calibration.options import CalibrationOptions
from ...models.calibration.readings import Reading, readings_of
from ...models.errors import InputError
from ...models.machine.tracking.systematic import SHEET_ERROR
from ...models.oscillations.detection import Oscillation
from ...models.oscillations.options import OscillationOptions
from ...models.plant.sheet import Sheet
from ...models.plant.unit import Controls
from ..forcing.findings import Findings, Source
from .stretches import stretches_of

log = logging.getLogger(__name__)

_USUAL_FORCING = OscillationOptions()
_IDLE_POWER = 0.005  # pu
BREAKER_OPEN = "no power flows, as with the breaker open"


@dataclass(frozen=True)
class Machine:
    """A sheet, and its events in each recording that holds it. `idle` ones have no power flow."""

    site: str
    sheet: Sheet
    valve: Valve
    controls: Controls
    events: Mapping[str, list[Stretch]]
    idle: Sequence[str]
    readings: Mapping[str, list[Reading]]  # of its shaft sensor and its field current
    forced: Mapping[str, list[tuple[Oscillation, Source]]]  # whose events are left out

    @property
    def all_readings(self) -> list[Reading]:
        return [reading for readings in self.readings.values() for reading in readings]

    @property
    def all_events(self) -> list[Stretch]:
        return [event for events in self.events.values() for event in events]


@dataclass(frozen=True)
class Evidence:
    file: SheetFile
    machines: list[Machine]
    options: CalibrationOptions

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
    ) -> Self:
        sheets = file.sheets(sites) if sites else file.sheets_in(list(recordings.values()))
        noise.require_sites_in([f"{site}.p" for site in sheets], str(file.path))
        found: dict[str, dict[str, Stretch]] = {site: {} for site in sheets}
        forced: dict[str, dict[str, list[tuple[Oscillation, Source]]]] = {s: {} for s in sheets}
        for name, recording in recordings.items():
            held = [site for site in sheets if site in map(str.casefold, recording.machines)]
            if not held:
                log.warning("%s holds none of the machines, and is left out", recording.source)
                continue
            wholes = stretches_of(recording, name, held, noise, file.frequency)
            for site, whole in wholes.items():
                found[site][name], forced[site][name] = whole, []
            for each in Findings.of(file, sheets, wholes, sheet_error, forcing).each:
                log.warning("%s: %s", recording.source, each.advice)
                for accused in each.sources:
                    forced[accused.site][name].append((each.oscillation, accused))
        machines = []
        for site, wholes in found.items():
            if not wholes:
                raise InputError(f"no recording holds {site}; drop it from machines=")
            idle = [name for name, whole in wholes.items() if _is_idle(whole)]
            events = {n: [] if n in idle else find_events(w, options) for n, w in wholes.items()}
            for name, own in forced[site].items():  # Its own control would pass for its machine.
                events[name] = [
                    event
                    for event in events[name]
                    if not any(each.overlaps(*event.time[[0, -1]]) for each, _ in own)
                ]
            readings = {
                name: _readings(recordings[name], site, whole, events[name], options)
                for name, whole in wholes.items()
                if name not in idle
            }
            valve = Valve.of(file.valve_lags(site))
            machines.append(
                Machine(
                    site,
                    sheets[site],
                    valve,
                    file.controls(site),
                    events,
                    idle,
                    readings,
                    forced[site],
                )
            )
        if all(len(machine.idle) == len(machine.events) for machine in machines):
            source = recordings[machines[0].idle[0]].source
            raise InputError(
                f"{source}: at {machines[0].site} {BREAKER_OPEN}; give recordings of the machine on"
                " line, and check base_mva"
            )
        return cls(file, machines, options)


def _readings(
    recording: Recording,
    site: str,
    whole: Stretch,
    events: Sequence[Stretch],
    options: CalibrationOptions,
) -> list[Reading]:
    recording = with_sites(recording, [site], "the sheet")
    names = [f"{site}.{CHANNELS[axis]}" for axis in sorted(CHANNELS)]
    if not (held := [name for name in names if name in recording.frames]):
        return []
    direct = recording.evenly_spaced()[0].frames.reindex(columns=names).to_numpy(copy=True)
    readings = readings_of(unbroken(whole), events, whole.time, direct, options)
    for axis, name in enumerate(names):
        if name in held and not any(each.is_read[:, axis].any() for each in readings):
            log.warning(
                "%s: %s is left out: it has no calm second with readings", recording.source, name
            )
    return readings


def _is_idle(whole: Stretch) -> bool:
    power = np.abs(whole.power[~np.isnan(whole.power)])
    most = _IDLE_POWER + 4 * np.hypot(*whole.sigma[2:])
    return bool(len(power) and np.quantile(power, 0.99) < most)
