"""What a machine may have done while nobody saw it: in a gap, or before its first frame. Compiled.

The belief coasts as if nothing happened, and its bands allow for anything. The terminal then tells
the two apart. If it is where it was, nothing did happen. If it has moved, the belief is widened to
hold a fault or a swing, and the data narrow it again. A start is the same: the machine is taken to
be at rest, until its voltage or its first frames say otherwise.
"""

import math

from ....filters.compiled import Record, piece
from ....filters.gaussian import Array
from ..layout import DELTA, EQ1, INPUTS, MEASUREMENTS, OMEGA, PM, TERMINAL, V_ANG, V_MAG, VF, P, Q
from ..sensors.noise_level import slow_gain
from ..sensors.screening import VOLTAGE_AS_POWER

_START_WIDTH = 4.0  # times a gap's variances, since not even the state before is known


@piece
def weigh_the_unseen(s: Record, tuned: Record, memory: Record, plan: Record) -> None:
    """Set the plan's `unseen`, and how much of it joins the belief, from screened measurements."""
    period, frames = s.stretch * tuned.period, memory.blind + 1
    blind = not (plan.read[0] or plan.read[P - V_MAG] or plan.read[Q - V_MAG])
    plan.widening, plan.in_bands, plan.returning, memory.blind = 0.0, 0.0, False, frames * blind
    if plan.starting:
        memory.on_trial, memory.doubt = s.trial_seconds, 0.0
        for k in range(len(TERMINAL)):
            memory.first[k] = plan.measurements[len(INPUTS) + k]
    elif plan.complete and max(frames - 1, memory.angle_missed) > s.most_missed:
        # One channel that has moved may be a bad reading, so the second largest move decides.
        plan.returning, plan.widening = True, _movement(s, plan, plan.jump[len(INPUTS) :])[1]
    elif blind:  # A smoother knows how the gap ends, and lets the machine stray in each frame.
        plan.widening, plan.in_bands = plan.foreseen, 1.0 * (not plan.foreseen)
    unspent = 1.0 if plan.foreseen else frames
    _set_unseen(s, tuned, plan, unspent, frames if plan.returning else unspent)
    if memory.on_trial > 0 and not (blind or plan.widening):
        memory.on_trial, plan.in_bands = memory.on_trial - period, s.start_bands
        _set_unseen(s, tuned, plan, s.longest_fault / period, s.longest_fault / period)
        if _is_restless(s, memory, plan):
            plan.returning, plan.widening, plan.in_bands, memory.on_trial = (
                True,
                _START_WIDTH,
                0.0,
                0.0,
            )
    memory.doubt *= math.exp(-period / s.recovery_seconds)
    if plan.returning:
        memory.doubt = max(memory.doubt, min(plan.widening, 1.0))
        for k in range(len(INPUTS), len(MEASUREMENTS)):  # It may be in mid-swing.
            memory.activity[k] = max(memory.activity[k], s.full_movement * min(plan.widening, 1.0))
    plan.doubt = memory.doubt


@piece
def _is_restless(s: Record, memory: Record, plan: Record) -> bool:
    for k in range(len(TERMINAL)):
        plan.moved[k] = plan.measurements[len(INPUTS) + k] - memory.first[k]
    plan.moved[V_ANG - V_MAG] = 0.0  # It turns with the grid's frequency.
    in_a_fault = plan.measurements[V_MAG - PM] < s.low_voltage
    return plan.complete and (in_a_fault or _movement(s, plan, plan.moved)[0] >= s.start_movement)


@piece
def _movement(s: Record, plan: Record, changes: Array) -> tuple[float, float]:
    """The largest and the second largest change beyond the noise, each as a share of a fault's."""
    largest = second = 0.0
    for k in range(len(TERMINAL)):
        sigma = plan.sigma[len(INPUTS) + k] / slow_gain(plan.correlation[len(INPUTS) + k])
        beyond = abs(changes[k]) - s.switch_sigmas * math.sqrt(2) * sigma
        beyond *= VOLTAGE_AS_POWER if V_MAG + k < P else 1.0
        if beyond > second:
            largest, second = max(largest, beyond), min(largest, beyond)
    return min(largest / s.full_movement, 1.0) ** 2, min(second / s.full_movement, 1.0) ** 2


@piece
def _set_unseen(s: Record, tuned: Record, plan: Record, frames: float, flux_frames: float) -> None:
    """The variances that so many frames may hide. The speed walks, and δ is its integral."""
    faults = s.stretch * tuned.period / s.longest_fault  # in a frame
    walk, share = s.unseen_speed**2 * faults, min(flux_frames * faults, 1.0)
    plan.unseen[DELTA], plan.unseen[OMEGA] = unseen_angle_variance(s, tuned, frames), walk * frames
    plan.unseen_cross = walk * s.turn * frames**2 / 2
    for i in range(EQ1, V_MAG):
        usual = tuned.start_cov[i, i]  # which is 0 for a winding that the machine lacks
        plan.unseen[i] = share * (
            s.unseen_flux**2 * (usual > 1e-10) if i < PM else s.unseen_input**2 * usual
        )


@piece
def unseen_angle_variance(s: Record, tuned: Record, frames: float) -> float:
    return (
        (s.unseen_speed * s.turn) ** 2 * s.stretch * tuned.period / s.longest_fault * frames**3 / 3
    )


@piece
def widen(s: Record, tuned: Record, plan: Record, w: Record) -> None:
    """Add to a step's noise what the plan says of the unseen."""
    noise = w.noise
    for i in range(V_MAG):
        noise[i, i] += plan.widening * plan.unseen[i]
    noise[OMEGA, DELTA] += plan.widening * plan.unseen_cross
    if plan.returning:  # The terminal's angle may have jumped for any reason, and δ with it.
        noise[DELTA, DELTA] += plan.angle_jump**2 * (1 - min(plan.foreseen, 1.0))
        noise[DELTA, DELTA] += plan.widening * s.unseen_angle**2
    else:  # The unread angle turns with the rotor.
        noise[V_ANG, DELTA] += plan.widening * plan.unseen[DELTA]
        noise[V_ANG, V_ANG] += plan.widening * plan.unseen[DELTA]
        noise[V_ANG, OMEGA] += plan.widening * plan.unseen_cross
    # While δ is in doubt, controls that are taken for calm would seem to tell where it is.
    for i, share in ((PM, s.recovery_pm), (VF, s.recovery_vf)):
        noise[i, i] += plan.doubt * share**2 * s.stretch * tuned.start_cov[i, i]
    # And what was learned at a wrong angle is partly wrong, so it fades.
    fading = plan.doubt * s.fading_rate * s.stretch * tuned.period
    for i in range(0 if plan.returning or not fading else V_MAG):
        for j in range(i + 1):
            noise[i, j] += fading * w.cov[i, j]
