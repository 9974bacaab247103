"""What events say of one part's record: its verdict, and the parameters to use from now on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....filters.gaussian import Array
from ...plant.controls.diagram import Unusable
from ...plant.controls.table import Control
from ...plant.unit import NO_RECORD, OUTPUT_OF, Controls, Part
from ..events import Stretch
from ..fit import SUSPECTED_ERROR
from ..inferred import Inferred
from ..options import CalibrationOptions
from ..playback import is_well_posed
from ..residuals import in_rows
from ..verdict import Kind, Verdict, seeming
from .event_rows import EventRows, at_rest
from .fit import PartFit, fit_part
from .limiters import at_the_edge, is_clipped
from .unknowns import GAIN, MACHINE, Unknowns

SURE, _LIKELY, _SAMPLES = 0.97, 0.3, 400  # two chances, and the draws that find them
_VISIBLE = 0.02  # of the output's swing: a gain that does less is no misfit, however wrong
_CONFIRMED = 0.13  # the resolution at which a gain half as large again would have shown
_MOST_MOVES = 2
_SET_POINTS = {"exciter": "v_ref", "governor": "p_ref"}


@dataclass(frozen=True)
class PartVerdict:
    """`fit` is to the events that could be tested, and `left_out` says why others could not."""

    kind: Kind
    reason: str
    fit: PartFit | None = None
    left_out: Sequence[str] = ()
    each: Mapping[int, EventRows] = field(default_factory=dict)  # by the events' places

    @property
    def words(self) -> str:
        return "; ".join(dict.fromkeys(filter(None, [self.reason, *self.left_out])))


def judge_part(
    part: Part, controls: Controls, machine: Verdict, options: CalibrationOptions
) -> PartVerdict:
    """On the events of the machine's own verdict, seen through the sheet that those give."""
    try:
        return _on_its_events(part, controls, machine, options)
    except Unusable as reason:
        return PartVerdict("not_tested", str(reason))


def _on_its_events(
    part: Part, controls: Controls, machine: Verdict, options: CalibrationOptions
) -> PartVerdict:
    if part not in controls.parts:
        return PartVerdict("not_tested", controls.unusable.get(part, NO_RECORD))
    if not (finding := machine.finding):
        return PartVerdict("too_quiet", "")
    fit = finding.fit
    if finding.reversed_sign or finding.other_mistake or fit.at_limit:
        return PartVerdict("not_tested", "the machine or its recording must be put right first")
    if part == "exciter" and fit.sheet.order == 2:
        return PartVerdict("not_tested", "a classical machine has no field")
    least = SUSPECTED_ERROR * (machine.kind == "misfit")
    doubts = {n: max(fit.deviation(n), least * (n not in fit.determined)) for n in fit.names}
    unknowns = Unknowns(part, controls.parts[part], fit.sheet, doubts)
    alone = [_on_one_event(unknowns, event, options) for event in finding.events]
    each = {k: one.fit.events[0] for k, one in enumerate(alone) if one.fit}
    tested = [k for k in each if alone[k].kind != "not_tested"]
    reasons = [
        f"in {event.source} from {event.time[0]:.1f} s, " * (len(alone) > 1) + one.reason
        for k, (event, one) in enumerate(zip(finding.events, alone, strict=True))
        if k not in tested
    ]
    if not tested:
        is_quiet = all(one.kind == "too_quiet" for one in alone)
        return PartVerdict("too_quiet" if is_quiet else "not_tested", "", None, reasons, each)
    verdict = alone[tested[0]]
    if len(tested) > 1:
        verdict = _judged(fit_part(unknowns, [finding.events[k] for k in tested], options), options)
    return replace(verdict, left_out=reasons, each=each)


def _on_one_event(unknowns: Unknowns, event: Stretch, options: CalibrationOptions) -> PartVerdict:
    part, sheet, set_point = unknowns.part, unknowns.sheet, _SET_POINTS[unknowns.part]
    if not event.starts_at_rest:
        return PartVerdict("too_quiet", "the unit does not start at rest")
    if not is_well_posed(sheet, event):
        return PartVerdict("too_quiet", "the load angle is too near 90°")
    try:
        if not (chain := at_rest(part, unknowns.controls, Inferred.of(sheet, event))).stays_at_rest:
            level = f"{OUTPUT_OF[part]} = {chain.output:.2f}"
            raise Unusable(f"its limits do not let it rest at {level}; check them and their base")
        fit = fit_part(unknowns, [event], options)
    except Unusable as reason:
        return PartVerdict("not_tested", str(reason))
    verdict, (rows,) = _judged(fit, options), fit.events
    if verdict.kind != "misfit" and fit.posterior.chance_wrong.max() < _LIKELY and not rows.moves:
        return verdict
    recorded = rows.output(unknowns.controls, rows.seen_cleaned, 0 * rows.z)
    limiter = at_the_edge(rows, in_rows(rows.seen_cleaned.output(part) - recorded, event))
    if not limiter and len(rows.moves) > _MOST_MOVES:
        limiter = f"a limiter, or a {set_point}"
    if not limiter and any(move.span for move in rows.moves):  # Its shape could be any dynamics.
        return PartVerdict("not_tested", f"its set-point seems to ramp; record {set_point}", fit)
    if limiter := limiter or "a limiter" * is_clipped(fit):
        return PartVerdict("not_tested", f"{limiter} that has no record may be acting", fit)
    return verdict


