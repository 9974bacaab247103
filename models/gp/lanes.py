"""The compiled twin of `GaussianProcesses.predict`, for one group at a filter's sigma points."""

from math import factorial

import numpy as np

from ...filters.compiled import Record, inlined, piece, record_type
from ...filters.twin import LANES
from .predict import Factors

MOST_POINTS = 8192
_SERIES = tuple(1 / factorial(k) for k in reversed(range(8)))
_SQUARINGS, _NEGLIGIBLE = 6, -40.0


def query_type(dimensions: int, outputs: int) -> np.dtype:
    """Room for GPs of at most these sizes. The `variance` is that at the first lane."""
    return record_type(
        features=(dimensions, LANES),
        mean=(outputs, LANES),
        scaled=(dimensions, LANES),
        half_square=LANES,
        kernel=LANES,
        variance=outputs,
        first_kernel=MOST_POINTS,
    )


@piece
def predict_lanes(gp: Factors, g: int, query: Record) -> None:
    """The `mean` and the `variance` of group g at the `features`."""
    outputs, dimensions = gp.weights.shape[1:]
    kernels, points = gp.points.shape[1:3]
    for o in range(outputs):
        query.variance[o], bias = gp.prior_variance[g, o], gp.bias[g, o]
        for lane in range(LANES):
            query.mean[o, lane] = bias
        for d in range(dimensions):
            weight, centre = gp.weights[g, o, d], gp.centre[g, d]
            for lane in range(LANES):
                query.mean[o, lane] += weight * (query.features[d, lane] - centre)
    for k in range(kernels if points else 0):
        _add_kernel(gp, g, k, range(k, k + 1) if kernels > 1 else range(outputs), query)
    for o in range(outputs):
        query.variance[o] = max(query.variance[o], gp.floor[g, o])


@piece
def first_mean(gp: Factors, g: int, query: Record) -> float:
    """The first output alone, at the first lane."""
    points, dimensions = gp.points.shape[2:]
    mean = gp.bias[g, 0]
    for d in range(dimensions):
        centred = query.features[d, 0] - gp.centre[g, d]
        mean += gp.weights[g, 0, d] * centred
        query.kernel[d] = centred * gp.inverse_lengths[g, 0, d]
    for j in range(points):
        distance = 0.0
        for d in range(dimensions):
            distance += (query.kernel[d] - gp.points[g, 0, j, d]) ** 2
        query.first_kernel[j] = -0.5 * distance
    for j in range(points):
        mean += gp.alpha[g, 0, j] * _decay(query.first_kernel[j])
    return mean


@piece
def _add_kernel(gp: Factors, g: int, k: int, outputs: range, query: Record) -> None:
    """With −|x − p|²/2 = x·p − |x|²/2 − |p|²/2, which takes one multiplication a feature."""
    points, dimensions = gp.points.shape[2:]
    for lane in range(LANES):
        query.half_square[lane] = 0.0
    for d in range(dimensions):
        centre, inverse_length = gp.centre[g, d], gp.inverse_lengths[g, k, d]
        for lane in range(LANES):
            query.scaled[d, lane] = (query.features[d, lane] - centre) * inverse_length
            query.half_square[lane] += 0.5 * query.scaled[d, lane] ** 2
    for j in range(points):
        own = 0.0
        for d in range(dimensions):
            own += 0.5 * gp.points[g, k, j, d] ** 2
        for lane in range(LANES):
            query.kernel[lane] = -own - query.half_square[lane]
        for d in range(dimensions):
            coordinate = gp.points[g, k, j, d]
            for lane in range(LANES):
                query.kernel[lane] += coordinate * query.scaled[d, lane]
        for lane in range(LANES):
            query.kernel[lane] = _decay(query.kernel[lane])
        query.first_kernel[j] = query.kernel[0]
        for o in outputs:
            alpha = gp.alpha[g, o, j]
            for lane in range(LANES):
                query.mean[o, lane] += alpha * query.kernel[lane]
    for i in range(points):
        along = 0.0
        for j in range(points):
            along += gp.basis[g, k, i, j] * query.first_kernel[j]
        for o in outputs:
            query.variance[o] -= gp.explained[g, o, i] * along**2


@inlined
def _decay(x: float) -> float:
    """exp(x) for x ≤ 0, to 1e-13, as a series squared six times. Unlike `exp`, it vectorises."""
    small, value = (x if x > _NEGLIGIBLE else _NEGLIGIBLE) / 2**_SQUARINGS, 0.0
    for k in range(len(_SERIES)):
        value = value * small + _SERIES[k]
    for _ in range(_SQUARINGS):
        value *= value
    return value
