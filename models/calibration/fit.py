"""Calibrating one machine's sheet: what its events determine, how well, and if it is accepted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...filters.gaussian import Array
from ..plant.sheet import IN_ORDER, Sheet
from .equations import likeliest_equations
from .events import Stretch
from .governor import Valve
from .least_squares import FURTHEST, Problem, Rows
from .options import CalibrationOptions
from .overlay import overlay
from .playback import Rest, follow_phasors, is_well_posed

UNCONFIRMED, UNSETTLED = "the fit did not improve what it left out", "the fit did not settle"

_FROM_PHASORS = ("h", "xq", "xq1", "xd2", "tq1", "tq2")
_WITH_VF = ("xd", "xd1", "td1", "td2")
# These shape the q axis too, the first two through its saturation. They are fitted so that the
# deviations allow for them, but are too entangled with xq to be reported as found.
_ALONGSIDE = ("xd", "s10", "xl")
_ROUGH_ROUNDS, _MOST_FOLDS, _PARTS_OF_ONE_EVENT, _ROWS_IN_A_PART = 4, 8, 4, 3
_SETTLED = 0.5  # deviations, the most by which one more step may move a parameter
SUSPECTED_ERROR = 0.2  # relative; how far off a record under test may be, whatever it claims
SIGNIFICANT = 2.0  # deviations, by which a parameter must differ from the sheet's to be changed
LEAST_GAIN = 4.0  # in χ² of the rows that were left out
_CLEARLY_WORSE = 1.1  # times the playback's error, in p or in q
DIGITS, _NUDGE = 5, 1e-3
# No machine is its model, and a part of that error looks just like other parameters, so that no
# residual shows it. These are the relative deviations that it gives one event's estimates.
_OWN_ERRORS, _OTHER_OWN_ERROR = dict(h=0.02, xq=0.06, xd=0.06, xd1=0.06, td1=0.06), 0.12
_TURBINE_LEFT = 0.2  # the share of the turbine's part that its simulation may miss


@dataclass(frozen=True)
class Fit:
    """The sheet to use from now on, and the covariance of its error in log(each of `names`)."""

    sheet: Sheet
    names: Sequence[str]
    cov: Array
    determined: Sequence[str]
    outcome: str
    model_error: float = 0.0  # left in δ, as a share of what the current's changes do to it
    at_limit: bool = False  # whether the fit ran to the edge of what it allows
    turbines_doing: bool = False  # whether the unit's own turbine made every event

    def deviation(self, name: str) -> float:
        """Of the parameter's logarithm."""
        return float(np.sqrt(self.cov.diagonal()[self.names.index(name)]))

    @classmethod
    def unchanged(cls, sheet: Sheet, deviations: Mapping[str, float], outcome: str) -> "Fit":
        cov = np.diag(np.square(list(deviations.values())))
        return cls(sheet, list(deviations), cov, (), outcome)


