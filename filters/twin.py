"""The compiled twin of `linearise.py` and `kalman.py`, for one small state.

Its arrays are the fields of a `workspace`. Sigma points are columns, the `LANES`, so that every
loop over them vectorises. Lane 1 + a lies ahead on axis a, and lane BEHIND + 1 + a behind. All the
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

LANES, BEHIND = 40, 20
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(9)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))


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
        reduction=(observed, states),  # C⁻¹·J·rootᵀ, whose square leaves the covariance
    )


@inlined
def cholesky(cov: Array, root: Array, size: int) -> None:
    """The lower factor. A direction with no variance left gets a column of zeros."""
    for j in range(size):
        pivot = cov[j, j]
        for k in range(j):
            pivot -= root[j, k] ** 2
        root[j, j] = 0.0 if pivot <= 0 else math.sqrt(pivot)
        inverse = 0.0 if pivot <= 0 else 1 / root[j, j]
        for i in range(j + 1, size):
            total = cov[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = total * inverse


@piece
def reach_of(rule: Rule, axes: int) -> float:
    """How many deviations out the points lie."""
    return rule.spread * math.sqrt(axes) if rule.spread else DIFFERENCE_STEP


@piece
def spread_points(w: Record, reach: float) -> None:
    """The `points` about the `centre`, along the `root`'s columns and then along each noise."""
    states = len(w.mean)
    for i in range(states):
        for lane in range(LANES):
            w.points[i, lane] = w.centre[i]
        for axis in range(states):
            w.points[i, 1 + axis] += reach * w.root[i, axis]
            w.points[i, BEHIND + 1 + axis] -= reach * w.root[i, axis]
    for noise in range(states, len(w.points)):
        w.points[noise, 1 + noise], w.points[noise, BEHIND + 1 + noise] = reach, -reach


@piece
def linearise(w: Record, rule: Rule, reach: float, size: int) -> None:
    """From the first `size` of the `mapped`, their mean and `jacobian`. J·Jᵀ joins `output_cov`."""
    slope, bend = 0.5 / reach, (rule.spread > 0) / reach
    for i in range(size):
        middle, shift = w.mapped[i, 0], 0.0
        for lane in range(BEHIND):
            ahead, behind = w.mapped[i, lane], w.mapped[i, BEHIND + lane]
            w.jacobian[i, lane] = (ahead - behind) * slope
            w.jacobian[i, BEHIND + lane] = (0.5 * (ahead + behind) - middle) * bend
            shift += w.jacobian[i, BEHIND + lane]
        w.output[i] = middle + shift * bend
        w.jacobian[i, 0] = math.sqrt(KURTOSIS_WEIGHT - rule.spread**2) * shift * bend
        for j in range(i + 1):
            total = w.output_cov[i, j]
            for lane in range(LANES):
                total += w.jacobian[i, lane] * w.jacobian[j, lane]
            w.output_cov[i, j] = w.output_cov[j, i] = total


@piece
def clear_output_cov(w: Record) -> None:
    for i in range(len(w.mean)):
        for j in range(len(w.mean)):
            w.output_cov[i, j] = 0.0


@piece
def begin_at_belief(w: Record) -> None:
    cholesky(w.cov, w.root, len(w.mean))
    for i in range(len(w.mean)):
        w.centre[i], w.step[i] = w.mean[i], 0.0


@piece
def copy_belief(mean: Array, cov: Array, to_mean: Array, to_cov: Array) -> None:
    for i in range(len(mean)):
        to_mean[i] = mean[i]
        for j in range(len(mean)):
            to_cov[i, j] = cov[i, j]


@piece
def cross_cov(w: Record, cross: Array) -> None:
    """Of the state with what it was just mapped to: root·Jᵀ."""
    for i in range(len(w.mean)):
        for j in range(len(w.mean)):
            total = 0.0
            for axis in range(len(w.mean)):
                total += w.root[i, axis] * w.jacobian[j, 1 + axis]
            cross[i, j] = total


@piece
def gauss_newton_step(w: Record) -> bool:
    """Move the `centre` to the posterior mean under this linearisation. True if it stood still."""
    states, observed = len(w.mean), len(w.innovation)
    cholesky(w.output_cov, w.output_root, observed)
    for k in range(observed):
        w.whitened[k] = w.innovation[k]
        for axis in range(states):
            w.whitened[k] += w.jacobian[k, 1 + axis] * w.step[axis]
            w.gain[k, axis] = w.jacobian[k, 1 + axis]
        for j in range(k):
            w.whitened[k] -= w.output_root[k, j] * w.whitened[j]
            for axis in range(states):
                w.gain[k, axis] -= w.output_root[k, j] * w.gain[j, axis]
        inverse = 1 / w.output_root[k, k]
        w.whitened[k] *= inverse
        for axis in range(states):
            w.gain[k, axis] *= inverse
    still = True
    for axis in range(states):
        step = 0.0
        for k in range(observed):
            step += w.gain[k, axis] * w.whitened[k]
        still &= abs(step - w.step[axis]) <= CONVERGED
        w.step[axis] = step
    for i in range(states):
        moved = 0.0
        for axis in range(states):
            moved += w.root[i, axis] * w.step[axis]
        w.centre[i] = w.mean[i] + moved
    return still


@piece
def finish_update(w: Record) -> None:
    states = len(w.mean)
    for k in range(len(w.innovation)):
        for i in range(states):
            total = 0.0
            for axis in range(states):
                total += w.root[i, axis] * w.gain[k, axis]
            w.reduction[k, i] = total
    for i in range(states):
        w.mean[i] = w.centre[i]
        for k in range(len(w.innovation)):
            for j in range(states):
                w.cov[i, j] -= w.reduction[k, i] * w.reduction[k, j]


@inlined
def wrapped(angle: float) -> float:
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))


@inlined
def sine_and_cosine(angle: float) -> tuple[float, float]:
    """To rounding, by series at a quarter of the angle. Unlike the library's, this vectorises."""
    quarter = 0.25 * wrapped(angle)
    square, sine, cosine = quarter * quarter, 0.0, 0.0
    for k in range(len(_SINE)):
        sine, cosine = sine * square + _SINE[k], cosine * square + _COSINE[k]
    sine *= quarter
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return sine, cosine
