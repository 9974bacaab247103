"""Each unit's verdicts: over all its recordings together, and in each of them alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from ...models.calibration.decisions.finding import Finding
from ...models.calibration.decisions.verdicts import (
    PLAYBACK,
    UNIT,
    Verdict,
    of_the_unit,
    verdicts_of,
    without_events,
)
from ...models.calibration.evidence.inferred import Inferred
from ...models.calibration.evidence.playback import Playback, Played
from ...models.calibration.evidence.unknowns import MACHINE
from ...models.parallel import parallel_map
from ...models.plant.unit import NO_RECORD, PARTS
from .advice import advice_on, in_words
from .evidence import Evidence, Machine
from .plants import MeteredPlant

_NEAR_90 = "the load angle is near 90°, where the phasors say little; check the sign of q"
_FORCED = "its own control moves it, which does not test the machine"
_FIRST = ("misfit", "too_quiet", "fits", "not_tested")  # the order of a unit's reasons


@dataclass(frozen=True)
class Checked:
    """One unit over some recordings. `verdicts` are of its parts, and of any playback."""

    verdicts: Mapping[str, Verdict]
    playbacks: Sequence[Playback | Played]
    untested: Sequence[str]  # the models of its records that belong to no part
    advice: Mapping[str, str] = field(default_factory=dict)  # what each further test would settle

    @property
    def parts(self) -> dict[str, Verdict]:
        return {part: each for part, each in self.verdicts.items() if part != PLAYBACK}

    @property
    def by_part(self) -> dict[str, Verdict]:
        """As in `verdicts.csv`, where the unit's reason is only what no part's says."""
        kind, parts = of_the_unit(self.verdicts), self.parts
        deciding = " and the ".join(part for part, each in parts.items() if each.kind == kind)
        words = {"misfit": f"a misfit in the {deciding}", "fits": "every tested part fits"}
        reasons = (
            [words.get(kind, f"the recordings do not settle the {deciding}")] if deciding else []
        )
        if PLAYBACK in self.verdicts:
            reasons.append(f"the playback {self.verdicts[PLAYBACK].reason}")
        return parts | {UNIT: Verdict(kind, "; ".join([*reasons, *self._untested]))}

    @property
    def reason(self) -> str:
        """Of the whole unit, with any misfit first."""
        ranked = sorted(self.verdicts.items(), key=lambda item: _FIRST.index(item[1].kind))
        own, reasons = self.verdicts[MACHINE].reason if MACHINE in self.verdicts else "", []
        for part, (_, reason) in ranked:
            if part == PLAYBACK:
                reasons.append(f"the playback {reason}")
            elif part == MACHINE:
                reasons.append(f"the machine: {reason}" if reasons else reason)
            elif reason not in (NO_RECORD, own):
                reasons.append(f"the {part}: {reason}")
        return "; ".join([*reasons, *self._untested])

    @property
    def _untested(self) -> list[str]:
        return [f"not tested: {', '.join(self.untested)}"] if self.untested else []


def examined(machine: Machine) -> tuple[Checked, Finding | None]:
    """Over all of its recordings. With no event that can be used, there is no finding."""
    given, finding = machine.all_events, None
    if events := [each for each in given if Inferred.of(machine.unit.sheet, each).is_well_posed]:
        finding = Finding(machine.unit.fit(events))
        verdicts = verdicts_of(finding, machine.controls)
    else:
        verdicts = without_events(_NEAR_90 if given else _why_none(machine), machine.controls)
    for oscillation, part, control in (each for own in machine.forced.values() for each in own):
        advice = oscillation.advice(f"is forced by the {control}")
        for each in [part] if part else PARTS:
            verdicts[each] = Verdict("misfit" if part else "too_quiet", advice)
    return Checked(verdicts, finding.playbacks if finding else [], machine.controls.others), finding


def _why_none(machine: Machine) -> str:
    if len(machine.stopped) == len(machine.events):
        return "it has no voltage, as if it were stopped"
    return _FORCED if any(machine.forced.values()) else "no event"


def _checked(machine: Machine | MeteredPlant, advises: bool = False) -> Checked:
    if isinstance(machine, MeteredPlant):
        return Checked(*machine.examined()[:2], machine.untested)
    checked, finding = examined(machine)
    return advised(checked, machine, finding) if advises else checked


def advised(checked: Checked, machine: Machine, finding: Finding | None) -> Checked:
    return replace(checked, advice=in_words(advice_on(machine, finding))) if finding else checked


def pooled_checks(evidence: Evidence, advises: bool = False) -> dict[str, Checked]:
    jobs = {machine.site: partial(_checked, machine, advises) for machine in evidence.sites}
    return dict(zip(jobs, parallel_map(list(jobs.values()), "validating"), strict=True))


def verdicts_table(checks: Mapping[str, Checked]) -> pd.DataFrame:
    """That of `verdicts.csv`."""
    rows = [
        (site, part, *own) for site, each in checks.items() for part, own in each.by_part.items()
    ]
    return pd.DataFrame(rows, columns=["site", "part", "verdict", "reason"])


def validation_of(evidence: Evidence, pooled: Mapping[str, Checked] = {}) -> pd.DataFrame:
    """The table of `validation.csv`. A unit's `pooled` check serves if it has one recording."""
    rows, jobs = [], []
    for machine in evidence.sites:
        if len(machine.events) == 1 and machine.site in pooled:
            rows.append(_row(machine, pooled[machine.site]))
        else:
            jobs += [partial(_row, machine.only(name)) for name in machine.events]
    rows += parallel_map(jobs, "validating each recording")
    places = {machine.site: k for k, machine in enumerate(evidence.sites)}
    table = pd.DataFrame(sorted(rows, key=lambda r: (r["recording"], places[str(r["site"])])))
    return table.fillna(dict.fromkeys(table.filter(like="_verdict"), "not_tested"))


def _row(machine: Machine | MeteredPlant, checked: Checked | None = None) -> Mapping[str, object]:
    checked, (name,) = checked or _checked(machine), machine.events
    return (
        {"recording": name, "site": machine.site}
        | {"verdict": of_the_unit(checked.verdicts), "reason": checked.reason}
        | playback_errors(checked.playbacks)
        | {f"{part}_verdict": "not_tested" for part in (MACHINE, *PARTS)}
        | {f"{part}_verdict": each.kind for part, each in checked.parts.items()}
    )


def playback_errors(playbacks: Sequence[Playback | Played]) -> dict[str, float]:
    """Over the trusted frames of all the events; NaN with none."""
    none = [np.array([complex(np.nan, np.nan)])]
    error = np.concatenate([each.error for each in playbacks] or none)
    parts = {"p_rmse_pu": error.real, "q_rmse_pu": error.imag}
    return {name: float(np.sqrt(np.mean(part**2))) for name, part in parts.items()}
