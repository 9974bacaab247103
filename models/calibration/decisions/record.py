"""The record that is written: the most probable values of what is wrong, if they play better."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....filters.gaussian import Array, rms
from ...plant.controls.table import Control
from ...plant.sheet import Sheet
from ..evidence.priors import SATURATES, SOMEWHAT_OFF
from ..evidence.unknowns import MACHINE, MACHINE_SIZE, RECORDED, Parts, Unknowns
from ..inference.posterior import conditioned
from .finding import Belief, Finding
from .verdicts import UNEXPLAINED, Verdict

CALIBRATED, UNCONFIRMED = "calibrated", "the fit did not improve what it left out"

_DIGITS = 5
_MOST_FOLDS = 8
_EXACTLY = 1e-4  # of an unknown's size, to which it is held at its record's value
_LEAST_DEVIATION = 0.01  # relative: what sampling and the fit's own approximations leave


class Estimate(NamedTuple):
    deviation: float  # relative: the RMS distance of the written value from the true one
    is_determined: bool


@dataclass(frozen=True)
class Record:
    """`estimates` are by the names of `parameters.csv`, and `outcomes` by part."""

    sheet: Sheet
    parts: Parts
    estimates: Mapping[str, Estimate]
    outcomes: Mapping[str, str]


def record_of(finding: Finding, verdicts: Mapping[str, Verdict]) -> Record:
    unknowns, outcome = finding.unknowns, CALIBRATED
    changing = _changing(finding, verdicts)
    x = written(finding, changing, finding.posterior.likelihood)
    if changing and not _plays_back_better(finding, changing):
        x, outcome = 0 * x, UNCONFIRMED
    x = x * np.isin(np.arange(len(x)), changing)
    outcomes = {
        part: outcome
        if set(unknowns.of(part)) & set(changing)
        else _why_kept(finding, verdicts[part])
        for part in (MACHINE, *finding.fit.model.unit.parts)
    }
    return Record(*_rounded(finding, x), estimates_of(finding, x), outcomes)


def _why_kept(finding: Finding, verdict: Verdict) -> str:
    if verdict.kind == "not_tested":
        return "not tested"
    if not finding.fit.is_settled:
        return UNEXPLAINED
    if finding.chance_of_a_mistake > 0.5:
        is_reversed = min(finding.fit.model.signs) < 0
        return "a sign is reversed" if is_reversed else "the recordings have a mistake"
    words = {"misfit": "no values of its record fit", "fits": "no parameter needs a change"}
    return words.get(verdict.kind, "the events prove no change")


def _changing(finding: Finding, verdicts: Mapping[str, Verdict]) -> list[int]:
    """The places of the parameters that the most probable hypotheses take to be wrong.

    They are of each part that misfits. Beside one, a part that is too quiet changes too if some of
    its parameters are surely off, since the events may not tell its errors from the other's.
    """
    unknowns, posterior, places = finding.unknowns, finding.posterior, []
    kinds = {part: verdicts[part].kind for part in finding.quantities}
    if "misfit" not in kinds.values() or finding.chance_of_a_mistake > 0.5:
        return []
    for part, kind in kinds.items():
        own = unknowns.of(part, kinds=["parameter", "gain"])
        is_off = (
            posterior.weights @ posterior.doubted[:, own].any(axis=1) > finding.options.confidence
        )
        if kind == "misfit" or (kind == "too_quiet" and is_off):
            places += [k for k in own if posterior.doubted[0, k]]
    x = written(finding, places, posterior.likelihood)
    # A change within a right record's own error is none, unless the physical order needs it.
    large = [k for k in places if abs(x[k]) > posterior.prior.deviations[k]]
    is_physical = not any(unknowns.sheet_at(x * np.isin(np.arange(len(x)), large)).faults())
    return large if is_physical else places


def written(finding: Belief, changing: Collection[int], likelihood: Array) -> Array:
    """The most probable x in which every other parameter is its record's."""
    unknowns, posterior = finding.unknowns, finding.posterior
    recorded = [k for k, each in enumerate(unknowns.each) if each.kind in ("parameter", "gain")]
    held = np.eye(1 + len(unknowns.each))[[1 + k for k in recorded if k not in changing]]
    given = np.r_[likelihood, held / _EXACTLY]
    return unknowns.feasible(conditioned(*posterior.prior.given(posterior.sets[0]), given)[0])