def _judged(fit: PartFit, options: CalibrationOptions) -> PartVerdict:
    """A misfit is a response, or a gain, that is surely off by more than its tolerance."""
    unknowns, posterior = fit.unknowns, fit.posterior
    if fit.bends_the_machine:
        return PartVerdict("not_tested", "no machine near the sheet explains the event", fit)
    draws, gains = posterior.samples(_SAMPLES), unknowns.kinds == GAIN
    shares, part = _shares(fit, draws), unknowns.part
    has_wrong_gain = (np.abs(draws[:, gains]) > np.log1p(options.gain_tolerance)).any(axis=1)
    chance = np.mean((shares > options.misfit_share) | (has_wrong_gain & (shares > _VISIBLE)))
    starts = [f"{e.event.time[0] + move.start:.1f} s" for e in fit.events for move in e.moves]
    note = f"; its set-point seems to move at {', '.join(starts[:4])}" * bool(starts)
    note += _on_the_machine(fit, options)
    suspects = [
        k for k in np.argsort(-posterior.chance_wrong) if posterior.chance_wrong[k] > _LIKELY
    ]
    if chance > SURE:
        size = (
            f"{OUTPUT_OF[part]} is off by {100 * min(np.median(shares), 9.99):.0f} % of its swing"
        )
        own = [k for k in suspects if unknowns.are_tested[k]]
        sure = [k for k in own if posterior.chance_wrong[k] > SURE]
        named = ", ".join(seeming(unknowns.label(k), posterior.mean[k]) for k in sure)
        named = named or " or ".join(map(unknowns.label, own)) + " may be wrong" * bool(own)
        return PartVerdict("misfit", ", and ".join(filter(None, (size, named))) + note, fit)
    confirmed = [k for k in np.flatnonzero(gains).tolist() if is_confirmed(fit, k, _CONFIRMED)]
    if hinted := [k for k in suspects if unknowns.are_tested[k] or unknowns.kinds[k] == MACHINE]:
        names = " or ".join(map(unknowns.label, hinted))
        return PartVerdict("too_quiet", f"{names} may be off, which is not proven{note}", fit)
    if not confirmed:
        return PartVerdict("too_quiet", f"a wrong gain would not show{note}", fit)
    return PartVerdict("fits", f"confirms {', '.join(map(unknowns.label, confirmed))}{note}", fit)


def _on_the_machine(fit: PartFit, options: CalibrationOptions) -> str:
    """What the machine's own test could not see, and the whole unit's playback will show."""
    mean, unknowns = fit.posterior.mean, fit.unknowns
    margin = np.log1p(options.parameter_tolerance) + 2 * fit.posterior.error_of(mean)
    off = np.flatnonzero((unknowns.kinds == MACHINE) & (np.abs(mean) > margin)).tolist()
    named = ", ".join(seeming(unknowns.label(k), mean[k]) for k in off)
    return f"; seen through it, the machine's {named}" * bool(named)


def is_confirmed(fit: PartFit, k: int, resolution: float) -> bool:
    """Whether the events give a parameter so finely, and find it as its record has it."""
    is_fine = np.hypot(fit.resolution[k], fit.borrowed) < resolution
    return bool(is_fine and fit.posterior.chance_wrong[k] < _LIKELY)


def _shares(fit: PartFit, draws: Array) -> Array:
    """For each draw of the unknowns, how far its output is from the record's, beside its swing."""
    tested, gaps, swings = fit.unknowns.are_tested, [], []
    as_recorded: Sequence[Control] = fit.unknowns.controls_at(fit.x * ~tested)
    for each in fit.events:
        fitted, *slopes = each.rows.outputs.T
        seen = each.seen_cleaned
        recorded = each.output(as_recorded, seen, each.rows.z) - seen.resting_output(each.part)
        change = ((draws - fit.x) * tested) @ slopes
        gaps.append((fitted + change - in_rows(recorded, each.event))[:, each.trusted_rows])
        swings.append((fitted + change)[:, each.trusted_rows])
    gap, swing = (np.linalg.norm(np.hstack(each), axis=1) for each in (gaps, swings))
    return gap / np.maximum(swing, 1e-12)
