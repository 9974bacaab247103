"""Sites that are no lone machine: inverter plants, and several units behind one meter."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...data.cases.data_sheets import SheetFile
from ...data.recordings import mapped_site
from ...data.recordings.channels import is_inverter
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...models.calibration.decisions.finding import SummedFinding
from ...models.calibration.decisions.verdicts import PLAYBACK, Verdict, of_a_part, of_a_playback
from ...models.calibration.evidence.events import Stretch, find_events, unbroken
from ...models.calibration.evidence.playback import Played
from ...models.calibration.evidence.summed import Member, SharedUnknowns, SummedModel, play_together
from ...models.calibration.evidence.unknowns import MACHINE
from ...models.calibration.inference.optimiser import fitted
from ...models.calibration.inverter.decisions import PlantFinding
from ...models.calibration.inverter.evidence import PlantModel
from ...models.calibration.options import CalibrationOptions
from ...models.errors import InputError
from ...models.inverter.records import MODELS, Plant
from .stretches import stretches_of

_ON_A_BUS = re.compile(r"plant(\d+)")


@dataclass(frozen=True)
class MeteredPlant:
    """`untested` has the models of its records that are not run."""

    site: str
    units: Sequence[str]
    members: Sequence[Member]
    untested: Sequence[str]
    events: Mapping[str, list[Stretch]]
    options: CalibrationOptions

    @property
    def all_events(self) -> list[Stretch]:
        return [event for events in self.events.values() for event in events]

    def only(self, name: str) -> Self:
        return replace(self, events={name: self.events[name]})

    def examined(self) -> tuple[Mapping[str, Verdict], list[Played], PlantFinding | None]:
        """Only a lone inverter plant has a finding from which a record could be written."""
        events, (first, *others) = self.all_events, [each.model for each in self.members]
        if isinstance(first, Plant) and not others:
            if not events:
                return dict.fromkeys(first.parts, Verdict("too_quiet", "no event")), [], None
            finding = PlantFinding(PlantModel(first, events, self.options).fit())
            return finding.verdicts, finding.playbacks(first), finding
        played = [play_together(self.members, event, self.options) for event in events]
        judged = [of_a_playback(each, self.options, self._excuse(each.event)) for each in played]
        quiet = (False, 0.0, Verdict("too_quiet", "has no event"))
        verdicts = {PLAYBACK: max(judged, default=quiet)[-1]}
        usable = [event for event in events if not self._excuse(event)]
        if usable and not all(isinstance(each, Plant) for each in (first, *others)):
            model = SummedModel(SharedUnknowns(self.members), usable, self.options)
            fit = fitted([model], self.options.error_coherence)
            kind, reason = of_a_part(SummedFinding(fit), MACHINE)
            verdicts[MACHINE] = Verdict(kind, f"of all its machines together: {reason}")
        return verdicts, played, None

    def _excuse(self, event: Stretch) -> str:
        for site, each in zip(self.units, self.members, strict=True):
            if not isinstance(each.model, Plant) and "exciter" not in each.parts:
                return f"{site} has no usable record of its exciter"
        return "" if event.starts_at_rest else "the units do not start at rest"


def plants_in(
    file: SheetFile,
    recordings: Mapping[str, Recording],
    wanted: Sequence[str] | None,
    mapped: Mapping[str, mapped_site.Site],
    noise: Noise,
    options: CalibrationOptions,
) -> tuple[SheetFile, list[MeteredPlant]]:
    """The file gains a site for each meter whose units are identical, and so are one."""
    held = {name: set(map(str.casefold, each.machines)) for name, each in recordings.items()}
    mapped, plants = {name.casefold(): site for name, site in mapped.items()}, []
    sites = sorted(set[str]().union(*held.values()))
    for site in (s for s in sites if not wanted or s in map(str.casefold, wanted)):
        if not (units := _units_of(file, site, mapped.get(site))):
            continue
        members = _members(file, site, units, mapped.get(site))
        if site not in units and all(_are_alike(each, members[0]) for each in members):
            file, members = file.standing_for(site, list(units)), members[:1]
            if site in file.records:
                continue
        events = {
            name: _events(stretches_of(each, name, [site], noise, file.frequency)[site], options)
            for name, each in recordings.items()
            if site in held[name]
        }
        untested = [model for unit in units for model in _untested(file, unit)]
        plants.append(
            MeteredPlant(site, list(units)[: len(members)], members, untested, events, options)
        )
    return file, plants


def _units_of(
    file: SheetFile, site: str, mapped: mapped_site.Site | None
) -> Mapping[str, mapped_site.Member]:
    """With what the map says of each. A lone machine has none."""
    if mapped and (listed := mapped.units):
        told = listed if isinstance(listed, dict) else dict.fromkeys(listed, mapped_site.Member())
        units = {name.casefold(): each for name, each in told.items()}
        if unknown := [name for name in units if name not in (*file.records, *file.converters)]:
            raise InputError(
                f"{file.path} has no unit {unknown[0]}; correct {site}'s units: in the map"
            )
        return units
    bus = _ON_A_BUS.fullmatch(site)
    names = file.units_at(int(bus[1])) if bus else [site] if site in file.converters else []
    return dict.fromkeys(names, mapped_site.Member())


def _members(
    file: SheetFile,
    site: str,
    units: Mapping[str, mapped_site.Member],
    mapped: mapped_site.Site | None,
) -> list[Member]:
    """With no bases the units are of one size, and with no resting powers they are loaded alike."""
    bases = [told.base_mva or file.base_mva(name) for name, told in units.items()]
    if any(bases) and not all(bases):
        lacking = list(units)[bases.index(None)]
        raise InputError(
            f"{site}'s {lacking} has no base; give its base_mva under units: in the map"
        )
    sizes = np.array([base or 1.0 for base in bases])
    meter = (mapped and mapped.base_mva) if all(bases) and site not in units else None
    powers = [file.resting_power(n) if t.p is None else complex(t.p, t.q) for n, t in units.items()]
    resting = np.array(powers if all(bases) and None not in powers else 0 * sizes)
    excess = resting / sizes - resting.sum() / sizes.sum()
    step_up = mapped.transformer if mapped and is_inverter(site) else None
    members = []
    for name, size, own in zip(units, sizes / (meter or sizes.sum()), excess, strict=True):
        if name in file.converters:
            impedance = complex(step_up.r, step_up.x) if step_up else 0j
            members.append(Member(file.plant(name, impedance), {}, size, own))
        else:
            members.append(Member(file.sheets([name])[name], file.controls(name).parts, size, own))
    return members


def _are_alike(one: Member, other: Member) -> bool:
    return one.model == other.model and one.parts == other.parts and one.size == other.size


def _untested(file: SheetFile, unit: str) -> list[str]:
    if unit in file.records:
        return list(file.controls(unit).others)
    return [
        each.model for each in file.records_of(unit) if each.model not in MODELS or each.problem
    ]


def _events(whole: Stretch, options: CalibrationOptions) -> list[Stretch]:
    """A short recording is one event, since a plant that does not answer it is evidence too."""
    if not whole.angle_from:
        raise InputError(f"{whole.source} has neither v_ang nor frequency for a plant; add one")
    is_short = np.ptp(whole.time) <= options.longest_event
    return unbroken(whole.without_vf()) if is_short else find_events(whole.without_vf(), options)