def fit_sheet(
    sheet: Sheet,
    events: Sequence[Stretch],
    prior: Mapping[str, float],
    least_deviation: float,
    valve: Valve,
    options: CalibrationOptions,
    rng: np.random.Generator,
) -> Fit:
    """`prior` gives each parameter's relative deviation; no fit gets below `least_deviation`."""
    if not (events := [event for event in events if is_well_posed(sheet, event)]):
        return Fit.unchanged(sheet, prior, "the load angle is too near 90° in every event")
    findable = findable_parameters(sheet, events)
    alongside = [name for name in _ALONGSIDE if sheet.values.get(name) and name not in findable]
    names = [*findable, *alongside]
    problem = Problem(sheet, events, names, options, rng, valve)

    def precision_of(prior: Mapping[str, float]) -> Array:
        return problem.precision(np.array([prior[name] for name in names]))

    # A sheet that is being calibrated may be worse than it claims. So a first fit lets the events
    # say how wrong it is, and the second takes that, or the claim, as its prior.
    suspected = precision_of(_widened(prior, SUSPECTED_ERROR))
    # Far from the truth, an inertia's error would pass for the turbine's part.
    rough = replace(problem, has_turbine_part=False)
    x = problem.solve(rough.solve(np.zeros(problem.size), suspected, _ROUGH_ROUNDS), suspected)
    rows = problem.rows(x, range(problem.size))
    prior = _widened(prior, _proven_error(x, rows, suspected, findable))
    precision = precision_of(prior)
    problem, x, precision = likeliest_equations(problem, problem.solve(x, precision), precision)
    borrowed, count = problem.sheet is not sheet, len(problem.names)
    rows = problem.rows(x, range(problem.size))
    folds = folds_of([len(each.signal) for each in rows])
    unchanged = Fit.unchanged(sheet, prior, "the events determine no parameter")
    unchanged = replace(
        unchanged, model_error=problem.model_error, turbines_doing=problem.is_turbines_doing(x)
    )
    cov = _covariance(x, _cut(rows, folds), problem, precision)[:count, :count]
    posterior = _posterior(rows, precision)
    bias = _TURBINE_LEFT * (posterior @ problem.turbine_pull(x, rows))[:count]
    shown = (1 - posterior.diagonal() * precision)[:count]  # What the prior holds, no error moves.
    own = np.array([_OWN_ERRORS.get(name, _OTHER_OWN_ERROR) for name in problem.names])
    cov += np.outer(bias, bias) + least_deviation**2 * np.eye(count)
    if (np.abs(x[: len(findable)]) >= FURTHEST).any():
        return replace(unchanged, outcome="no physical machine near the sheet fits", at_limit=True)
    pending = problem.step(x, rows, range(problem.size), precision)
    if not (pending**2 < _SETTLED**2 * posterior.diagonal())[:count].all():
        return replace(unchanged, outcome=UNSETTLED)

    def differing(cov: Array) -> list[str]:
        """At rest, the saturation of borrowed equations is a smaller xq, so that always differs."""
        differs = x[:count] ** 2 > SIGNIFICANT**2 * cov.diagonal()
        return [n for k, n in enumerate(findable) if differs[k] or (borrowed and n == "xq")]

    hinted = differing(cov)
    cov += np.diag((shown * own) ** 2 / len(events))
    is_informed = cov.diagonal() * suspected[:count] < options.determined_share**2
    changed: list[str] = []
    found = sheet
    if proven := [name for name in differing(cov) if is_informed[names.index(name)]]:
        # One error may hide another in the playback, and then neither is corrected alone.
        found, changed = _accepted(problem, x, sheet, [proven, *[hinted] * (hinted != proven)])
        if changed and not borrowed and _left_out_gain(problem, x, precision, folds) <= LEAST_GAIN:
            found, changed = sheet, []
        if not changed and np.max(x[:count] ** 2 / cov.diagonal()) > (2 * SIGNIFICANT) ** 2:
            return replace(unchanged, outcome=UNCONFIRMED)  # Neither sheet can be trusted.
    offset = _logarithms(found, sheet, names) - x[: len(names)]  # What is written is not the fit.
    if borrowed:
        cov, offset[names.index("xq")] = _in_own_equations(problem, x, cov, found), 0.0
    cov = cov[: len(names), : len(names)] + np.outer(offset, offset)
    is_precise = cov.diagonal() * precision[: len(names)] < options.determined_share**2
    determined = [name for k, name in enumerate(findable) if name in changed or is_precise[k]]
    if not determined:
        return unchanged
    if "xq" in findable and "xq" not in determined:  # It claims no more than before.
        k = findable.index("xq")
        cov[k, k] = max(cov[k, k], prior["xq"] ** 2)
    places = [list(prior).index(name) for name in names]
    unchanged.cov[np.ix_(places, places)] = cov
    outcome = "calibrated" if changed else "no parameter needs a change"
    return replace(unchanged, sheet=found, determined=determined, outcome=outcome)


