"""One unit's calibration, in three stages: its events, its readings, and its controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...models.calibration.controls.calibrated import CalibratedPart
from ...models.calibration.direct_fit import CHANNELS, fit_directly
from ...models.calibration.fit import Fit
from ...models.calibration.options import CalibrationOptions
from ...models.calibration.overlay import Overlay, overlay
from ...models.calibration.saturation import LearnedSaturation, learn_saturation
from ...models.calibration.unit_playback import Parts, Playback
from ...models.calibration.verdict import Finding, examine, verdict_of
from ...models.calibration.whole_unit import UnitVerdict
from ...models.machine.layout import Q_AXIS
from ...models.plant.unit import Part
from .evidence import Machine


@dataclass(frozen=True)
class Outcome:
    """One machine's fit, and its events played into the sheet as it was and as it is."""

    machine: Machine
    finding: Finding
    before: list[Overlay]
    after: list[Overlay]
    notes: Sequence[str] = ()  # of what is left out
    saturation: Sequence[LearnedSaturation] = ()  # on each axis, once the readings have been fitted
    verdict: UnitVerdict | None = None  # on the records as given, once the controls have been too
    parts: Mapping[Part, CalibratedPart] = field(default_factory=dict)
    playbacks: tuple[Sequence[Playback], Sequence[Playback]] = ((), ())  # before and after

    @property
    def controls(self) -> Parts:
        return {part: each.controls for part, each in self.parts.items()}

    @property
    def fit(self) -> Fit:
        return self.finding.fit

    @property
    def warning(self) -> str | None:
        if self.finding.events:
            return self.finding.warning
        return None if self.fit.determined else "no recording holds an event, so its sheet is kept"

    @property
    def reads_angle(self) -> bool:
        return bool(self.saturation and self.saturation[Q_AXIS].curve)


def of_events(
    machine: Machine,
    options: CalibrationOptions,
    sheet_error: float,
    instrument_error: float,
    seed: int,
) -> Outcome:
    sheet, valve, events = machine.sheet, machine.valve, machine.all_events
    before = [overlay(sheet, valve, event, options) for event in events]
    finding = examine(sheet, events, valve, options, sheet_error, instrument_error, seed)
    fit = finding.fit
    kept = fit.sheet == sheet
    after = before if kept else [overlay(fit.sheet, valve, event, options) for event in events]
    return Outcome(machine, finding, before, after)


def add_readings(outcome: Outcome, options: CalibrationOptions) -> Outcome:
    if outcome.finding.reversed_sign:
        return outcome
    machine, after = outcome.machine, outcome.after
    direct = fit_directly(outcome.fit, machine.all_readings, options)
    fit, notes = direct.fit, direct.notes
    if direct.changed:
        after = [overlay(fit.sheet, machine.valve, each.event, options) for each in after]
        if outcome.finding.events and not outcome.fit.determined:
            notes = [f"the events change nothing, since {outcome.fit.outcome}", *notes]
            fit = replace(fit, at_limit=False)
    saturation = [learn_saturation(direct, axis, options) for axis in sorted(CHANNELS)]
    finding = replace(outcome.finding, fit=fit)
    return replace(outcome, finding=finding, after=after, notes=notes, saturation=saturation)


def add_controls(outcome: Outcome, options: CalibrationOptions) -> Outcome:
    machine, finding = outcome.machine, outcome.finding
    own = verdict_of(finding, outcome.before, options)
    verdict = UnitVerdict.of(machine.controls, own, options)
    outcome = replace(outcome, verdict=verdict, parts=verdict.calibrated(finding.fit.sheet))
    before = after = verdict.playbacks(machine.sheet, machine.controls.parts, outcome.before)
    if (finding.fit.sheet, outcome.controls) != (machine.sheet, machine.controls.parts):
        after = verdict.playbacks(finding.fit.sheet, outcome.controls, outcome.after)
    notes = [
        f"its {part} keeps its record, since {each.outcome}, yet {verdict.parts[part].reason}"
        for part, each in outcome.parts.items()
        if verdict.parts[part].kind == "misfit" and each.controls == machine.controls.parts[part]
    ]
    return replace(outcome, playbacks=(before, after), notes=[*outcome.notes, *notes])
