"""The compiled twin of `terminal.py`'s three maps, each under the filter: start, predict, update.

Each moves the workspace's `mean` and `cov`. A test holds them to the generic filters' results.
"""

import math

from ...filters import twin
from ...filters.compiled import Record, piece
from ...filters.twin import LANES, Rule
from ..gp.lanes import first_mean, predict_lanes
from .constants import Constants
from .misfit import next_inflation
from .physics_twin import MID_POWER, MID_VD, MID_VQ, at_rest, integrate
from .stator import D_AXIS, Q_AXIS, VD, VQ, find_currents, implied_power, rotor_voltage
from .terminal import (
    AXIS,
    DELTA,
    EQ2,
    INPUTS,
    LAYOUT,
    LEAST_VARIANCE,
    NOISES,
    OMEGA,
    PM,
    TERMINAL,
    V_ANG,
    V_MAG,
    VF,
    P,
    Q,
)

_ROTOR = PM - OMEGA  # states that the model moves: ω and the fluxes
_TIMING = len(LAYOUT) + NOISES - 1  # the noise that says when in the frame a switch acted
_P_RESIDUAL, _Q_RESIDUAL, OBSERVED = range(len(INPUTS), len(INPUTS) + 3)  # outputs after the inputs


@piece
def start(c: Constants, m: int, rule: Rule, plan: Record, w: Record, query: Record) -> None:
    """From the four terminal measurements to a whole state."""
    machine, reach = c.machines[m], twin.reach_of(rule, len(TERMINAL))
    for i in range(len(LAYOUT)):
        w.centre[i] = plan.measurements[i - PM] if i >= V_MAG else 0.0
        for j in range(len(LAYOUT)):
            w.root[i, j] = plan.sigma[i - PM] if i == j >= V_MAG else 0.0
            w.output_cov[i, j] = (
                machine.start_cov[i, j] + LEAST_VARIANCE * (i == j) if max(i, j) < V_MAG else 0.0
            )
    twin.spread_points(w, reach)
    for lane in range(LANES):
        for k, state in enumerate((V_MAG, P, Q)):
            query.features[k, lane] = w.points[state, lane]
    if c.settings[0].starts_at_rest:
        at_rest(machine, w, query)
    else:
        predict_lanes(c.start, m, query)
    for i in range(len(LAYOUT)):
        for lane in range(LANES):
            w.mapped[i, lane] = query.mean[i, lane] if i < V_MAG else w.points[i, lane]
    for lane in range(LANES):
        w.mapped[DELTA, lane] += w.points[V_ANG, lane]
    twin.linearise(w, rule, reach, len(LAYOUT))
    twin.copy_belief(w.output, w.output_cov, w.mean, w.cov)


@piece
def predict(c: Constants, m: int, rule: Rule, plan: Record, w: Record, query: Record) -> None:
    """The terminal takes its new values, and drives the rotor."""
    s, reach = c.settings[0], twin.reach_of(rule, len(LAYOUT) + NOISES)
    twin.begin_at_belief(w)
    twin.spread_points(w, reach)
    twin.clear_output_cov(w)
    _move_terminal(s, plan, w)
    # The share of the frame that was spent at the new values is uniform after a jump, and frames
    # that were missed are made up for.
    lateness, timing = (
        plan.missed / 2,
        (1 + plan.missed) * math.sqrt((1 - 1 / plan.jump_inflation) / 12),
    )
    foreseen = 0.0  # δ's advance through its acceleration, before the loop finds that
    if s.accelerating_frame:
        _find_increments(c, m, 0.5, 0.0, w, query, True)
        foreseen = 0.5 * s.turn * s.stretch * query.mean[0, 0]
    for lane in range(LANES):
        w.mapped[DELTA, lane] += foreseen
    parts = math.ceil(s.stretch - 1e-9)
    for part in range(parts):
        _find_increments(c, m, (part + 0.5) / parts + lateness, timing, w, query, False)
        for k in range(_ROTOR):
            w.output_cov[OMEGA + k, OMEGA + k] += s.stretch / parts * query.variance[k]
            for lane in range(LANES):
                w.mapped[OMEGA + k, lane] += s.stretch / parts * query.mean[k, lane]
    for lane in range(LANES):
        w.mapped[DELTA, lane] += (
            0.5 * s.turn * (w.mapped[OMEGA, lane] - w.points[OMEGA, lane]) - foreseen
        )
    _set_process_noise(s, c.machines[m], plan, w)
    twin.linearise(w, rule, reach, len(LAYOUT))
    twin.copy_belief(w.output, w.output_cov, w.mean, w.cov)


