"""The state-space model of a terminal, under the compiled filter: start, predict and update.

From one frame to the next, the terminal takes its new measurements, with their noise, and drives
the rotor. The update then demands that the power which the rotor's state implies is the power at
the terminal. So every measurement counts once, and none is taken as exact. Nothing here knows of
the network, which is why an outage or a fault needs no model of its own.
"""

import math

from ....filters import compiled_step as kalman
from ....filters.compiled import Record, piece
from ....filters.compiled.vectors import rows
from ....filters.compiled_step import Rule
from ...gp.lanes import predict_lanes, query_type
from ..dynamics import lanes
from ..dynamics.constants import Constants
from ..layout import (
    AXIS,
    D_AXIS,
    DELTA,
    EQ2,
    FEATURES,
    INPUTS,
    LAYOUT,
    OMEGA,
    PM,
    Q_AXIS,
    TERMINAL,
    V_ANG,
    V_MAG,
    VD,
    VF,
    VQ,
    P,
    Q,
)
from .gaps import widen
from .misfit import next_inflation

LEAST_VARIANCE = 1e-12  # keeps every covariance clear of singular
NOISES = len(TERMINAL) + 1  # that ride in the sigma points: the terminal's, and when it moved

_N, _ROTOR, _MOST_ITERATIONS = len(LAYOUT), PM - OMEGA, 8
# q drives nothing, so its own axis, the last, and its noise act linearly and need no sigma points.
_CURVED_AXES, _CURVED_NOISES = Q, NOISES - 1
_TIMING = _N + _CURVED_NOISES - 1  # the noise that says when in the frame a switch acted
_P_RESIDUAL, _Q_RESIDUAL, _OBSERVED = range(len(INPUTS), len(INPUTS) + 3)  # after the inputs
_LANES = kalman.lanes_for(_CURVED_AXES + _CURVED_NOISES)
WORK = kalman.workspace(_N, _CURVED_NOISES, _OBSERVED, _LANES)
QUERY = query_type(FEATURES, V_MAG, _LANES)


@piece
def start(c: Constants, m: int, rule: Rule, plan: Record, w: Record, query: Record) -> None:
    """From the four terminal measurements to a whole state."""
    reach, points, mapped = kalman.reach_of(rule, len(TERMINAL)), rows(w.points), rows(w.mapped)
    kalman.clear_noise(w)
    for i in range(V_MAG):
        w.centre[i], rows(w.root)[i] = 0.0, 0.0
        for j in range(i + 1):
            w.noise[i, j] = c.tuned[m].start_cov[i, j] + LEAST_VARIANCE * (i == j)
    for i in range(V_MAG, _N):
        w.centre[i], rows(w.root)[i] = plan.measurements[i - PM], 0.0
        w.root[i, i] = plan.sigma[i - PM]
    kalman.spread_points(w, reach, _N, 0)
    for k, state in enumerate((V_MAG, P, Q)):
        rows(query.features)[k] = points[state]
    if c.settings[0].starts_at_rest:
        lanes.find_rest(c.machines[m], query)
    else:
        predict_lanes(c.start, m, query)
    for i in range(_N):
        mapped[i] = rows(query.mean)[i] if i < V_MAG else points[i]
    mapped[DELTA] += points[V_ANG]
    widen(c.settings[0], c.tuned[m], plan, w)
    kalman.linearise(w, rule, reach, _N, 0)  # With no slopes, it is cut off from the past.
    kalman.adopt_output(w)


