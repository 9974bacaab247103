"""What one machine's events say of its sheet: `validate`'s verdict, and `calibrate`'s warning.

Both are worded from the same `Finding`, so that neither promises what the other does not do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..machine.tracking.systematic import INSTRUMENT_ERROR, SHEET_ERROR, prior_deviations
from ..plant.sheet import Sheet
from .causes import Suspects
from .events import Stretch
from .fit import UNCONFIRMED, UNSETTLED, Fit, fit_sheet
from .governor import Valve
from .options import CalibrationOptions
from .overlay import Overlay, overlay
from .playback import is_well_posed

Kind = Literal["fits", "misfit", "too_quiet", "not_tested"]

_LEAST_DEVIATION = 0.002  # relative; what sampling and the fit's own approximations leave
_SIGNIFICANT = 3.0  # deviations
_TELLING = ("h", "xq", "xd", "xd1", "td1")  # Any other must be twice as far off to matter.
# With less, a poor overlay is the playback's fault, as near a load angle of 90°.
_MODEL_ERROR = 0.08
_LIKE_A_BASE = 0.3  # a change in log(h)
_HOPELESS = 3.0  # times the share that makes a misfit
_MOST_SUSPECTED = 3  # events, the largest, on which the usual mistakes are tried
_CHECK = "the model may not be this machine, or a channel, a base or a sign is wrong"
_NOT_THIS_MACHINE = "the model may not be this machine, or calibrate needs more events"
_NEAR_90 = "the load angle is near 90°, where the phasors say little; check the sign of q"
_HINT = "the event hints at wrong parameters, but cannot prove it; calibrate with more"


@dataclass(frozen=True)
class Verdict:
    kind: Kind
    reason: str
    overlays: Sequence[Overlay] = ()
    finding: "Finding | None" = None


@dataclass(frozen=True)
class Finding:
    """A sheet's fit to its events, and the mistake in their recording, if one is proven."""

    sheet: Sheet
    events: Sequence[Stretch]
    fit: Fit
    reversed_sign: str | None = None
    other_mistake: str | None = None

    @property
    def warning(self) -> str | None:
        """What the user of the fitted sheet must know."""
        notes = (self._doubt(), self._disorder(), self.left_out)
        return "; ".join(note for note in notes if note) or None

    @property
    def left_out(self) -> str:
        """Where a recorded vf is not used, and why."""
        faults = [event for event in self.events if event.vf_fault]
        if not faults:
            return ""
        reasons = ", or ".join(dict.fromkeys(event.vf_fault for event in faults))
        sources = ", ".join(dict.fromkeys(event.source for event in faults))
        where = f"{len(faults)} of {len(self.events)} events ({sources})"
        return f"vf is left out{f' of {where}' * (len(self.events) > 1)}, since {reasons}"

    @property
    def inertia_ratio(self) -> float:
        return self.fit.sheet.values["h"] / self.sheet.values["h"]

    @property
    def inertia_caveat(self) -> str:
        """What else would make the inertia seem as it does, if anything."""
        ratio, frequency = self.inertia_ratio, self.events[0].frequency
        if abs(np.log(ratio)) > _LIKE_A_BASE:
            return "base_mva is wrong"
        other = {50: 60, 60: 50}.get(round(frequency), np.nan)
        is_like = abs(ratio * other / frequency - 1) < 0.03
        return f"the grid's frequency= is {other}" if is_like else ""

    def _doubt(self) -> str:
        if self.reversed_sign:
            return f"its sheet is kept, since {self.reversed_sign}"
        if (cause := self.other_mistake) and self.fit.sheet == self.sheet:
            return f"its sheet is kept, and the recordings show {cause}"
        if cause:
            return f"the fit may have taken up a mistake in the recordings, such as {cause}"
        if caveat := self.inertia_caveat:
            ratio = self.inertia_ratio
            return f"h comes out {ratio:.2f} times the sheet's, as it also would if {caveat}"
        if self.fit.at_limit:
            return f"its sheet is kept, since {self.fit.outcome}; {_CHECK}"
        if self.fit.outcome in (UNCONFIRMED, UNSETTLED):
            return f"its sheet is kept but is in doubt, since {self.fit.outcome}; add more events"
        if self.sheet.order > 2 and "xq" not in self.fit.determined:
            return "xq is not determined, so the angle is as uncertain as before; add larger events"
        return ""

    def _disorder(self) -> str:
        xd, xq = (self.fit.sheet.values.get(name, 0.0) for name in ("xd", "xq"))
        if xq <= xd:
            return ""
        advice = "" if "xd" in self.fit.determined else "; record vf to determine xd"
        return f"xq = {xq:g} exceeds xd = {xd:g}, as in no real machine{advice}"