def findable_parameters(sheet: Sheet, events: Sequence[Stretch]) -> list[str]:
    if sheet.order == 2:
        return ["h", "xd1"]
    names = [*_FROM_PHASORS, *_WITH_VF * any(event.has_vf for event in events)]
    return [name for name in names if sheet.order == 6 or name not in ("xq1", "tq1")]


def _widened(prior: Mapping[str, float], error: float) -> dict[str, float]:
    """The prior with at least this deviation for the inertia and each reactance."""
    return {name: max(std, error * (name[0] in "hx")) for name, std in prior.items()}


def _proven_error(x: Array, rows: Sequence[Rows], precision: Array, names: Sequence[str]) -> float:
    """How far off the sheet is in the inertia and the reactances that are well measured."""
    variances = _posterior(rows, precision).diagonal()
    shown = 1 - variances * precision  # the share of an error that the prior lets a fit show
    well = [k for k, name in enumerate(names) if name[0] in "hx" and shown[k] > 0.75]
    errors, weights = x[well] / shown[well], 1 / (variances[well] + 0.05**2)
    squares = errors**2 - variances[well] / shown[well]
    return float(np.sqrt(np.clip(np.average(squares, weights=weights), 0, 0.5**2))) if well else 0.0


def _posterior(rows: Sequence[Rows], precision: Array) -> Array:
    spread = np.outer(precision, precision) ** -0.5
    values, vectors = np.linalg.eigh(sum(each.products for each in rows)[1:, 1:] * spread)  # type: ignore[index]
    return (vectors / (1 + values.clip(0))) @ vectors.T * spread


