"""The one rule, and its reasons in words.

A part misfits if it is probably beyond tolerance, fits if it is probably within, and is otherwise
too quiet. "Probably" is `options.confidence`, here and wherever else something is proven.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from ...plant.unit import NO_RECORD, OUTPUT_OF, PARTS, Controls, Part
from ..evidence.playback import Playback, Played
from ..evidence.priors import WRONG_ZERO
from ..evidence.unit import AS_RECORDED
from ..evidence.unknowns import MACHINE
from ..options import CalibrationOptions
from .finding import RESPONSE, Belief, Finding

Kind = Literal["fits", "misfit", "too_quiet", "not_tested"]

PLAYBACK, UNIT = "playback", "unit"
UNEXPLAINED = "no model near the records explains the recordings"

_MOST_NAMED = 4  # parameters or moments in a reason
_WORTH_A_MENTION = 0.2  # the chance of an explanation that is not proven
_CLEAR_OF_NOISE = 3.0  # times the noise
SIGNS = {
    (1, -1): "the sign of q is reversed",
    (-1, 1): "the sign of p is reversed",
    (-1, -1): "the signs of p and q are reversed",
}


class Verdict(NamedTuple):
    kind: Kind
    reason: str


def verdicts_of(finding: Finding, controls: Controls) -> dict[str, Verdict]:
    """Of the machine, of each control and of the playback."""
    verdicts = {MACHINE: _of_the_machine(finding)}
    for part in PARTS:
        if part in finding.quantities:
            kind, reason = of_a_part(finding, part)
            verdicts[part] = Verdict(kind, "; ".join([reason, *_remarks(finding, part)]))
        else:
            obstacles = finding.fit.model.obstacles.get(part) or [_no_record(controls, part)]
            verdicts[part] = Verdict("not_tested", obstacles[0])
    return verdicts | {PLAYBACK: _of_the_playback(finding)}


def without_events(reason: str, controls: Controls) -> dict[str, Verdict]:
    quiet = Verdict("too_quiet", reason)
    return {MACHINE: quiet} | {
        part: quiet if part in controls.parts else Verdict("not_tested", _no_record(controls, part))
        for part in PARTS
    }


def of_the_unit(verdicts: Mapping[str, Verdict]) -> Kind:
    kinds = {each.kind for each in verdicts.values()} - {"not_tested"}
    return "misfit" if "misfit" in kinds else "fits" if kinds == {"fits"} else "too_quiet"


def notes_on_the_channels(finding: Finding) -> list[str]:
    events, notes = [finding.fit.model.recorded[k] for k in finding.moving], []
    if faults := [event for event in events if event.vf_fault]:
        reasons = ", or ".join(dict.fromkeys(event.vf_fault for event in faults))
        share = f" of {len(faults)} of {len(events)} events" if len(events) > 1 else ""
        notes.append(f"vf is left out{share}, since {reasons}")
    if finding.posterior.chance_of([WRONG_ZERO]) > 0.5:
        zero = np.degrees(finding.value(WRONG_ZERO))
        notes.append(f"rotor_angle's zero seems {zero:.1f}° off, so only its changes are used")
    return notes


def mistake_in_words(finding: Finding) -> str:
    """That which is proven, or else those that may be; or nothing."""
    fit, confidence = finding.fit, finding.options.confidence
    chances = {_mistake(finding, m.name): finding.chance_beyond([m]) for m in finding.mistakes}
    if fit.model.signs != AS_RECORDED:
        sign = SIGNS[fit.model.signs]
        if fit.chance > confidence and fit.is_settled:
            return f"{sign}; powers count out of the machine, and a map's scale: -1 turns a sign"
        return "a sign of p or q may be reversed"
    if proven := [words for words, chance in chances.items() if chance > confidence]:
        return ", and ".join(proven) if fit.is_settled else ""
    names = [m.name for m in finding.mistakes if finding.chance_beyond([m]) > _WORTH_A_MENTION]
    return f"the recordings may have a mistake in their {' or '.join(names)}" if names else ""


def _no_record(controls: Controls, part: Part) -> str:
    return controls.unusable.get(part, NO_RECORD)


def _of_the_machine(finding: Finding) -> Verdict:
    """A mistake in the recordings is a way in which the machine misfits them."""
    mistake, confidence = mistake_in_words(finding), finding.options.confidence
    if finding.chance_of_a_mistake > confidence and finding.fit.is_settled:
        kind, reasons = "misfit", [mistake]
    elif finding.fit.model.signs != AS_RECORDED:
        kind, reasons = "too_quiet", [mistake]
    else:
        kind, reason = of_a_part(finding, MACHINE)
        reasons = [f"{reason}, or {mistake}" if mistake and kind != "fits" else reason]
    return Verdict(kind, "; ".join([*reasons, *notes_on_the_channels(finding)]))  # type: ignore[arg-type]


def of_a_part(finding: Belief, part: str) -> Verdict:
    """Each chance is also conditional on the signs, so it is multiplied by theirs."""
    fit, confidence, quantities = finding.fit, finding.options.confidence, finding.quantities[part]
    mistakes = finding.mistakes if part == MACHINE else []
    if not fit.is_settled:
        return Verdict("too_quiet", UNEXPLAINED)
    chances = {each.name: finding.chance_beyond([each]) for each in quantities}
    if fit.chance * finding.chance_beyond([*quantities, *mistakes]) > confidence:
        return Verdict("misfit", _what_is_off(finding, part, chances))
    confirmed = [q.name for q in quantities if finding.all_free.beyond(q.measure) < 1 - confidence]
    keys = [*(each for each in quantities if each.is_key), *mistakes]
    suspects = [name for name, chance in chances.items() if chance > 0.5]
    kind: Kind = "too_quiet"
    if fit.chance * finding.chance_within(keys) > confidence and not suspects:
        kind, doubt = "fits", "it is within tolerance in these events"
        if unseen := [
            q.name for q in quantities if q.is_key and q.name not in (*confirmed, RESPONSE)
        ]:
            doubt += f", though other errors could hide one in {' or '.join(unseen)}"
    elif suspects:
        doubt = f"{' and '.join(suspects[:_MOST_NAMED])} may be off, which is not proven"
    else:
        doubt = f"a wrong {'inertia' if part == MACHINE else 'gain'} might not show"
        confirmed = [name for name in confirmed if name != RESPONSE]  # There was hardly any.
    return Verdict(kind, f"{doubt}; confirms {', '.join(confirmed)}" if confirmed else doubt)


def _what_is_off(finding: Belief, part: str, chances: Mapping[str, float]) -> str:
    unknowns, posterior = finding.unknowns, finding.posterior
    proven = [name for name, chance in chances.items() if chance > finding.options.confidence]
    if named := [_seeming(finding, name) for name in proven if name != RESPONSE]:
        more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        return ", ".join(named[:_MOST_NAMED]) + more
    places = unknowns.of(part, kinds=["parameter", "gain"])
    errors = np.abs(posterior.mean * unknowns.sizes)[places]
    likeliest = [
        unknowns.each[places[k]].name
        for k in np.argsort(-errors)[:3]
        if errors[k] > errors.max() / 3
    ]
    if posterior.chance_of([f"{part}'s structure"]) > 0.5:
        return f"{OUTPUT_OF[part]} moves as no values of its record can"  # type: ignore[index]
    if len(likeliest) == 1:
        return f"most likely {likeliest[0]} is off"
    return f"{' or '.join(likeliest)} is off, and the events cannot tell which"


def _seeming(finding: Belief, name: str) -> str:
    change = np.expm1(finding.value(name))
    words = f"{name} seems {100 * abs(change):.0f} % {'larger' if change > 0 else 'smaller'}"
    unknown = finding.unknowns.each[finding.unknowns.places[name]]
    if not (about := unknown.about):
        return words
    unusual = "" if unknown.is_usual else f", usually {about.low:g} to {about.high:g} {about.unit}"
    return f"{words} (the {about.description}{unusual})"


def _mistake(finding: Finding, name: str) -> str:
    value = finding.value(name)
    frequency = finding.fit.model.recorded[0].frequency * np.exp(value)
    return {
        "base": f"a wrong base: p and q fit at {np.exp(value):.2f} times their size;"
        " check base_mva",
        "transformer": f"a transformer of about {value:.2f} pu is left out;"
        " give it in the channel map",
        "skew": f"a time skew: p and q are about {1000 * abs(value):.0f} ms"
        f" {'late' if value > 0 else 'early'} beside the voltage; align the channels",
        "frequency": f"the grid's frequency= is {frequency:.0f}",
    }[name]


def _remarks(finding: Finding, part: Part) -> list[str]:
    found = [each.unrecorded[part] for each in finding.fit.model.events]
    moments = {moment for own in found for moment in own.moments}
    starts = [f"{moment:.1f} s" for moment in sorted(moments)]
    remarks = (
        [f"its set-point seems to move at {', '.join(starts[:_MOST_NAMED])}"] if starts else []
    )
    if any(own.is_manual for own in found):
        remarks.append("it seems to be under manual control in a test")
    if any(own.limiter and not own.is_manual for own in found):
        remarks.append("a limiter that has no record may be acting")
    if obstacles := [reason for reason in finding.fit.model.obstacles[part] if reason]:
        remarks.append(f"in {len(obstacles)} of {len(found)} events {obstacles[0]}")
    return remarks


def _of_the_playback(finding: Finding) -> Verdict:
    """That of its worst event."""
    events = [
        of_a_playback(each, finding.options, _excuse(finding, k))
        for k, each in zip(finding.moving, finding.playbacks, strict=True)
    ]
    return max(events, default=(False, 0.0, Verdict("too_quiet", "has no event")))[-1]


def of_a_playback(
    playback: Playback | Played, options: CalibrationOptions, excuse: str
) -> tuple[bool, float, Verdict]:
    """Whether it misfits, its error's share of its swing, and its verdict."""
    event = playback.event
    error, swing = playback.size_of(playback.error), playback.size_of(playback.swing)
    floor = np.hypot(_CLEAR_OF_NOISE * playback.noise, options.least_swing)
    share = max(error - floor, 0.0) / swing
    words = (
        f"errs by {error:.2g} pu in {event.source} from {event.time[0]:.1f} s,"
        f" or {100 * min(share, 9.99):.0f} % of the swing beyond its noise"
    )
    if share <= options.misfit_share:
        return False, share, Verdict("fits", words)
    if excuse:
        return False, share, Verdict("too_quiet", f"{words}, where {excuse}")
    return True, share, Verdict("misfit", words)


def _excuse(finding: Finding, k: int) -> str:
    """Why even right records might not play this event back."""
    event = finding.fit.model.recorded[k]
    if limited := finding.limited_parts(k):
        return f"the {limited[0]} meets a limit, which simulators model differently"
    if event.angle_from != "v_ang" and (event.angle_from != "frequency" or event.switching.any()):
        return "the voltage's angle is not recorded"
    if finding.fit.model.unit.lacks_stabiliser:
        return "its stabiliser is not modelled"
    if (event.bridged & event.switching).any():
        return "the phasors are lost during the disturbance"
    return "" if event.starts_at_rest else "the unit does not start at rest"
