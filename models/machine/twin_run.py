"""The compiled pass over many frames of many machines, on several threads if it is long enough."""

import math
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np

from ...filters import twin
from ...filters.compiled import Record, in_place, piece, record_type, scratch
from ...filters.gaussian import Array, Gaussian
from ...filters.kalman import Prediction
from ...filters.smoother import Step
from ..gp.lanes import query_type
from .constants import Constants
from .frame_plan import PLAN, plan_frame
from .physics_twin import MID_POWER
from .terminal import ESTIMATED, LAYOUT, MEASUREMENTS, Q
from .terminal_twin import CURVED_AXES, CURVED_NOISES, OBSERVED, kept_of_q, predict, start, update
from .tracker_state import FLAGS, TrackerState

_N = len(LAYOUT)
_WORK, _QUERY = (
    twin.workspace(_N, CURVED_NOISES, OBSERVED),
    query_type(MID_POWER + 1, len(ESTIMATED)),
)
_RESULT = record_type(mean=len(ESTIMATED), std=len(ESTIMATED), inflation=2, rejected=FLAGS)
_STEP = record_type(mean=_N, cov=(_N, _N), prior_mean=_N, prior_cov=(_N, _N), cross=(_N, _N))
_NO_STEPS = np.empty((0, 0), _STEP)
_WORTH_A_THREAD = 100  # frames of a machine
_THREADS: int = vars(numba.config)["NUMBA_NUM_THREADS"]  # one a core, unless that variable is set
_own = threading.local()


class Trace(NamedTuple):
    """Records (frames, ..., m), and the state after them."""

    results: Array
    kept: Array
    last: TrackerState

    def steps(self) -> Iterator[Step]:
        for mean, cov, *predicted in zip(
            *(self.kept[name] for name in _STEP.names or ()), strict=True
        ):
            yield Gaussian(mean, cov), Prediction(*predicted)


def workspaces() -> tuple[Array, Array, Array]:
    """This thread's plan, filter and GP scratch, which it keeps from frame to frame."""
    if not hasattr(_own, "arrays"):
        _own.arrays = scratch(PLAN), scratch(_WORK), scratch(_QUERY)
    return _own.arrays


def run_twin(
    c: Constants,
    rule: twin.Rule,
    state: TrackerState,
    measurements: Array,
    sigma: Array,
    whole: bool,
) -> Trace:
    shape, count, frames = state.memory.shape, state.memory.size, len(measurements)
    old_mean = np.ascontiguousarray(state.belief.mean).reshape(count, _N)
    old_cov = np.ascontiguousarray(state.belief.cov).reshape(count, _N, _N)
    mean, cov, memory = np.empty((count, _N)), np.empty((count, _N, _N)), state.memory.copy()
    given = np.empty((2, frames, *shape, len(MEASUREMENTS)))
    given[0], given[1] = measurements, sigma
    results = np.empty((frames, count), _RESULT)
    kept = np.empty((frames, count), _STEP) if whole else _NO_STEPS
    arrays = (
        old_mean,
        old_cov,
        *given.reshape(2, frames, count, -1),
        mean,
        cov,
        memory.ravel(),
        results,
        kept,
    )

    def work(first: int, last: int) -> None:
        _run_members(c, rule, first, last, *arrays, *workspaces())

    threads = max(1, min(_THREADS, count, frames * count // _WORTH_A_THREAD))
    own, *others = pairwise(count * k // threads for k in range(threads + 1))
    running = [_pool(os.getpid()).submit(work, *each) for each in others]
    work(*own)
    for each in running:
        each.result()
    last = TrackerState(Gaussian(mean.reshape(*shape, _N), cov.reshape(*shape, _N, _N)), memory)
    return Trace(results.reshape(frames, *shape), kept.reshape(-1, *shape), last)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(_THREADS)


@in_place
def _run_members(
    c: Constants, rule: twin.Rule, first: int, last: int,
    old_mean: Array, old_cov: Array, measurements: Array, sigma: Array,
    mean: Array, cov: Array, memories: Array, results: Array, kept: Array,
    plans: Array, works: Array, queries: Array,
) -> None:  # fmt: skip
    """Each member of a flat batch through all frames, so that its GPs stay in the cache."""
    plan, w, query = plans[0], works[0], queries[0]
    for b in range(first, last):
        m, memory = b % len(c.machines), memories[b]
        _copy(old_mean[b], old_cov[b], w.mean, w.cov)
        for frame in range(len(measurements)):
            for k in range(len(MEASUREMENTS)):
                plan.measurements[k], plan.sigma[k] = measurements[frame, b, k], sigma[frame, b, k]
            plan_frame(c, m, w.mean, w.cov, memory, plan, w, query)
            if plan.starting:
                start(c, m, rule, plan, w, query)
            elif plan.running:
                predict(c, m, rule, plan, w, query)
            else:
                _forget(w)
            if len(kept):
                _keep_prediction(plan, w, kept[frame, b])
            if plan.starting or plan.running:
                update(c, m, rule, plan, memory, w, query)
            if len(kept):
                _copy(w.mean, w.cov, kept[frame, b].mean, kept[frame, b].cov)
            _report(memory, w, results[frame, b])
        _copy(w.mean, w.cov, mean[b], cov[b])


@piece
def _copy(mean: Array, cov: Array, to_mean: Array, to_cov: Array) -> None:
    for i in range(len(mean)):
        to_mean[i] = mean[i]
        for j in range(len(mean)):
            to_cov[i, j] = cov[i, j]


@piece
def _forget(w: Record) -> None:
    for i in range(_N):
        w.mean[i] = np.nan
        for j in range(_N):
            w.cov[i, j] = i == j


@piece
def _keep_prediction(plan: Record, w: Record, step: Record) -> None:
    """A `cross` of 0 cuts a step off from the past."""
    _copy(w.mean, w.cov, step.prior_mean, step.prior_cov)
    if plan.running and not plan.starting:
        twin.cross_cov(w, CURVED_AXES, step.cross)
        step.cross[Q, Q] += kept_of_q(plan, w)
    else:
        for i in range(_N):
            for j in range(_N):
                step.cross[i, j] = 0.0


@piece
def _report(memory: Record, w: Record, result: Record) -> None:
    for i in range(len(ESTIMATED)):
        result.mean[i], result.std[i] = (
            w.mean[i],
            np.nan if math.isnan(w.mean[i]) else math.sqrt(w.cov[i, i]),
        )
    for k in range(len(MEASUREMENTS)):
        result.rejected[k] = memory.rejected[k]
    for axis in range(len(result.inflation)):
        result.inflation[axis] = memory.inflation[axis]