@piece
def _move_terminal(s: Record, plan: Record, w: Record) -> None:
    for i in range(len(LAYOUT)):
        for lane in range(LANES):
            w.mapped[i, lane] = w.points[i, lane]
    for lane in range(LANES):
        drift = s.turn * (w.points[OMEGA, lane] - 1)
        w.mapped[DELTA, lane] += drift
        w.mapped[V_ANG, lane] += drift
    for k in range(len(TERMINAL)):
        is_read, value, deviation = plan.read[k], plan.terminal[k], plan.deviation[k]
        for lane in range(LANES):
            moved = value if is_read else w.mapped[V_MAG + k, lane]
            w.mapped[V_MAG + k, lane] = moved + deviation * w.points[len(LAYOUT) + k, lane]


@piece
def _find_increments(
    c: Constants, m: int, share: float, timing: float, w: Record, query: Record, centre_only: bool
) -> None:
    """With the rotor as it is by now, and the terminal `share` of the way to its new values."""
    for k in range(V_MAG - OMEGA):
        for lane in range(LANES):
            query.features[k, lane] = w.mapped[OMEGA + k, lane]
    for lane in range(LANES):
        way = share + timing * w.points[_TIMING, lane]
        (vd, vq), (new_vd, new_vq) = rotor_voltage(w.points, lane), rotor_voltage(w.mapped, lane)
        query.features[MID_VD, lane] = vd + way * (new_vd - vd)
        query.features[MID_VQ, lane] = vq + way * (new_vq - vq)
        query.features[MID_POWER, lane] = w.points[P, lane] + way * (
            w.mapped[P, lane] - w.points[P, lane]
        )
    s = c.settings[0]
    if centre_only and not s.integration_steps:
        query.mean[0, 0] = first_mean(c.increment, m, query)
    else:
        predict_lanes(c.increment, m, query)
    if s.integration_steps:
        integrate(s, c.machines[m], query, 1 if centre_only else LANES)


@piece
def _set_process_noise(s: Record, machine: Record, plan: Record, w: Record) -> None:
    """From the model's variances, which `output_cov` holds. `TerminalStep` gives the reasons."""
    noise = w.output_cov
    noise[DELTA, DELTA] = LEAST_VARIANCE
    for state in range(OMEGA, PM):
        scale = (
            machine.speed_variance
            if state == OMEGA
            else machine.flux_variance * plan.jump_inflation
        )
        noise[state, state] *= scale * plan.inflation[AXIS[state - OMEGA]]
        noise[state, state] += (
            s.gap_noise * plan.in_gap * (w.mapped[state, 0] - w.mean[state])
        ) ** 2
    for state in range(PM, V_MAG):
        walk = machine.walk[state - PM] * plan.inflation[AXIS[state - OMEGA]]
        noise[state, state] = walk + plan.input_step[state - PM] ** 2
    speeding, fluxing = w.mapped[OMEGA, 0] - w.mean[OMEGA], w.mapped[EQ2, 0] - w.mean[EQ2]
    droop = (s.droop_noise * (w.mean[OMEGA] - 1)) ** 2 * s.stretch * s.own_period
    noise[OMEGA, OMEGA] += (s.inertia_noise * speeding) ** 2
    noise[PM, PM] += (s.governor_noise * speeding) ** 2 + droop * min(plan.inflation[Q_AXIS], 1.0)
    noise[VF, VF] += (s.exciter_noise * fluxing) ** 2