def _plays_back_better(finding: Finding, changing: Sequence[int]) -> bool:
    """Whether the events, each with values that were fitted without it, err less than the record.

    It is the geometric mean over the playbacks and the readings. A lone event is not left out.
    """
    fit, unknowns, logs = finding.fit, finding.unknowns, []
    in_a_record = np.isin(np.arange(len(fit.x)), changing)
    others = np.array([each.kind == "nuisance" for each in unknowns.each])
    for fold in folds_of(finding) or [list(range(len(fit.residuals)))]:
        likelihood = fit.likelihood(fold if len(fold) < len(fit.residuals) else ())
        new, old = (written(finding, each, likelihood) for each in (changing, ()))
        sheet, parts = _rounded(finding, new * in_a_record)
        if any(sheet.faults()):
            return False
        for k in fold:
            if k in finding.moving:
                before = finding.playbacks[finding.moving.index(k)]
                after = finding.played(k, sheet, parts)
                logs.append(np.log(after.size_of(after.error) / before.size_of(before.error)))
            for test in fit.model.recorded[k].readings.keys() & fit.residuals[k].keys():
                table = fit.residuals[k][test].table
                errors = [rms(table @ np.r_[1, x * (in_a_record | others)]) for x in (new, old)]
                logs.append(np.log(errors[0] / errors[1]))
    return bool(np.mean(logs) < 0)


def folds_of(finding: Belief) -> list[list[int]]:
    """The events that are left out together: each recording's, or with one recording each event."""
    sources = [event.source for event in finding.fit.model.recorded]
    numbers = np.unique(sources, return_inverse=True)[1]
    numbers = (numbers if numbers.any() else np.arange(len(sources))) % _MOST_FOLDS
    return [np.flatnonzero(numbers == k).tolist() for k in np.unique(numbers) if numbers.any()]


def rounded(new: Mapping[str, float], old: Mapping[str, float]) -> dict[str, float]:
    return {n: v if v == old[n] else float(f"{v:.{_DIGITS}g}") for n, v in new.items()}


def _rounded(finding: Finding, x: Array) -> tuple[Sheet, Parts]:
    unit, unknowns = finding.fit.model.unit, finding.unknowns
    values = rounded(unknowns.sheet_at(x).values, unit.sheet.values)
    assumed = tuple(name for name in unit.sheet.assumed if values[name] == unit.sheet.values[name])
    parts = dict(unit.parts)
    for part in unknowns.parts:
        pairs = zip(unknowns.controls_at(x, part), unit.parts[part], strict=True)
        parts[part] = [Control(old.model, rounded(new.values, old.values)) for new, old in pairs]
    return replace(unit.sheet, values=values, assumed=assumed), parts


def estimates_of(finding: Finding, x: Array) -> dict[str, Estimate]:
    """That a record is mostly right narrows no deviation, since an unseen error may be there.

    The posterior is of effective values. If the machine saturates beyond its equations, the true
    ones lie further off by what that does to them.
    """
    unknowns: Unknowns = finding.unknowns
    posteriors = (finding.posterior, finding.posterior.supposing([SOMEWHAT_OFF]))
    effective = np.max([each.spread_about(x).diagonal() for each in posteriors], axis=0)
    _, _, mean, root = finding.fit.model.priors.saturation()
    apart = finding.posterior.chance_of([SATURATES]) * (mean**2 + np.sum(root**2, axis=1))
    deviations = np.hypot(np.sqrt(effective + apart) * unknowns.sizes, _LEAST_DEVIATION)
    # A curve's typical size is larger than a reactance's, and a control's is held to the latter.
    sizes = np.where(
        [each.part == MACHINE for each in unknowns.each], 1, MACHINE_SIZE / unknowns.sizes
    )
    variances = np.maximum(effective, finding.all_free.components[1][0].diagonal())
    is_fine = variances < (finding.options.determined_share * sizes) ** 2
    is_fine &= finding.fit.is_settled and finding.chance_of_a_mistake < 0.5
    return {
        each.name: Estimate(float(deviations[k]), bool(is_fine[k]) and each.kind != "limit")
        for k, each in enumerate(unknowns.each)
        if each.kind in RECORDED
    }
