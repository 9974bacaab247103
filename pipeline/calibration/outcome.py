"""One unit's calibration: all that is read from its posterior."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from ...models.calibration.decisions.band import Band
from ...models.calibration.decisions.finding import Finding
from ...models.calibration.decisions.record import CALIBRATED, Estimate, Record, record_of
from ...models.calibration.decisions.verdicts import UNIT, mistake_in_words, notes_on_the_channels
from ...models.calibration.evidence.playback import Playback, Played
from ...models.calibration.evidence.unknowns import MACHINE
from ...models.inverter.records import DESCRIBED, Plant
from ...models.machine.tracking.systematic import prior_deviations
from ...models.plant.controls.parameters import Parameter
from .evidence import Machine
from .plants import MeteredPlant
from .validation import Checked, advised, examined


@dataclass(frozen=True)
class Outcome:
    """`checked` is of the records as given, and `after` has the playbacks of any that differ."""

    machine: Machine
    checked: Checked
    record: Record
    band: Band
    after: Sequence[Playback]
    warnings: Sequence[str]


@dataclass(frozen=True)
class PlantOutcome:
    """Likewise. Only a lone inverter plant has a record that is `written`."""

    metered: MeteredPlant
    checked: Checked
    outcomes: Mapping[str, str]
    written: Plant | None = None
    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    after: Sequence[Played] = ()

    @classmethod
    def of(cls, metered: MeteredPlant) -> Self:
        verdicts, playbacks, finding = metered.examined()
        checked = Checked(verdicts, playbacks, metered.untested)
        if not finding:
            return cls(metered, checked, {UNIT: "its records are kept"})
        written, estimates, outcomes = finding.record()
        after = finding.playbacks(written) if CALIBRATED in outcomes.values() else []
        return cls(metered, checked, outcomes, written, estimates, after)

    def parameters(self) -> Iterator[tuple[str, float, float, Estimate, Parameter]]:
        """Its values and its flags, as given and as written."""
        if self.written and isinstance(given := self.metered.members[0].model, Plant):
            for name, found in (
                dict.fromkeys(given.flags, Estimate(0, False)) | {**self.estimates}
            ).items():
                yield name, given.values[name], self.written.values[name], found, DESCRIBED[name]


def outcome_of(machine: Machine, advises: bool) -> Outcome:
    unit, (checked, finding) = machine.unit, examined(machine)
    if not finding:
        reason, prior = (
            checked.verdicts[MACHINE].reason,
            prior_deviations(unit.sheet, unit.sheet_error),
        )
        estimates = {name: Estimate(deviation, False) for name, deviation in prior.items()}
        record = Record(
            unit.sheet, unit.parts, estimates, dict.fromkeys([MACHINE, *unit.parts], reason)
        )
        return Outcome(
            machine, checked, record, Band.before(unit), [], [f"its sheet is kept: {reason}"]
        )
    checked = advised(checked, machine, finding) if advises else checked
    record, after = record_of(finding, checked.verdicts), []
    if CALIBRATED in record.outcomes.values():
        after = [finding.played(k, record.sheet, record.parts) for k in finding.moving]
    warnings = [*_doubts(finding, checked, record), *notes_on_the_channels(finding)]
    return Outcome(machine, checked, record, Band.of(finding), after, warnings)


def _doubts(finding: Finding, checked: Checked, record: Record) -> list[str]:
    """What the user of the written record must know."""
    mistake = mistake_in_words(finding)
    if finding.chance_of_a_mistake > 0.5:
        return [f"its records are kept, since {mistake}"]
    doubts = [mistake] if mistake else []
    doubts += [
        f"its {part} keeps its record, since {outcome}, yet {checked.verdicts[part].reason}"
        for part, outcome in record.outcomes.items()
        if checked.verdicts[part].kind == "misfit" and outcome != CALIBRATED
    ]
    if "xq" in record.estimates and not record.estimates["xq"].is_determined:
        doubts.append("xq is not determined, so the angle stays uncertain; add larger events")
    xd, xq = (record.sheet.values.get(name, 0.0) for name in ("xd", "xq"))
    if xq > xd:
        doubts.append(f"xq = {xq:g} exceeds xd = {xd:g}, as in no real machine; record vf for xd")
    return doubts
