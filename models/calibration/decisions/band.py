"""The posterior as the filter takes it: a machine, its parameters' covariance, and the GPs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from sklearn.cluster import kmeans_plusplus

from ....filters.gaussian import Array, rms
from ...gp.predict import GaussianProcesses
from ...machine.tracking.systematic import PARAMETERS, prior_deviations, saturation_deviations
from ...plant.sheet import Sheet
from ..evidence.priors import GP_SHARES, SATURATES, SOMEWHAT_OFF
from ..evidence.saturation import LENGTHS
from ..evidence.unit import Unit
from ..inference.posterior import conditioned
from .finding import Finding
from .record import folds_of

_POINTS = 16  # Each costs time in every frame.
_STEPS = 40


@dataclass(frozen=True)
class Saturation:
    """One axis's GP: the posterior at some points, in shares of the axis's flux.

    Attributes:
        variance: that is left at the recorded loads.
        deviation: the prior's, far from them.
        error_without, error_with: in left-out events, with no GP and with that of the others.
    """

    variance: float
    deviation: float = 0.0
    points: Array = field(default_factory=lambda: np.empty((0, len(LENGTHS))))
    values: Array = field(default_factory=lambda: np.empty(0))
    error_without: float = np.nan
    error_with: float = np.nan

    @property
    def fate(self) -> str:
        if len(self.points):
            return "kept"
        return "not kept" if self.deviation else "no readings"

    def gp(self, with_mean: bool) -> tuple[GaussianProcesses, list[float]]:
        """As the filter runs it, with the loss at each step of its kernel's fit."""
        if not (with_mean and len(self.points)):
            left_out = np.mean(self.values**2) if len(self.points) else 0.0
            variance = np.array([self.variance + left_out])
            return GaussianProcesses.linear(np.zeros((1, len(LENGTHS), 1)), variance), []
        from ...gp.fit import fit_near_prior  # It brings in torch.

        gp, curve = fit_near_prior(self.points, self.values, LENGTHS, self.deviation, _STEPS)
        return replace(gp, floor=gp.floor + self.variance), curve


@dataclass(frozen=True)
class Band:
    """`cov` is that of the logarithms of the `PARAMETERS`."""

    sheet: Sheet
    cov: Array
    saturation: Sequence[Saturation]

    @classmethod
    def before(cls, unit: Unit) -> Self:
        """With no recording, or none that can be trusted."""
        deviations = list(prior_deviations(unit.sheet, unit.sheet_error).values())
        axes = saturation_deviations(unit.sheet, unit.options.saturation_error)
        return cls(unit.sheet, np.diag(np.square(deviations)), [Saturation(d**2) for d in axes])

    @classmethod
    def of(cls, finding: Finding) -> Self:
        """Its spread allows that the sheet is off and saturates, however well it seems to fit."""
        unknowns, band = finding.unknowns, cls.before(finding.fit.model.unit)
        if finding.chance_of_a_mistake > 0.5 or not finding.fit.is_settled:
            return band
        x = unknowns.feasible(finding.posterior.mean)
        spread = finding.posterior.supposing([SOMEWHAT_OFF, SATURATES]).spread_about(x)
        spread *= np.outer(unknowns.sizes, unknowns.sizes)
        fitted = [name for name in PARAMETERS if name in unknowns.places]
        ours, theirs = [unknowns.places[n] for n in fitted], list(map(PARAMETERS.index, fitted))
        band.cov[np.ix_(theirs, theirs)] = spread[np.ix_(ours, ours)]
        if unknowns.sheet.order == 2:
            return replace(band, sheet=unknowns.sheet_at(x))
        d_axis, q_axis = (_saturation(finding, axis, x, spread) for axis in "dq")
        if "ifd" not in unknowns.channels:  # Nothing else sees the d axis's mean saturation.
            d_axis = replace(d_axis, variance=d_axis.variance + band.saturation[0].variance)
        return cls(unknowns.sheet_at(x), band.cov, (d_axis, q_axis))


def _saturation(finding: Finding, axis: str, x: Array, spread: Array) -> Saturation:
    fit, posterior, places = finding.fit, finding.posterior, finding.unknowns.saturation(axis)
    sizes, events = finding.unknowns.sizes[places], fit.model.events
    trusted = [each.context.event.trusted(finding.options) for each in events]
    bases = [each.context.functions.T[mask] for each, mask in zip(events, trusted, strict=True)]
    basis, errors = np.concatenate(bases), [np.empty(0)]
    variance = np.mean(np.vecdot(basis @ spread[np.ix_(places, places)], basis))
    found = Saturation(float(variance), GP_SHARES[axis] * finding.options.saturation_error)
    values = basis @ (x[places] * sizes)
    size = float(rms(values))
    if posterior.chance_of([SATURATES]) < 0.5:
        return replace(found, variance=found.variance + size**2)
    for fold in folds_of(finding):
        others = conditioned(*posterior.prior.given(posterior.sets[0]), fit.likelihood(fold))[0]
        errors += [bases[k] @ ((x - others)[places] * sizes) for k in fold]
    features = [each.lanes.seen.features[mask] for each, mask in zip(events, trusted, strict=True)]
    points = np.concatenate(features)
    chosen = kmeans_plusplus(points / LENGTHS, _POINTS, random_state=0)[1]
    left_out = float(rms(np.concatenate(errors))) if errors[1:] else np.nan
    return Saturation(
        found.variance, found.deviation, points[chosen], values[chosen], size, left_out
    )