@piece
def predict(c: Constants, m: int, rule: Rule, plan: Record, w: Record, query: Record) -> None:
    """The terminal takes its new values, and drives the rotor."""
    s, reach = c.settings[0], kalman.reach_of(rule, _N + NOISES)
    points, mapped = rows(w.points), rows(w.mapped)
    kalman.begin_at_belief(w)
    kalman.spread_points(w, reach, _CURVED_AXES, _CURVED_NOISES)
    kalman.clear_noise(w)
    _move_terminal(s, plan, w)
    # A switch may act at any time between two frames, so after a jump the share of the frame that
    # was spent at the new values is uniform. It may also have acted in frames that were missed.
    lateness = plan.missed / 2
    timing = (1 + plan.missed) * math.sqrt((1 - 1 / plan.jump_inflation) / 12)
    foreseen = 0.0  # δ's advance through its acceleration, before the loop finds that
    if s.accelerating_frame and not plan.returning:
        _set_features(0.5, 0.0, w, query)
        speeding = lanes.first_speeding(c, m, query)
        foreseen = 0.5 * s.turn * s.stretch * speeding
    mapped[DELTA] += foreseen
    # A frame longer than the dynamics' own is crossed in parts; a shorter one is a part.
    # A rotor that may be far from its terminal's angle cannot be driven by it.
    parts = 0 if plan.returning else math.ceil(s.stretch - 1e-9)
    for part in range(parts):
        _set_features((part + 0.5) / parts + lateness, timing, w, query)
        lanes.find_increments(c, m, s.stretch / parts, query)
        for k in range(_ROTOR):
            mapped[OMEGA + k] += rows(query.mean)[k]
            w.noise[OMEGA + k, OMEGA + k] += query.variance[k]
    mapped[DELTA] += 0.5 * s.turn * (mapped[OMEGA] - points[OMEGA]) - foreseen
    _set_process_noise(s, c.tuned[m], plan, w)
    widen(s, c.tuned[m], plan, w)
    kept_of_q = plan.carried[Q - V_MAG] * w.root[Q, Q]
    w.noise[Q, Q] = plan.deviation[Q - V_MAG] ** 2 + kept_of_q**2
    kalman.linearise(w, rule, reach, _N, _CURVED_AXES)
    w.slopes[Q, Q] = kept_of_q
    kalman.adopt_output(w)


@piece
def _move_terminal(s: Record, plan: Record, w: Record) -> None:
    points, mapped = rows(w.points), rows(w.mapped)
    for i in range(_N):
        mapped[i] = points[i]
    drift = s.turn * (points[OMEGA] - 1)
    mapped[DELTA] += drift
    mapped[V_ANG] += drift
    for k in range(len(TERMINAL)):
        if plan.read[k]:
            mapped[V_MAG + k] = plan.terminal[k] + plan.carried[k] * points[V_MAG + k]
    for k in range(Q - V_MAG):
        mapped[V_MAG + k] += plan.deviation[k] * points[_N + k]


@piece
def _set_features(share: float, timing: float, w: Record, query: Record) -> None:
    lanes.set_drive(w.points, w.mapped, share + timing * rows(w.points)[_TIMING], query)


@piece
def _set_process_noise(s: Record, tuned: Record, plan: Record, w: Record) -> None:
    """From the model's variances, which the `noise` holds."""
    noise = w.noise
    noise[DELTA, DELTA] = LEAST_VARIANCE
    for state in range(OMEGA, PM):
        scale = (
            tuned.speed_variance if state == OMEGA else tuned.flux_variance * plan.jump_inflation
        )
        noise[state, state] *= scale * plan.inflation[AXIS[state]]
        # With p unread for long, the rotor is driven by a stale one. That error repeats frame
        # after frame, so as white noise it must be some times larger than each change.
        change = w.mapped[state, 0] - w.mean[state]
        noise[state, state] += (s.gap_noise * plan.lacks_power * change) ** 2
    for state in range(PM, V_MAG):
        walk = tuned.walk[state - PM] * plan.inflation[AXIS[state]]
        noise[state, state] = walk + plan.input_step[state - PM] ** 2
    speeding, fluxing = w.mapped[OMEGA, 0] - w.mean[OMEGA], w.mapped[EQ2, 0] - w.mean[EQ2]
    # Without this, a machine whose inertia is not its model's is trusted through a swing.
    noise[OMEGA, OMEGA] += (s.inertia_noise * speeding) ** 2
    # The controls act when the machine moves.
    droop = (s.droop_noise * (w.mean[OMEGA] - 1)) ** 2 * s.stretch * tuned.period
    noise[PM, PM] += (s.governor_noise * speeding) ** 2 + droop * min(plan.inflation[Q_AXIS], 1.0)
    noise[VF, VF] += (s.exciter_noise * fluxing) ** 2


