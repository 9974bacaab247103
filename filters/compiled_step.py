"""The filters of `linearise.py` and `kalman.py` in compiled code, for one small state.

Its arrays are the fields of a `workspace`. Sigma points are columns, the lanes, so that each
variable is one vector. Lane 1 + a lies ahead on axis a, and the same lane of the second half lies
behind. All the others are the centre, and so add nothing to a Jacobian or a curvature.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .compiled import Record, piece, record_type
from .compiled.vectors import first, halves, rows, total, width_for
from .gaussian import Array
from .kalman import CONVERGED, Filter, information_form
from .linearise import DIFFERENCE_STEP, KURTOSIS_WEIGHT, taylor, unscented


class Rule(NamedTuple):
    """A filter as numbers. A `spread` of 0 is Taylor's linearisation."""

    spread: float
    iterations: int
    information: bool

    @classmethod
    def of(cls, kalman: Filter) -> "Rule":
        scaled, information = kalman.linearise, kalman.solve is information_form
        if scaled is taylor and (information or not kalman.solve):
            return cls(0.0, kalman.iterations, information)
        if isinstance(scaled, partial) and scaled.func is unscented and not kalman.solve:
            return cls(float(scaled.keywords["spread"]), kalman.iterations, False)
        raise ValueError("only an EKF, IEKF, UKF or information filter has a compiled step")


def lanes_for(axes: int) -> int:
    """How many hold the centre, and a point ahead and behind on each axis."""
    return 2 * width_for(1 + axes)


def workspace(states: int, noises: int, observed: int, lanes: int) -> np.dtype:
    return record_type(
        points=(states + noises, lanes),
        mapped=(states, lanes),
        jacobian=(states, lanes),  # whitened, with the curvature in the lanes behind
        slopes=(states, states),  # its part along the states' own axes
        noise=(states, states),  # that the map adds: its lower triangle
        output=states,  # the mapped mean
        output_cov=(states, states),
        mean=states,
        cov=(states, states),
        root=(states, states),
        centre=states,
        step=states,  # from the prior mean to the centre, in the prior's deviations
        innovation=observed,
        output_root=(states, states),  # C, of the innovation's covariance or of the noise alone
        whitened=observed,  # C⁻¹·innovation
        gain=(observed, states),  # C⁻¹·slopes
        factor=(states, states),  # of the change in the covariance, or of the new one
    )