def folds_of(rows: Sequence[int]) -> list[Array]:
    """Each row's fold, for events of so many: its event's, or with one event that of its moment."""
    if len(rows) > 1:
        return [np.full(count, k % _MOST_FOLDS) for k, count in enumerate(rows)]
    return [np.arange(rows[0]) // _ROWS_IN_A_PART % _PARTS_OF_ONE_EVENT]


def _cut(rows: Sequence[Rows], folds: Sequence[Array]) -> list[list[Rows]]:
    pairs = list(zip(rows, folds, strict=True))
    numbers = np.unique(np.concatenate(folds))
    return [[each.only(fold == k) for each, fold in pairs if (fold == k).any()] for k in numbers]


def _without(folds: Sequence[list[Rows]], left_out: int) -> list[Rows]:
    return [each for k, fold in enumerate(folds) if k != left_out for each in fold]


def _covariance(x: Array, folds: Sequence[list[Rows]], problem: Problem, precision: Array) -> Array:
    """The fit's own, widened in every direction in which the folds disagree by more."""
    everything, count = range(problem.size), len(folds)
    root = np.linalg.cholesky(_posterior(_without(folds, -1), precision))
    steps = np.array(
        [problem.step(x, _without(folds, k), everything, precision) for k in range(count)]
    )
    whitened = np.linalg.solve(root, (steps - steps.mean(axis=0)).T)
    values, vectors = np.linalg.eigh((count - 1) / count * whitened @ whitened.T)  # the jackknife
    return root @ (vectors * values.clip(1)) @ vectors.T @ root.T


def _left_out_gain(problem: Problem, x: Array, precision: Array, folds: Sequence[Array]) -> float:
    """How much less χ² each fold has with the others' parameters than with the sheet's."""
    kept = np.r_[np.zeros(len(problem.names)), x[len(problem.names) :]]
    before = _left_out_cost(problem, kept, [], precision, folds)
    return before - _left_out_cost(problem, x, problem.names, precision, folds)


def _left_out_cost(
    problem: Problem,
    x: Array,
    refitted: Sequence[str],
    precision: Array,
    folds: Sequence[Array],
) -> float:
    """The χ² of each fold, when the others choose these parameters and the governor."""
    count = len(problem.names)
    free = [*map(problem.names.index, refitted), *range(count, problem.size)]
    x = x + problem.step(
        x, problem.rows(x, free[len(refitted) :]), free[len(refitted) :], precision
    )
    cut, cost = _cut(problem.rows(x, free), folds), 0.0
    for k, fold in enumerate(cut):
        weights = np.r_[1, problem.step(x, _without(cut, k), free, precision)]
        cost += sum(weights @ each.products @ weights for each in fold)
    return cost


def _accepted(
    problem: Problem, x: Array, sheet: Sheet, choices: Sequence[list[str]]
) -> tuple[Sheet, list[str]]:
    """The sheet with the first choice of changes that is physical and plays no worse, if any."""
    fitted = problem.sheet_at(x)
    for changed in choices:
        found = sheet.scaled(
            {name: float(np.exp(x[problem.names.index(name)])) for name in changed}
        )
        if "xq" in changed:  # It makes up for the others in δ.
            found = found.scaled({"xq": 1 + _as_xq(found, found, fitted, problem.events)[0]})
        found = _physical(found, sheet, changed)
        played = found if problem.sheet is sheet else fitted
        if not any(found.faults()) and not _plays_worse(problem, sheet, played):
            return found, changed
    return sheet, []


def _plays_worse(problem: Problem, sheet: Sheet, found: Sheet) -> bool:
    """Whether the playback, in which the fit has no part, finds `found` worse than the sheet."""

    def errors(sheet: Sheet) -> Array:
        given = [(sheet, problem.valve, event, problem.options) for event in problem.events]
        return np.concatenate([overlay(*each).error for each in given])

    return is_worse(errors(found), errors(sheet))


def is_worse(errors: Array, before: Array) -> bool:
    """Whether a playback's complex errors are clearly larger than before, in p or in q."""
    return not all(
        np.linalg.norm(part(errors)) < _CLEARLY_WORSE * np.linalg.norm(part(before))
        for part in (np.real, np.imag)
    )


def _logarithms(found: Sheet, sheet: Sheet, names: Sequence[str]) -> Array:
    return np.log([found.values[name] / sheet.values[name] for name in names])


def _as_xq(
    sheet: Sheet, one: Sheet, other: Sheet, events: Sequence[Stretch]
) -> tuple[float, float]:
    """How δ differs from one to the other, as a relative change of the sheet's xq, and the rest."""

    def angles(sheet: Sheet) -> Array:
        return np.concatenate([follow_phasors(Rest.of(sheet, e), e)[0] for e in events])

    slope = (angles(sheet.scaled({"xq": 1 + _NUDGE})) - angles(sheet)) / _NUDGE
    gap = angles(other) - angles(one)
    change = float(slope @ gap / (slope @ slope))
    return change, float(np.linalg.norm(gap - change * slope) / np.linalg.norm(slope))


def _in_own_equations(problem: Problem, x: Array, cov: Array, found: Sheet) -> Array:
    """The covariance of a fit in other equations, with all the doubt about δ given to xq."""
    fitted, k = problem.sheet_at(x), problem.names.index("xq")
    nudged = [fitted.scaled({name: 1 + _NUDGE}) for name in problem.names]
    slopes = np.array([_as_xq(found, fitted, each, problem.events)[0] for each in nudged]) / _NUDGE
    left = np.hypot(*_as_xq(found, found, fitted, problem.events))
    own = cov.copy()
    own[k], own[:, k] = 0.0, 0.0
    own[k, k] = slopes @ cov @ slopes + left**2
    return own


def _physical(found: Sheet, sheet: Sheet, changed: Sequence[str]) -> Sheet:
    """`found`, rounded, with each changed parameter moved until it is in order."""
    values = {
        name: value if value == sheet.values[name] else float(f"{value:.{DIGITS}g}")
        for name, value in found.values.items()
    }
    absent = ("tq1", "xq1") if sheet.order < 6 else ()
    for chain in IN_ORDER * 2:
        for high, low in pairwise(n for n in chain if n in values and n not in absent):
            if values[low] > values[high] and sheet.values[low] <= sheet.values[high]:
                moved, other = (low, high) if low in changed else (high, low)
                values[moved] = values[other]
    return replace(found, values=values, assumed=tuple(set(sheet.assumed) - set(changed)))