@piece
def update(
    c: Constants, m: int, rule: Rule, plan: Record, memory: Record, w: Record, query: Record
) -> None:
    """The power that the rotor's state implies must be the terminal's."""
    s, reach = c.settings[0], twin.reach_of(rule, len(LAYOUT))
    twin.begin_at_belief(w)
    added = (0.0, 0.0, 0.0)
    for iteration in range(rule.iterations):
        twin.spread_points(w, reach)
        find_currents(c.current, m, w, query)
        _observe(s, c.machines[m], plan, w, query)
        twin.linearise(w, rule, reach, OBSERVED)
        for k in range(OBSERVED):
            w.innovation[k] = -w.output[k]
        if s.misfit_rate and not iteration:
            added = _gate(s, memory, w, query)
        w.output_cov[_P_RESIDUAL, _P_RESIDUAL] += added[0]
        w.output_cov[_Q_RESIDUAL, _P_RESIDUAL] += added[1]
        w.output_cov[_Q_RESIDUAL, _Q_RESIDUAL] += added[2]
        if twin.gauss_newton_step(w) and iteration:
            break
    twin.finish_update(w)


@piece
def _observe(s: Record, machine: Record, plan: Record, w: Record, query: Record) -> None:
    """The residuals of the inputs and of the stator, and their noise."""
    for k in range(OBSERVED):
        for j in range(OBSERVED):
            w.output_cov[k, j] = LEAST_VARIANCE * (k == j)
    for k in range(len(INPUTS)):  # One that is not read has no residual, and so tells nothing.
        measured = plan.measurements[k]
        w.output_cov[k, k] += plan.sigma[k] ** 2
        for lane in range(LANES):
            w.mapped[k, lane] = 0.0 if math.isnan(measured) else w.points[PM + k, lane] - measured
    for lane in range(LANES):
        p, q = implied_power(query, lane)
        w.mapped[_P_RESIDUAL, lane], w.mapped[_Q_RESIDUAL, lane] = (
            p - w.points[P, lane],
            q - w.points[Q, lane],
        )
    scale, vd, vq = (
        machine.current_variance * plan.jump_inflation,
        query.features[VD, 0],
        query.features[VQ, 0],
    )
    d = scale * plan.inflation[D_AXIS] * (query.variance[D_AXIS] + s.least_current_variance)
    q = scale * plan.inflation[Q_AXIS] * (query.variance[Q_AXIS] + s.least_current_variance)
    w.output_cov[_P_RESIDUAL, _P_RESIDUAL] += vd**2 * d + vq**2 * q
    w.output_cov[_Q_RESIDUAL, _P_RESIDUAL] += vd * vq * (d - q)
    w.output_cov[_Q_RESIDUAL, _Q_RESIDUAL] += vq**2 * d + vd**2 * q


@piece
def _gate(s: Record, memory: Record, w: Record, query: Record) -> tuple[float, float, float]:
    """As `InnovationGate`: the noise to add to the stator's (pp, qp, qq). The inflation follows."""
    pp, qp = w.output_cov[_P_RESIDUAL, _P_RESIDUAL], w.output_cov[_Q_RESIDUAL, _P_RESIDUAL]
    qq, vd, vq = (
        w.output_cov[_Q_RESIDUAL, _Q_RESIDUAL],
        query.features[VD, 0],
        query.features[VQ, 0],
    )
    excess = 0.0
    for axis, (on_p, on_q) in enumerate(((vd, vq), (vq, -vd))):
        along = on_p * w.innovation[_P_RESIDUAL] + on_q * w.innovation[_Q_RESIDUAL]
        square = along**2 / (on_p**2 * pp + 2 * on_p * on_q * qp + on_q**2 * qq)
        square = 0.0 if math.isnan(square) else square
        memory.inflation[axis] = next_inflation(memory.inflation[axis], square, s)
        excess = max(excess, square / s.misfit_gate - 1)
    return excess * pp, excess * qp, excess * qq
