"""The compiled pass over many frames of many machines, on several threads if it is long enough."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numba
import numpy as np

from ....filters.compiled import Record, in_place, inlined, piece, record_type, scratch
from ....filters.compiled_step import Rule, cross_cov
from ....filters.gaussian import Array
from ....filters.sensitivity import predict_errors
from ..dynamics.constants import Constants
from ..layout import D_AXIS, LAYOUT, MEASUREMENTS, OMEGA, PM, Q_AXIS, VF
from . import bands
from .frame_plan import PLAN, plan_frame
from .misfit import misfit_of
from .systematic import SOURCES, Sources
from .terminal import QUERY, WORK, predict, start, update

_N = len(LAYOUT)
_WORTH_A_THREAD = 100  # frames of a machine
_SHARES = 4  # of the machines, for each thread
_THREADS: int = vars(numba.config)["NUMBA_NUM_THREADS"]  # one a core, unless that variable is set
_own = threading.local()

PREDICTED, UPDATED, CROSS = range(3)
FORESIGHT = record_type(
    inflation=2,  # the least on each axis
    widening=(),  # with which the frame's gap ends; it is written as NaN within the gap
)


class Members(NamedTuple):
    """The state of a flat batch of b machines."""

    mean: Array
    cov: Array
    memory: Array
    errors: Array  # (b, 12, sources), or empty if no error is carried


class History(NamedTuple):
    """What a smoother needs of each frame. Arrays that have no frames are not kept."""

    means: Array = np.empty((0, 0, 0, 0, 0))  # (frames, 2, 1 + sources, b, 12): with their errors
    covs: Array = np.empty((0, 0, 0, 0, 0))  # (frames, 3, b, 12, 12)
    foresight: Array = np.empty((0, 0), FORESIGHT)  # (frames, b): read, and then written anew


def workspaces() -> tuple[Array, ...]:
    """This thread's scratch records, which it keeps from frame to frame."""
    if not hasattr(_own, "arrays"):
        _own.arrays = tuple(map(scratch, (PLAN, WORK, QUERY, bands.ERRORS)))
    return _own.arrays


