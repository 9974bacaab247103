"""The compiled twin of `linearise.py` and `kalman.py`, for one small state.

Its arrays are the fields of a `workspace`. Sigma points are columns, the `LANES`, so that each
variable is one vector. Lane 1 + a lies ahead on axis a, and lane BEHIND + 1 + a behind. All the
others are the centre, and so add nothing to a Jacobian or a curvature.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .compiled import Record, inlined, piece, record_type
from .gaussian import Array
from .kalman import CONVERGED, Filter
from .linearise import DIFFERENCE_STEP, KURTOSIS_WEIGHT, taylor, unscented
from .vectors import Vector, at_least, first, halves, rounded, rows, total

LANES, BEHIND = 32, 16  # a power of two, or LLVM takes a vector apart at every branch
_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9))])
_COSINE = np.array([(-1) ** k / math.factorial(2 * k) for k in reversed(range(9))])


class Rule(NamedTuple):
    """A filter as numbers. A `spread` of 0 is Taylor's linearisation."""

    spread: float
    iterations: int

    @classmethod
    def of(cls, kalman: Filter) -> "Rule | None":
        """None for a filter that has no twin."""
        if kalman.solve is None and kalman.linearise is taylor:
            return cls(0.0, kalman.iterations)
        if (
            kalman.solve is None
            and isinstance(scaled := kalman.linearise, partial)
            and scaled.func is unscented
        ):
            return cls(scaled.keywords["spread"], kalman.iterations)
        return None


def workspace(states: int, noises: int, observed: int) -> np.dtype:
    return record_type(
        points=(states + noises, LANES),
        mapped=(states, LANES),
        jacobian=(states, LANES),  # whitened, with the curvature in the lanes behind
        output=states,  # the mapped mean
        output_cov=(states, states),
        mean=states,
        cov=(states, states),
        root=(states, states),
        centre=states,
        step=states,  # from the prior mean to the centre, in the prior's deviations
        innovation=observed,
        output_root=(states, states),
        whitened=observed,  # C⁻¹·innovation, where C·Cᵀ is the innovation's covariance
        gain=(observed, states),  # C⁻¹·J
        reduction=(observed, states),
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
def reach_of(rule: Rule, axes: int) -> float:
    """How many deviations out the points lie."""
    return rule.spread * math.sqrt(axes) if rule.spread else DIFFERENCE_STEP


@piece
def spread_points(w: Record, reach: float, axes: int) -> None:
    """The `points` about the `centre`, along the `root`'s first `axes`, and then the noises."""
    states, points = len(w.mean), rows(w.points)
    for i in range(states):
        points[i] = w.centre[i]
        for axis in range(min(i + 1, axes)):
            w.points[i, 1 + axis] = w.centre[i] + reach * w.root[i, axis]
            w.points[i, BEHIND + 1 + axis] = w.centre[i] - reach * w.root[i, axis]
    for noise in range(states, len(w.points)):
        points[noise] = 0.0
        lane = 1 + axes + noise - states
        if lane < BEHIND:
            w.points[noise, lane], w.points[noise, BEHIND + lane] = reach, -reach


@piece
def linearise(w: Record, rule: Rule, reach: float, size: int) -> None:
    """From the first `size` of the `mapped`, their mean and `jacobian`. J·Jᵀ joins `output_cov`."""
    mapped, jacobian, bend = rows(w.mapped), rows(w.jacobian), (rule.spread > 0) / reach
    for i in range(size):
        middle, opposite = first(mapped[i]), halves(mapped[i], mapped[i])
        curvature = (0.5 * (mapped[i] + opposite) - middle) * bend  # alike in both halves
        jacobian[i] = halves((opposite - mapped[i]) * (0.5 / reach), curvature)
        shift = 0.5 * total(curvature) * bend
        w.output[i], w.jacobian[i, 0] = (
            middle + shift,
            math.sqrt(KURTOSIS_WEIGHT - rule.spread**2) * shift,
        )
    for i in range(size):
        for j in range(i + 1):
            w.output_cov[i, j] += total(jacobian[i] * jacobian[j])
            w.output_cov[j, i] = w.output_cov[i, j]


@piece
def clear_output_cov(w: Record) -> None:
    for i in range(len(w.mean)):
        rows(w.output_cov)[i] = 0.0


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
def cross_cov(w: Record, axes: int, cross: Array) -> None:
    """Of the state with what it was just mapped to: root·Jᵀ."""
    for j in range(len(w.mean)):
        _take_slopes(w, j, 0, axes)
        for i in range(len(w.mean)):
            cross[i, j] = total(rows(w.root)[i] * rows(w.gain)[0])


@inlined
def _take_slopes(w: Record, output: int, row: int, axes: int) -> None:
    """An output's Jacobian along the states' own axes, into a row of the `gain`."""
    for axis in range(len(w.mean)):
        w.gain[row, axis] = w.jacobian[output, 1 + axis] if axis < axes else 0.0


@piece
def gauss_newton_step(w: Record) -> bool:
    """Move the `centre` to the posterior mean under this linearisation. True if it stood still."""
    gain, last = rows(w.gain), rows(w.step)[0]
    cholesky(w.output_cov, w.output_root, len(w.innovation))
    step = 0.0 * last
    for k in range(len(w.innovation)):
        _take_slopes(w, k, k, len(w.mean))
        slopes, whitened = gain[k], w.innovation[k] + total(gain[k] * last)
        for j in range(k):
            slopes -= w.output_root[k, j] * gain[j]
            whitened -= w.output_root[k, j] * w.whitened[j]
        gain[k], w.whitened[k] = slopes * (1 / w.output_root[k, k]), whitened / w.output_root[k, k]
        step += gain[k] * w.whitened[k]
    rows(w.step)[0], change = step, step - last
    for i in range(len(w.mean)):
        w.centre[i] = w.mean[i] + total(rows(w.root)[i] * step)
    return total(at_least(change * change - CONVERGED**2, 0.0)) == 0


@piece
def finish_update(w: Record) -> None:
    """The covariance falls by the square of C⁻¹·J·rootᵀ."""
    cov, reduction = rows(w.cov), rows(w.reduction)
    for k in range(len(w.innovation)):
        for i in range(len(w.mean)):
            w.reduction[k, i] = total(rows(w.root)[i] * rows(w.gain)[k])
    for k in range(len(w.innovation)):
        for i in range(len(w.mean)):
            cov[i] -= w.reduction[k, i] * reduction[k]
    rows(w.mean)[0] = rows(w.centre)[0]


@inlined
def sine_and_cosine(angle: Vector) -> tuple[Vector, Vector]:
    """To rounding, by series at a quarter of the angle."""
    quarter = 0.25 * (angle - 2 * np.pi * rounded(angle * (0.5 / np.pi)))
    square = quarter * quarter
    sine, cosine = _SINE[0] * square + _SINE[1], _COSINE[0] * square + _COSINE[1]
    for k in range(2, len(_SINE)):
        sine, cosine = sine * square + _SINE[k], cosine * square + _COSINE[k]
    sine *= quarter
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return sine, cosine
