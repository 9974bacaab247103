"""The steady parameters that a shaft sensor and the field current determine.

The rows are `readings.balance`'s. No machine is its model, so each stretch's rows share an error of
their own, whose size the stretches show together. One stretch has only the prior's word for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...filters.gaussian import Array, rms
from ..machine.layout import D_AXIS, Q_AXIS
from ..plant.sheet import Sheet
from .fit import DIGITS, SIGNIFICANT, Fit
from .options import CalibrationOptions
from .readings import Balance, Reading, balance

# Relative deviations. A sheet's saturation is often a typical one, and the ammeter's scale is free.
_PRIOR, _SCALE_DEVIATION = {"xq": 0.2, "xd": 0.2, "s10": 0.8, "s12": 0.8}, 1.0
_TYPICAL_SATURATION = {"s10": 0.05, "s12": 0.25}  # to start from, for a sheet that has none
_MODEL_ERROR, _WORTH_STRETCHES = np.array([0.02, 0.01]), 2  # pu on each axis, and its weight
_LEAST_NOISE, _ALIKE = 1e-3, 3.0  # pu in a row; and so many neighbouring rows err together
_FURTHEST, _WILDEST = 3.0, 0.15  # prior deviations; and pu that are left
_ROUNDS, _NUDGE = 8, 1e-4
CHANNELS = {D_AXIS: "ifd", Q_AXIS: "rotor_angle"}


@dataclass(frozen=True)
class DirectFit:
    """A fit with the readings in it, and what is left of each one at its sheet."""

    fit: Fit
    balances: Sequence[Balance] = ()
    zero_deviation: float = 0.0  # rad
    changed: Sequence[str] = ()
    saturation_change: float = 0.0  # in S(1.0)
    notes: Sequence[str] = ()  # of each channel that is left out


def fit_directly(fit: Fit, readings: Sequence[Reading], options: CalibrationOptions) -> DirectFit:
    """`fit`, with whatever the readings determine."""
    axes = [axis for axis in CHANNELS if any(each.is_read[:, axis].any() for each in readings)]
    if not axes or fit.sheet.order == 2:
        return DirectFit(fit)
    names = ["xq"] * (Q_AXIS in axes) + ["xd"] * (D_AXIS in axes)
    names += ["s10", "s12"] * (D_AXIS in axes or fit.sheet.order == 6)
    start = fit.sheet
    if not start.values["s10"]:
        start = replace(start, values={**start.values, **_TYPICAL_SATURATION})
    whole = _Problem(start, readings, names, options)
    x, cov = whole.solved()
    left = rms(np.concatenate([each.lost for each in whole.balances(x)]), axis=0)
    wild = np.abs(x / whole.prior) > _FURTHEST
    if odd := [a for a in axes if left[a] > _WILDEST or wild[whole.unknowns_of(a)].any()]:
        others = [
            replace(r, direct=np.where(np.isin([0, 1], odd), np.nan, r.direct)) for r in readings
        ]
        found = fit_directly(fit, others, options)
        notes = [
            f"{CHANNELS[a]} fits no machine near the sheet; check its unit, its sign and its zero"
            for a in odd
        ]
        return replace(found, notes=[*notes, *found.notes])
    std = np.sqrt(cov.diagonal())
    determined = [n for k, n in enumerate(names) if std[k] < options.determined_share * _PRIOR[n]]
    changed = [
        n for k, n in enumerate(names) if n in determined and abs(x[k]) > SIGNIFICANT * std[k]
    ]
    if start is not fit.sheet and {"s10", "s12"} & set(determined):
        changed += [n for n in ("s10", "s12") if whole.explains_more_than(fit.sheet, x)]
    if {"s10", "s12"} & set(changed):  # They are one curve.
        changed, determined = (
            [*dict.fromkeys([*each, "s10", "s12"])] for each in (changed, determined)
        )
    # A model's error is smooth, and so much like a wrong zero in all the stretches at once.
    zero_deviation = min(float(std[-2]) * np.sqrt(len(readings)), options.rotor_zero)
    if abs(x[-2]) < SIGNIFICANT * zero_deviation:
        options = options.model_copy(update={"rotor_zero": _NUDGE**2})
    final = _Problem(start if "s10" in changed else fit.sheet, readings, changed, options)
    y = final.solved()[0]
    values = final.sheet_at(y).values
    sheet = replace(
        fit.sheet,
        values={**fit.sheet.values, **{n: float(f"{values[n]:.{DIGITS}g}") for n in changed}},
    )
    if any(sheet.faults()):
        return DirectFit(
            fit, notes=[f"the readings ask for a sheet in which {next(sheet.faults())}"]
        )
    cov[: len(names), : len(names)] += np.diag(
        [0.0 if n in changed else x[k] ** 2 for k, n in enumerate(names)]
    )
    change = sheet.values["s10"] - fit.sheet.values["s10"]
    fit = _updated(fit, sheet, names, cov, determined, bool(changed))
    return DirectFit(fit, final.balances(y), zero_deviation, changed, change)


def _updated(
    fit: Fit, sheet: Sheet, names: list[str], cov: Array, determined: list[str], changed: bool
) -> Fit:
    """The readings' covariance takes the place of the events' for what they determine."""
    taken = [name for name in determined if name in fit.names and sheet.values[name]]
    ours, theirs, merged = (
        [names.index(n) for n in taken],
        [fit.names.index(n) for n in taken],
        fit.cov.copy(),
    )
    merged[theirs, :] = merged[:, theirs] = 0.0
    merged[np.ix_(theirs, theirs)] = cov[np.ix_(ours, ours)]
    outcome = (
        "calibrated"
        if changed
        else "no parameter needs a change"
        if taken and not fit.determined
        else fit.outcome
    )
    return replace(
        fit,
        sheet=sheet,
        cov=merged,
        determined=[*dict.fromkeys([*fit.determined, *taken])],
        outcome=outcome,
    )


@dataclass
class _Problem:
    """The unknowns are the parameters' logarithms, the sensor's zero, and that of ifd's scale."""

    sheet: Sheet
    readings: Sequence[Reading]
    names: Sequence[str]
    options: CalibrationOptions

    def __post_init__(self) -> None:
        self.prior = np.r_[
            [_PRIOR[n] for n in self.names], self.options.rotor_zero, _SCALE_DEVIATION
        ]
        modelled, both = (
            np.concatenate(
                [balance(self.sheet, each, 0.0, scale).lost[:, D_AXIS] for each in self.readings]
            )
            for scale in (0.0, 1.0)
        )
        ratios = (modelled / (modelled - both))[np.isfinite(both) & (both != modelled)]
        self.scale = float(np.median(ratios)) if ratios.size else 1.0

    def unknowns_of(self, axis: int) -> list[int]:
        own = [k for k, name in enumerate(self.names) if name == ("xd", "xq")[axis]]
        return [*own, len(self.names) + (axis == D_AXIS)]

    def sheet_at(self, x: Array) -> Sheet:
        factors = dict(zip(self.names, np.exp(x).tolist(), strict=False))
        sheet = self.sheet.scaled(factors)
        least = 1.3 * sheet.values["s10"]  # Below some 1.2, no curve passes through both.
        return (
            replace(sheet, values={**sheet.values, "s12": max(sheet.values["s12"], least)})
            if "s12" in factors
            else sheet
        )

    def balances(self, x: Array) -> list[Balance]:
        sheet, scale = self.sheet_at(x), self.scale * np.exp(x[-1])
        return [balance(sheet, each, x[-2], scale) for each in self.readings]

    def explains_more_than(self, other: Sheet, x: Array) -> bool:
        """Whether the fit leaves under half of what a sheet with no saturation does at best."""
        plain = _Problem(other, self.readings, [n for n in self.names if n[0] == "x"], self.options)
        left = (
            np.nansum(np.concatenate(p._losses(y)) ** 2)
            for p, y in ((self, x), (plain, plain.solved()[0]))
        )
        return bool(next(left) < 0.25 * next(left))

    def solved(self) -> tuple[Array, Array]:
        """The most probable unknowns by Gauss-Newton, and their covariance."""
        x = np.zeros(len(self.prior))
        for _ in range(_ROUNDS):
            losses = self._losses(x)
            nudged = [self._losses(x + step) for step in _NUDGE * np.eye(len(x))]
            tables = [
                np.stack([own, *((n[k] - own) / _NUDGE for n in nudged)], -1)
                for k, own in enumerate(losses)
            ]
            rows = np.concatenate([_whitened(tables, axis, len(self.names)) for axis in CHANNELS])
            cov = np.linalg.inv(np.diag(self.prior**-2.0) + rows[:, 1:].T @ rows[:, 1:])
            step = -cov @ (rows[:, 1:].T @ rows[:, 0] + x / self.prior**2)
            x = x + step / max(1.0, np.abs(step / self.prior).max())
            if (np.abs(step) < 0.1 * np.sqrt(cov.diagonal())).all():
                break
        return x, cov

    def _losses(self, x: Array) -> list[Array]:
        """The d axis's are in the ammeter's unit, or a smaller scale would seem to fit better."""
        return [each.lost / [np.exp(x[-1]), 1] for each in self.balances(x)]


def _whitened(tables: Sequence[Array], axis: int, fitted: int) -> Array:
    """One axis's rows, as each stretch's mean and the rest, over what is left of each kind."""
    parts = [table[np.isfinite(table[:, axis, 0]), axis] for table in tables]
    if not (parts := [part for part in parts if len(part)]):
        return np.empty((0, tables[0].shape[-1]))
    means = np.array([part.mean(axis=0) for part in parts])
    within = np.concatenate([part - mean for part, mean in zip(parts, means, strict=True)])
    squares = np.sum(means[:, 0] ** 2) + _WORTH_STRETCHES * _MODEL_ERROR[axis] ** 2
    between = np.sqrt(squares / (max(len(parts) - fitted, 0) + _WORTH_STRETCHES))
    return np.r_[means / between, within / np.hypot(_ALIKE * rms(within[:, 0]), _LEAST_NOISE)]
