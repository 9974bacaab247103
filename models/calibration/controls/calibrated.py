"""A part's record as its events correct it, by the machine's rules."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....filters.gaussian import Array
from ...plant.controls.table import Control
from ..fit import DIGITS, LEAST_GAIN, SIGNIFICANT, SUSPECTED_ERROR, UNCONFIRMED, is_worse
from ..options import CalibrationOptions
from .verdict import SURE, PartVerdict, is_confirmed

_OWN_ERROR = 0.06  # relative, in one event's estimate: the model's error that no residual shows
_UNCHANGED = {
    "misfit": "the events determine no wrong parameter",
    "fits": "no parameter needs a change",
}


@dataclass(frozen=True)
class Estimate:
    recorded: float
    value: float
    deviation: float  # relative
    determined: bool


@dataclass(frozen=True)
class CalibratedPart:
    controls: Sequence[Control]
    estimates: Mapping[str, Estimate]  # by their names in `parameters.csv`
    outcome: str


def calibrate_part(
    controls: Sequence[Control],
    verdict: PartVerdict,
    played: Callable[[Sequence[Control]], Array],
    options: CalibrationOptions,
) -> CalibratedPart:
    """`played` gives the errors of the whole unit's playback, in which the fit has no part."""
    if not (fit := verdict.fit) or verdict.kind == "not_tested":
        return CalibratedPart(controls, {}, "not tested")
    unknowns, posterior = fit.unknowns, fit.posterior
    own, finest = _OWN_ERROR / np.sqrt(len(fit.events)), options.determined_share * SUSPECTED_ERROR

    def error_of(x: Array) -> Array:
        return np.hypot(posterior.error_of(x) * fit.disagreement, np.hypot(own, fit.borrowed))

    spread = error_of(posterior.mean)
    changed = unknowns.are_tested & (posterior.chance_wrong > SURE) & (spread < finest)
    changed &= (np.abs(posterior.mean) > SIGNIFICANT * spread) & (verdict.kind == "misfit")
    fitted = unknowns.controls_at(posterior.mean * changed)
    found = [_rounded(*pair) for pair in zip(fitted, controls, strict=True)]
    if not changed.any():
        outcome = _UNCHANGED.get(verdict.kind, "the events prove no change")
    elif fit.left_out_gain() <= LEAST_GAIN:
        outcome = UNCONFIRMED
    elif is_worse(played(found), played(controls)):
        outcome = "the fit made the playback worse"
    else:
        outcome = "calibrated"
    if outcome != "calibrated":
        found, changed = list(controls), np.zeros_like(changed)
    # That a record is mostly right narrows no band: a small error that would not show may be there.
    unseen = ~changed * np.minimum(fit.resolution, SUSPECTED_ERROR)
    deviations, estimates = np.maximum(error_of(posterior.mean * changed), unseen), {}
    for k, (place, name, _) in enumerate(unknowns.each):
        if place is not None:
            is_fine = unknowns.are_tested[k] and deviations[k] < finest
            determined = bool(changed[k] or (is_fine and is_confirmed(fit, k, finest)))
            values = controls[place].values[name], found[place].values[name]
            estimates[unknowns.label(k)] = Estimate(*values, float(deviations[k]), determined)
    return CalibratedPart(found, estimates, outcome)


def _rounded(fitted: Control, recorded: Control) -> Control:
    changes = {
        name: value for name, value in fitted.values.items() if value != recorded.values[name]
    }
    return recorded.changed(
        **{name: float(f"{value:.{DIGITS}g}") for name, value in changes.items()}
    )
