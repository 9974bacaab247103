"""Telling a bad measurement at a machine's terminal from an event on the grid.

Both show as a jump. But a machine's flux cannot jump, so in an event its voltage and its power
move together, as the stator equations say; and the new values last.

This is compiled, for one machine. Every filter's frame begins with it, by way of `frame_plan`.
"""

import math

from ....filters.compiled import Record, piece
from ....filters.compiled.vectors import rows
from ..dynamics.constants import Constants
from ..dynamics.lanes import find_increments, implied_power, set_drive
from ..layout import (
    D_AXIS,
    DELTA,
    INPUTS,
    LAYOUT,
    MEASUREMENTS,
    OMEGA,
    PM,
    Q_AXIS,
    V_ANG,
    V_MAG,
    P,
    Q,
)
from .noise_level import slow_gain

VOLTAGE_AS_POWER = 3.0  # pu for a pu or rad, at least, through a machine's reactance

_NUDGE = 1e-4
# The stator is probed with each terminal measurement left out in turn, after a case with none.
_NONE = V_MAG - 1
_PLAIN, _BY_SIZE, _BY_ANGLE, _PROBES = range(4)  # a case's lanes: as it is, and nudged in V and θ


@piece
def screen(c: Constants, m: int, memory: Record, plan: Record, w: Record, query: Record) -> None:
    """Set the plan's `rejected`, from its `jump`s and their `spread`s."""
    s = c.settings[0]
    count = lasting = 0
    for k in range(len(MEASUREMENTS)):
        gate = s.gate * plan.spread[k] + s.activity_gate * memory.activity[k]
        plan.large[k] = abs(plan.jump[k]) > gate
        ratio = plan.jump[k] / memory.rejected_jump[k] if memory.rejected_jump[k] else 0.0
        lasts = bool(plan.large[k]) and s.lasting_low < ratio < s.lasting_high
        plan.rejected[k] = plan.large[k] and not lasts  # A lone jump is believed only if it lasts.
        if k >= len(INPUTS):
            count, lasting = count + bool(plan.large[k]), lasting + lasts
    if count:
        _judge_jumps(c, m, count, lasting, plan, w, query)
    bent = _off_trend(s, memory, plan)
    if bent > 0:
        _judge_bend(c, m, bent, memory, plan, w, query)


@piece
def _judge_jumps(
    c: Constants, m: int, count: int, lasting: int, plan: Record, w: Record, query: Record
) -> None:
    s, tuned = c.settings[0], c.tuned[m]
    _probe_stator(c, m, plan, w, query)
    holds = _mismatch(s, tuned, plan, w, query, _NONE) < s.stator_chi2
    if (holds and (count > 1 or lasting > 0)) or lasting > 1:  # an event
        for k in range(len(MEASUREMENTS)):
            plan.rejected[k] = False
        return
    # An event with one bad measurement needs three jumps to be told from two bad measurements.
    culprit, least, believed = _NONE, s.stator_chi2, 0.0
    for state in range(V_MAG, len(LAYOUT)):
        if count > 2 and plan.large[state - PM]:
            chi2 = _mismatch(s, tuned, plan, w, query, state)
            if chi2 < least:
                culprit, least = state, chi2
    for state in range(V_MAG, len(LAYOUT)):
        plan.rejected[state - PM] = plan.large[state - PM] if culprit == _NONE else state == culprit
        believed = max(believed, 0.0 if plan.rejected[state - PM] else _as_power(plan, w, state))
    # A PMU's window spreads a switch over frames, in which the channels start and stop in turn.
    for state in range(V_MAG, len(LAYOUT)):
        if s.jump_share * _as_power(plan, w, state) < believed:
            plan.rejected[state - PM] = False


@piece
def _as_power(plan: Record, w: Record, state: int) -> float:
    """The size of a jump, as the power that it alone would make the stator give."""
    if state >= P:
        return abs(plan.jump[state - PM])
    lane = _BY_SIZE + state - V_MAG
    by_p, by_q = w.mapped[P, lane] - w.mapped[P, _PLAIN], w.mapped[Q, lane] - w.mapped[Q, _PLAIN]
    return abs(plan.jump[state - PM]) * math.hypot(by_p, by_q) / _NUDGE