def in_shares(work: Callable[[int, int], None], count: int, frames: int) -> None:
    """Each thread takes the next range of machines when it is free, since one may run slowly."""
    threads = min(_THREADS, count, frames * count // _WORTH_A_THREAD)
    if threads < 2:
        return work(0, count)
    parts = min(_SHARES * threads, count)
    shares = iter(list(pairwise(count * k // parts for k in range(parts + 1))))

    def take() -> None:
        for share in shares:
            work(*share)

    running = [_pool(os.getpid()).submit(take) for _ in range(threads - 1)]
    take()
    for each in running:
        each.result()


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(_THREADS)


@in_place
def run_members(
    first: int, last: int, c: Constants, rule: Rule, sources: Sources, old: Members, new: Members,
    given: Array, numbers: Array, rejected: Array, history: History,
    scratches: tuple[Array, ...],
) -> None:  # fmt: skip
    """Each member through all frames, so that its GPs stay in the cache."""
    measurements, sigma, correlation = given[0], given[1], given[2]
    plan, w, query, e = scratches[0][0], scratches[1][0], scratches[2][0], scratches[3][0]
    carried = len(sources.sizes) > 0
    for b in range(first, last):
        new.memory[b] = old.memory[b]
        m, memory = b % len(c.tuned), new.memory[b]
        _copy(old.mean[b], old.cov[b], w.mean, w.cov)
        if carried:
            _copy_errors(old.errors[b], e.error, len(SOURCES))
            bands.find_slopes(sources.nudged[m], w.mean, e)
        for frame in range(len(measurements)):
            for k in range(len(MEASUREMENTS)):
                plan.measurements[k], plan.sigma[k] = measurements[frame, b, k], sigma[frame, b, k]
                plan.correlation[k] = correlation[frame, b, k]
            plan.foreseen = 0.0
            if len(history.foresight):
                ahead = history.foresight[frame, b]
                plan.foreseen = ahead.widening
                for axis in range(len(ahead.inflation)):
                    memory.inflation[axis] = max(memory.inflation[axis], ahead.inflation[axis])
            _step(c, m, rule, sources, memory, plan, w, query, e, history, frame, b)
            if len(history.foresight):
                found = history.foresight[frame, b]
                found.widening = np.nan if memory.blind else plan.widening
                for axis in range(len(found.inflation)):
                    found.inflation[axis] = memory.inflation[axis]
            for i in range(_N):
                plan.unseen[i] *= plan.in_bands
            plan.unseen[OMEGA] += bands.smeared_speed(c, m, memory) ** 2
            measures_vf = not math.isnan(measurements[frame, b, VF - PM])
            misfit = misfit_of(memory.inflation[D_AXIS], memory.inflation[Q_AXIS], measures_vf)
            numbers[frame, b, -1] = misfit + 0 * w.mean[0]  # NaN until it has started
            bands.report(c, sources, m, w, query, e, plan.unseen, numbers[frame, b])
            for k in range(len(MEASUREMENTS)):
                rejected[frame, b, k] = memory.rejected[k]
        _copy(w.mean, w.cov, new.mean[b], new.cov[b])
        if carried:
            _copy_errors(e.error, new.errors[b], len(SOURCES))


@piece
def _step(
    c: Constants, m: int, rule: Rule, sources: Sources, memory: Record,
    plan: Record, w: Record, query: Record, e: Record, history: History, frame: int, b: int,
) -> None:  # fmt: skip
    plan_frame(c, m, w.mean, w.cov, memory, plan, w, query)
    alive, keeps = plan.starting or plan.running, len(history.means) > 0
    carried = alive and len(sources.sizes) > 0
    if plan.starting:
        start(c, m, rule, plan, w, query)
    elif plan.running:
        predict(c, m, rule, plan, w, query)
    else:
        _forget(w)
    if carried and not plan.starting:
        predict_errors(w, e.error, e.predicted)
    if keeps:
        _copy(
            w.mean, w.cov, history.means[frame, PREDICTED, 0, b], history.covs[frame, PREDICTED, b]
        )
        cross_cov(w, history.covs[frame, CROSS, b])
    if alive:
        update(c, m, rule, plan, memory, w, query)
    if carried and plan.starting:
        bands.start_errors(sources.nudged[m], w.mean, e)
    elif carried:
        bands.add_forcing(sources, m, w.mean, e)
    count = history.means.shape[2] - 1
    if keeps:
        _copy_errors(e.predicted, history.means[frame, PREDICTED, 1:, b].T, count)
    if carried:
        bands.finish_errors(w, plan.starting, e)
    if keeps:
        _copy(w.mean, w.cov, history.means[frame, UPDATED, 0, b], history.covs[frame, UPDATED, b])
        _copy_errors(e.error, history.means[frame, UPDATED, 1:, b].T, count)


@in_place
def report_beliefs(
    c: Constants,
    sources: Sources,
    means: Array,
    covs: Array,
    numbers: Array,
    scratches: tuple[Array, ...],
) -> None:
    """The outputs of beliefs whose means (frames, 1 + sources, b, 12) come with their errors."""
    plan, w, query, e = scratches[0][0], scratches[1][0], scratches[2][0], scratches[3][0]
    plan.unseen[:] = 0.0
    for frame in range(len(means)):
        for b in range(means.shape[2]):
            _copy(means[frame, 0, b], covs[frame, b], w.mean, w.cov)
            _copy_errors(means[frame, 1:, b].T, e.error, means.shape[1] - 1)
            if len(sources.sizes):
                bands.find_slopes(sources.nudged[b], w.mean, e)
            bands.report(c, sources, b, w, query, e, plan.unseen, numbers[frame, b])


@piece
def _copy(mean: Array, cov: Array, to_mean: Array, to_cov: Array) -> None:
    for i in range(_N):
        to_mean[i] = mean[i]
        for j in range(_N):
            to_cov[i, j] = cov[i, j]


@inlined
def _copy_errors(errors: Array, to: Array, count: int) -> None:
    for i in range(_N):
        for k in range(count):
            to[i, k] = errors[i, k]


@piece
def _forget(w: Record) -> None:
    for i in range(_N):
        w.mean[i] = np.nan
        for j in range(_N):
            w.cov[i, j], w.root[i, j], w.slopes[i, j] = i == j, 0.0, 0.0