@piece
def update(
    c: Constants, m: int, rule: Rule, plan: Record, memory: Record, w: Record, query: Record
) -> None:
    """The power that the rotor's state implies must be the terminal's."""
    s, added = c.settings[0], (0.0, 0.0, 0.0)
    kalman.begin_at_belief(w)
    if plan.returning:  # Gauss-Newton finds the rotor, beginning at the load angle that it had.
        rule = Rule(0.0, _MOST_ITERATIONS, rule.information)
        w.step[DELTA] = plan.angle_jump / w.root[DELTA, DELTA]
        for i in range(_N):
            w.centre[i] += w.root[i, DELTA] * w.step[DELTA]
    reach = kalman.reach_of(rule, _N)
    for iteration in range(rule.iterations):
        kalman.spread_points(w, reach, _N, 0)
        lanes.implied_power(c, m, w, query)
        _observe(s, c.tuned[m], plan, w, query)
        kalman.linearise(w, rule, reach, _OBSERVED, _N)
        for k in range(_OBSERVED):
            w.innovation[k] = -w.output[k]
        if s.misfit_rate and not iteration:
            added = _gate(s, memory, w, query)
        kalman.add_noise(w, _P_RESIDUAL, _P_RESIDUAL, added[0])
        kalman.add_noise(w, _Q_RESIDUAL, _P_RESIDUAL, added[1])
        kalman.add_noise(w, _Q_RESIDUAL, _Q_RESIDUAL, added[2])
        if kalman.gauss_newton_step(w, rule) and iteration:
            break
    kalman.finish_update(w, rule)


@piece
def _observe(s: Record, tuned: Record, plan: Record, w: Record, query: Record) -> None:
    """The residuals of the inputs and of the stator, and their noise."""
    points, mapped = rows(w.points), rows(w.mapped)
    for k in range(_OBSERVED):
        rows(w.noise)[k] = 0.0
        w.noise[k, k] = LEAST_VARIANCE
    for k in range(len(INPUTS)):
        mapped[k] = points[PM + k] - plan.measurements[k]
        if math.isnan(plan.measurements[k]):  # With no residual, it tells nothing.
            mapped[k] = 0.0
        w.noise[k, k] += plan.sigma[k] ** 2
    mapped[_P_RESIDUAL], mapped[_Q_RESIDUAL] = mapped[P] - points[P], mapped[Q] - points[Q]
    # What a model omits, such as a damper winding, shows most while the terminal moves fast.
    scale = tuned.current_variance * plan.jump_inflation
    vd, vq = query.features[VD, 0], query.features[VQ, 0]
    d = scale * plan.inflation[D_AXIS] * (query.variance[D_AXIS] + s.least_current_variance)
    q = scale * plan.inflation[Q_AXIS] * (query.variance[Q_AXIS] + s.least_current_variance)
    w.noise[_P_RESIDUAL, _P_RESIDUAL] += vd**2 * d + vq**2 * q
    w.noise[_Q_RESIDUAL, _P_RESIDUAL] += vd * vq * (d - q)
    w.noise[_Q_RESIDUAL, _Q_RESIDUAL] += vq**2 * d + vd**2 * q


@piece
def _gate(s: Record, memory: Record, w: Record, query: Record) -> tuple[float, float, float]:
    """The noise (pp, qp, qq) that brings the stator within its gate. The inflation follows."""
    pp, qp = w.output_cov[_P_RESIDUAL, _P_RESIDUAL], w.output_cov[_Q_RESIDUAL, _P_RESIDUAL]
    qq, excess = w.output_cov[_Q_RESIDUAL, _Q_RESIDUAL], 0.0
    vd, vq = query.features[VD, 0], query.features[VQ, 0]
    for axis, (on_p, on_q) in enumerate(((vd, vq), (vq, -vd))):
        along = on_p * w.innovation[_P_RESIDUAL] + on_q * w.innovation[_Q_RESIDUAL]
        square = along**2 / (on_p**2 * pp + 2 * on_p * on_q * qp + on_q**2 * qq)
        square = 0.0 if math.isnan(square) else square
        memory.inflation[axis] = next_inflation(memory.inflation[axis], square, s)
        excess = max(excess, square / s.misfit_gate - 1)
    # With V unread or a flux in doubt, both axes are wide, and only their difference shows a spike.
    p, q = w.innovation[_P_RESIDUAL], w.innovation[_Q_RESIDUAL]
    joint = (qq * p**2 - 2 * qp * p * q + pp * q**2) / (pp * qq - qp**2)
    if joint > s.joint_gate * (1 + excess):
        excess = joint / s.joint_gate - 1
    return excess * pp, excess * qp, excess * qq