@piece
def _judge_bend(
    c: Constants, m: int, k: int, memory: Record, plan: Record, w: Record, query: Record
) -> None:
    """In a swing, a spike may be no larger than the channel's own steps. But it leaves their trend,
    and the model's next frame fits far better with that one channel put back on it.
    """
    s, points = c.settings[0], rows(w.points)
    for i in range(len(LAYOUT)):
        rows(w.mapped)[i] = plan.expected[i]
        points[i] = plan.expected[i] + (plan.jump[i - PM] if i >= V_MAG else 0.0)
    w.points[PM + k, 1] = plan.expected[PM + k] + memory.trend[k]
    set_drive(w.mapped, w.points, 0.5 + 0.0 * points[0], query)
    find_increments(c, m, min(s.stretch, 1.0), query)
    for i in range(OMEGA, PM):
        points[i] += max(s.stretch, 1.0) * rows(query.mean)[i - OMEGA]
    points[DELTA] += 0.5 * s.turn * (points[OMEGA] - plan.expected[OMEGA])
    implied_power(c, m, w, query)
    missed = _missed_power(w, 0)
    if missed > s.least_spike and _missed_power(w, 1) < s.spike_share * missed:
        plan.rejected[k] = True


@piece
def _off_trend(s: Record, memory: Record, plan: Record) -> int:
    """The terminal measurement that alone has left its trend, or 0."""
    found, largest, second = 0, 0.0, 0.0
    for k in range(len(INPUTS), len(MEASUREMENTS)):
        if plan.rejected[k] or memory.rejected[k] or math.isnan(plan.measurements[k]):
            return 0
        bend = abs(plan.jump[k] - memory.trend[k])
        power = bend * (VOLTAGE_AS_POWER if PM + k < P else 1.0)
        if power > largest:  # A second difference has √6 times the noise.
            correlation = plan.correlation[k]  # whose slow part bends nothing
            fast = plan.sigma[k] / slow_gain(correlation) * math.sqrt(1 - correlation)
            found = k * (bend > s.gate * math.sqrt(6) * fast)
        largest, second = max(largest, power), max(second, min(largest, power))
    return found * (second < s.jump_share * largest)


@piece
def _missed_power(w: Record, lane: int) -> float:
    return math.hypot(w.mapped[P, lane] - w.points[P, lane], w.mapped[Q, lane] - w.points[Q, lane])


@piece
def _probe_stator(c: Constants, m: int, plan: Record, w: Record, query: Record) -> None:
    for i in range(len(LAYOUT)):
        rows(w.points)[i] = plan.expected[i] + (plan.jump[i - PM] if i >= V_MAG else 0.0)
    for without in range(_NONE, len(LAYOUT)):
        lane = _PROBES * (without - _NONE)
        for probe in range(_PROBES * (without != _NONE)):
            w.points[without, lane + probe] = plan.expected[without]
        w.points[V_MAG, lane + _BY_SIZE] += _NUDGE
        w.points[V_ANG, lane + _BY_ANGLE] += _NUDGE
    implied_power(c, m, w, query)


@piece
def _mismatch(
    s: Record, tuned: Record, plan: Record, w: Record, query: Record, without: int
) -> float:
    """χ² of the stator equations. A value that is missing or left out takes up what it can."""
    lane = _PROBES * (without - _NONE)
    p, q = w.mapped[P, lane + _PLAIN], w.mapped[Q, lane + _PLAIN]
    moved = (w.points[P, lane] - plan.expected[P]) ** 2 + (
        w.points[Q, lane] - plan.expected[Q]
    ) ** 2
    own = max(query.variance[D_AXIS], query.variance[Q_AXIS]) * tuned.current_variance
    p_variance = q_variance = s.flux_slack**2 * moved + own
    covariance = 0.0
    for state in range(V_MAG, len(LAYOUT)):
        is_free = state == without or math.isnan(plan.measurements[state - PM])
        deviation = 1.0 if is_free else plan.slack[state - PM]
        by_p, by_q = deviation * (state == P), deviation * (state == Q)
        if state < P:
            nudged, scale = lane + _BY_SIZE + state - V_MAG, deviation / _NUDGE
            by_p, by_q = scale * (w.mapped[P, nudged] - p), scale * (w.mapped[Q, nudged] - q)
        p_variance, q_variance = p_variance + by_p**2, q_variance + by_q**2
        covariance += by_p * by_q
    p, q = p - w.points[P, lane], q - w.points[Q, lane]
    square = q_variance * p**2 - 2 * covariance * p * q + p_variance * q**2
    return square / (p_variance * q_variance - covariance**2)