@piece
def cholesky(cov: Array, root: Array, size: int) -> None:
    """The lower factor. A direction with no variance left gets a column of zeros."""
    for i in range(size):
        rows(root)[i] = 0.0
    for j in range(size):
        inverse = 0.0
        for i in range(j, size):
            rest = cov[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                inverse = 0.0 if rest <= 0 else 1 / math.sqrt(rest)
            root[i, j] = rest * inverse


@piece
def solve_lower(root: Array, matrix: Array, size: int) -> None:
    """matrix ← root⁻¹·matrix, with 0 along a direction that has no variance."""
    for i in range(size):
        row = rows(matrix)[i]
        for j in range(i):
            row -= root[i, j] * rows(matrix)[j]
        rows(matrix)[i] = row * (1 / root[i, i] if root[i, i] else 0.0)


@piece
def reach_of(rule: Rule, axes: int) -> float:
    """How many deviations out the points lie."""
    return rule.spread * math.sqrt(axes) if rule.spread else DIFFERENCE_STEP


@piece
def spread_points(w: Record, reach: float, axes: int, noises: int) -> None:
    """The `points` about the `centre`, along the `root`'s first `axes`, and then the noises."""
    states, points, behind = len(w.mean), rows(w.points), w.points.shape[1] // 2
    if axes + noises >= behind:
        raise ValueError("the workspace has too few lanes for these states and noises")
    for i in range(states):
        points[i] = w.centre[i]
        for axis in range(min(i + 1, axes)):
            w.points[i, 1 + axis] = w.centre[i] + reach * w.root[i, axis]
            w.points[i, behind + 1 + axis] = w.centre[i] - reach * w.root[i, axis]
    for k in range(noises):
        points[states + k], lane = 0.0, 1 + axes + k
        w.points[states + k, lane], w.points[states + k, behind + lane] = reach, -reach


@piece
def linearise(w: Record, rule: Rule, reach: float, size: int, axes: int) -> None:
    """From the first `size` of the `mapped`, their mean, `jacobian` and covariance."""
    mapped, jacobian, bend = rows(w.mapped), rows(w.jacobian), (rule.spread > 0) / reach
    for i in range(size):
        middle, opposite = first(mapped[i]), halves(mapped[i], mapped[i])
        curvature = (0.5 * (mapped[i] + opposite) - middle) * bend  # alike in both halves
        jacobian[i] = halves((opposite - mapped[i]) * (0.5 / reach), curvature)
        shift = 0.5 * total(curvature) * bend
        w.output[i] = middle + shift
        w.jacobian[i, 0] = math.sqrt(KURTOSIS_WEIGHT - rule.spread**2) * shift
    for i in range(size):
        for axis in range(len(w.mean)):
            w.slopes[i, axis] = w.jacobian[i, 1 + axis] if axis < axes else 0.0
        for j in range(i + 1):
            w.output_cov[i, j] = w.noise[i, j] + total(jacobian[i] * jacobian[j])
            w.output_cov[j, i] = w.output_cov[i, j]


@piece
def add_noise(w: Record, i: int, j: int, covariance: float) -> None:
    """To a map that is linearised already, with j ≤ i."""
    w.noise[i, j] += covariance
    w.output_cov[i, j] += covariance


@piece
def clear_noise(w: Record) -> None:
    for i in range(len(w.mean)):
        rows(w.noise)[i] = 0.0


@piece
def begin_at_belief(w: Record) -> None:
    cholesky(w.cov, w.root, len(w.mean))
    rows(w.centre)[0], rows(w.step)[0] = rows(w.mean)[0], 0.0


@piece
def adopt_output(w: Record) -> None:
    """The end of a prediction: what was mapped becomes the belief."""
    rows(w.mean)[0] = rows(w.output)[0]
    for i in range(len(w.mean)):
        rows(w.cov)[i] = rows(w.output_cov)[i]


@piece
def cross_cov(w: Record, cross: Array) -> None:
    """Of the state with what it was just mapped to."""
    for i in range(len(w.mean)):
        for j in range(len(w.mean)):
            cross[i, j] = total(rows(w.root)[i] * rows(w.slopes)[j])


@piece
def gauss_newton_step(w: Record, rule: Rule) -> bool:
    """Move the `centre` to the posterior mean under this linearisation. True if it stood still."""
    gain, last, observed = rows(w.gain), rows(w.step)[0], len(w.innovation)
    cholesky(w.noise if rule.information else w.output_cov, w.output_root, observed)
    step = 0.0 * last
    for k in range(observed):
        slopes = rows(w.slopes)[k]
        whitened = w.innovation[k] + total(slopes * last)
        for j in range(k):
            slopes -= w.output_root[k, j] * gain[j]
            whitened -= w.output_root[k, j] * w.whitened[j]
        gain[k], w.whitened[k] = slopes * (1 / w.output_root[k, k]), whitened / w.output_root[k, k]
        step += gain[k] * w.whitened[k]
    rows(w.step)[0] = step
    if rule.information:
        _solve_information(w)
    for i in range(len(w.mean)):
        w.centre[i] = w.mean[i] + total(rows(w.root)[i] * rows(w.step)[0])
    return total(np.maximum((rows(w.step)[0] - last) ** 2 - CONVERGED**2, 0.0)) == 0


@piece
def _solve_information(w: Record) -> None:
    """The `step` is the information vector, and M·Mᵀ = I + gainᵀ·gain. The `factor` becomes M⁻¹."""
    n, factor, vector = len(w.mean), rows(w.factor), rows(w.step)[0]
    for i in range(n):
        factor[i] = 0.0
        w.factor[i, i] = 1.0
        rows(w.output_cov)[i] = factor[i]
        for k in range(len(w.innovation)):
            rows(w.output_cov)[i] += w.gain[k, i] * rows(w.gain)[k]
    cholesky(w.output_cov, w.output_root, n)
    solve_lower(w.output_root, w.factor, n)
    rows(w.step)[0] = 0.0
    for i in range(n):
        rows(w.step)[0] += total(factor[i] * vector) * factor[i]


@piece
def finish_update(w: Record, rule: Rule) -> None:
    """The covariance falls by the square of gain·rootᵀ, or else is that of M⁻¹·rootᵀ."""
    n, cov, factor = len(w.mean), rows(w.cov), rows(w.factor)
    for i in range(n * rule.information):
        cov[i] = 0.0
    for k in range(n if rule.information else len(w.innovation)):
        whitened, sign = (factor[k], 1.0) if rule.information else (rows(w.gain)[k], -1.0)
        for i in range(n):
            w.factor[k, i] = total(rows(w.root)[i] * whitened)
        for i in range(n):
            cov[i] += sign * w.factor[k, i] * factor[k]
    rows(w.mean)[0] = rows(w.centre)[0]