def examine(
    sheet: Sheet,
    events: Sequence[Stretch],
    valve: Valve,
    options: CalibrationOptions,
    sheet_error: float = SHEET_ERROR,
    instrument_error: float = INSTRUMENT_ERROR,
    seed: int = 0,
) -> Finding:
    """`fit_sheet`, with the usual mistakes tried too."""
    prior = prior_deviations(sheet, sheet_error)
    if not events:
        return Finding(sheet, events, Fit.unchanged(sheet, prior, "no event"))
    suspects = Suspects(sheet, valve, largest(events), options)
    # A fit would make a machine out of a reversed sign, and claim to be sure of it.
    if cause := suspects.reversed_sign():
        return Finding(sheet, events, Fit.unchanged(sheet, prior, "a sign is reversed"), cause)
    posed = largest([event for event in events if is_well_posed(sheet, event)])
    # A ratio error of either instrument transformer passes into the inertia and the reactances.
    least = float(np.hypot(_LEAST_DEVIATION, np.sqrt(2) * instrument_error))
    fit = fit_sheet(sheet, events, prior, least, valve, options, np.random.default_rng(seed))
    return Finding(sheet, events, fit, None, suspects.among(posed).other_mistake())


def judge(
    sheet: Sheet, valve: Valve, events: Sequence[Stretch], options: CalibrationOptions
) -> Verdict:
    """A misfit is a large error in the playback, or a sure sign of a parameter far enough off."""
    overlays = [overlay(sheet, valve, event, options) for event in events]
    return verdict_of(examine(sheet, events, valve, options), overlays, options)


def verdict_of(
    finding: Finding, overlays: Sequence[Overlay], options: CalibrationOptions
) -> Verdict:
    if not finding.events:
        return Verdict("too_quiet", "no event")
    kind, reason = _judged(finding, float(np.fmax.reduce([o.share for o in overlays])), options)
    return Verdict(kind, "; ".join(filter(None, (reason, finding.left_out))), overlays, finding)


def seeming(name: str, change: float) -> str:
    """A change of a parameter's logarithm, in words."""
    size, way = 100 * abs(np.expm1(change)), "larger" if change > 0 else "smaller"
    return f"{name} seems {size:.0f} % {way}"


def _judged(finding: Finding, share: float, options: CalibrationOptions) -> tuple[Kind, str]:
    """`share` is the playback's worst error, beside the swing."""
    sheet, fit = finding.sheet, finding.fit
    if cause := finding.reversed_sign or finding.other_mistake:
        return "misfit", cause
    if not any(is_well_posed(sheet, event) for event in finding.events):
        return "too_quiet", _NEAR_90
    if fit.at_limit:
        return "misfit", f"{fit.outcome}; {_CHECK}"
    changes = {name: np.log(fit.sheet.values[name] / sheet.values[name]) for name in fit.determined}
    large = {
        name: change
        for name, change in changes.items()
        if abs(change) > options.parameter_tolerance * (1 if name in _TELLING else 2)
    }
    off = [
        seeming(name, change)
        for name, change in large.items()
        if abs(change) > _SIGNIFICANT * fit.deviation(name)
    ]
    if fit.turbines_doing and not off:
        return "too_quiet", "the unit's own turbine moved it, which does not test the machine"
    size = f"the playback errs by {100 * min(share, 9.99):.0f} % of the swing"
    if off or share > options.misfit_share * (1 if fit.model_error > _MODEL_ERROR else _HOPELESS):
        if fit.sheet == sheet:
            return "misfit", f"{size}, yet no parameter is proven wrong; {_NOT_THIS_MACHINE}"
        reason = f"the parameters: {', '.join(off) or size}; calibrate may correct them"
        return "misfit", ", or ".join(filter(None, (reason, finding.inertia_caveat)))
    if large or fit.outcome in (UNCONFIRMED, UNSETTLED):
        return "too_quiet", _HINT
    if np.isnan(share):
        return "too_quiet", "a wrong sheet would not show in so small an event"
    if not fit.determined:
        return "too_quiet", f"{size}, but the event determines no parameter"
    return "fits", f"{size}, and confirms {', '.join(fit.determined)}"


def largest(events: Sequence[Stretch]) -> list[Stretch]:
    """The events on which to try the usual mistakes. A restless start could pass for one."""
    resting = [event for event in events if event.starts_at_rest]
    return sorted(resting, key=lambda event: -np.std(event.power))[:_MOST_SUSPECTED]
