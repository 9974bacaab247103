"""What a frame is to do to a machine: which measurements count, and whether it starts afresh."""

import math

import numpy as np

from ....filters.compiled import Record, piece, record_type
from ....filters.gaussian import Array
from ..dynamics.constants import Constants
from ..layout import DELTA, INPUTS, LAYOUT, MEASUREMENTS, OMEGA, PM, TERMINAL, V_ANG, V_MAG, P
from ..sensors.noise_level import slow_gain
from ..sensors.screening import screen
from .gaps import unseen_angle_variance, weigh_the_unseen
from .tracker_state import FLAGS, Start

_FLAG = np.dtype(bool)
PLAN = record_type(
    measurements=len(MEASUREMENTS),  # NaN for those that are missing or rejected
    sigma=len(MEASUREMENTS),
    correlation=len(MEASUREMENTS),
    expected=len(LAYOUT),  # the state if nothing happens: the terminal turns with the rotor
    jump=len(MEASUREMENTS),  # from that, or 0 for a measurement that is missing
    spread=len(MEASUREMENTS),  # the deviation of each jump
    slack=len(MEASUREMENTS),  # the same as the stator equations take it, however small the noise
    terminal=len(TERMINAL),  # its new values, with the angle on the state's own turn
    deviation=len(TERMINAL),  # of what is new in their noise
    carried=len(TERMINAL),  # the share of each old value that is still in the new one
    input_step=len(INPUTS),  # how far each has moved, if that is plainly more than its noise
    jump_inflation=(),  # 1 while the terminal moves as noise would, and its square beyond
    missed=(),
    inflation=2,
    unseen=len(LAYOUT),  # the variances that the frames which were not seen may hide
    unseen_cross=(),  # and the covariance of δ and ω
    angle_jump=(),  # from where a running belief has it
    doubt=(),
    in_bands=(),  # the share of them that is in the bands, and not in the belief
    widening=(),  # the share of them that this frame adds to the belief
    foreseen=(),  # that share at the end of this gap, if a first pass has found it
    moved=len(TERMINAL),  # since the start
    large=FLAGS,
    rejected=FLAGS,
    read=np.dtype((np.uint8, len(TERMINAL))),
    running=_FLAG,
    starting=_FLAG,
    complete=_FLAG,
    lacks_power=_FLAG,
    returning=_FLAG,  # to a terminal that may be far from where the belief has it
)


@piece
def plan_frame(
    c: Constants,
    m: int,
    mean: Array,
    cov: Array,
    memory: Record,
    plan: Record,
    w: Record,
    query: Record,
) -> None:
    """Fill in a plan that holds its `measurements` and their noise, and move the `memory` on."""
    s = c.settings[0]
    strayed = unseen_angle_variance(s, c.tuned[m], memory.blind)
    plan.running = cov[DELTA, DELTA] < s.give_up_std**2 and strayed < s.give_up_std**2
    for i in range(len(LAYOUT)):
        plan.running &= not math.isnan(mean[i])
    sure = plan.running and memory.consistent_frames >= 0
    if math.isnan(plan.measurements[P - PM]) and memory.missed >= s.most_missed:
        # After a gap, trust persistent measurements over the prediction.
        memory.consistent_frames = min(memory.consistent_frames, 0.0)
    _find_jumps(s, mean, cov, plan)
    judged = sure and memory.blind <= s.most_missed
    if s.screening and judged:
        screen(c, m, memory, plan, w, query)
    contradiction = _set_aside(s, judged, memory, plan) if s.screening else 0.0
    complete, disturbed = True, False
    for k in range(len(INPUTS), len(MEASUREMENTS)):
        complete &= not math.isnan(plan.measurements[k])
        disturbed |= memory.activity[k] > s.disturbed_activity
    for k in range(len(INPUTS), len(MEASUREMENTS)):
        if memory.blind > s.most_missed and not complete:  # It takes all four to end a gap.
            plan.measurements[k], plan.jump[k] = np.nan, 0.0
        plan.read[k - len(INPUTS)] = not math.isnan(plan.measurements[k])
    plan.complete, plan.starting = complete, complete and not sure
    # A machine in a swing is nearer to a belief that has lost its angle than to any rest.
    lost_its_angle = plan.running and disturbed and memory.angle_missed > s.most_missed
    if plan.starting and lost_its_angle:
        plan.starting, memory.consistent_frames = False, 0.0
    plan.angle_jump = 0.0 if plan.starting else plan.jump[V_ANG - PM]
    weigh_the_unseen(s, c.tuned[m], memory, plan)
    most = s.disturbed_consistent_frames if disturbed else s.most_consistent_frames
    consistent_frames = min(memory.consistent_frames + complete - contradiction, most)
    memory.consistent_frames = 0.0 if plan.starting else consistent_frames
    _try_the_start(memory, plan)
    memory.angle_missed = 0.0 if plan.read[V_ANG - V_MAG] else memory.angle_missed + 1
    _weigh_terminal(s, plan)
    _colour_terminal(memory, plan)
    for axis in range(len(plan.inflation)):
        plan.inflation[axis] = memory.inflation[axis] = (
            memory.inflation[axis] if plan.running else 1.0
        )
    has_power, plan.missed = plan.read[P - V_MAG], memory.missed
    plan.lacks_power = not (has_power or memory.blind) and memory.missed >= s.most_missed
    memory.missed = 0.0 if has_power else min(memory.missed + 1, s.most_missed)


@piece
def _find_jumps(s: Record, mean: Array, cov: Array, plan: Record) -> None:
    for i in range(len(LAYOUT)):
        plan.expected[i] = mean[i] if plan.running else 1.0
    drift = s.turn * (plan.expected[OMEGA] - 1)
    plan.expected[DELTA] += drift
    plan.expected[V_ANG] += drift
    for state in range(PM, len(LAYOUT)):
        k, jump = state - PM, plan.measurements[state - PM] - plan.expected[state]
        jump = jump - 2 * np.pi * np.rint(jump / (2 * np.pi)) if state == V_ANG else jump
        plan.jump[k], plan.rejected[k] = 0.0 if math.isnan(jump) else jump, False
        plan.large[k], variance = False, plan.sigma[k] ** 2 + cov[state, state]
        variance += s.turn**2 * cov[OMEGA, OMEGA] * (state == V_ANG)
        quiet = min(s.quiet_step, s.quiet_sigmas * plan.sigma[k])
        plan.spread[k] = math.sqrt(variance + quiet**2)
        plan.slack[k] = math.sqrt(variance + s.quiet_step**2)


@piece
def _set_aside(s: Record, sure: bool, memory: Record, plan: Record) -> float:
    """Take out what is rejected, or comes with no voltage at all, and remember it.

    Returns the frames for which it counts that a terminal measurement is rejected again.
    """
    is_dead, contradiction = plan.measurements[V_MAG - PM] < s.dead_voltage, 0.0
    for k in range(len(MEASUREMENTS)):
        at_terminal = k >= len(INPUTS)
        rejected = bool(plan.rejected[k]) or (
            is_dead and at_terminal and not math.isnan(plan.measurements[k])
        )
        if rejected and memory.rejected[k] and at_terminal:
            contradiction = max(contradiction, s.angle_contradiction if PM + k == V_ANG else 1.0)
        moved = 0.0 if rejected else abs(plan.jump[k]) - s.noise_in_activity * plan.spread[k]
        memory.activity[k] = max(s.activity_memory * memory.activity[k], moved) if sure else 0.0
        if math.isnan(plan.measurements[k]):  # The next jump spans one frame more.
            memory.trend[k] *= sure * (memory.blind + 2) / (memory.blind + 1)
        else:
            is_swinging = moved > 0 and sure and not plan.large[k]
            memory.trend[k] = is_swinging * plan.jump[k] / (memory.blind + 1)
        memory.rejected[k], memory.rejected_jump[k] = rejected, plan.jump[k] * (rejected and sure)
        if rejected:
            plan.measurements[k], plan.jump[k] = np.nan, 0.0
    return contradiction


@piece
def _try_the_start(memory: Record, plan: Record) -> None:
    """If the second frame contradicts the first, either may be bad. So start again, but once."""
    if plan.starting:
        again = memory.start == Start.DOUBTED
        memory.start = Start.CONFIRMED.value if again else Start.ON_ONE_FRAME.value
    elif memory.start == Start.ON_ONE_FRAME:
        memory.start = Start.CONFIRMED.value
        for k in range(len(MEASUREMENTS)):
            if plan.rejected[k]:
                memory.start, memory.consistent_frames = Start.DOUBTED.value, -1.0


@piece
def _weigh_terminal(s: Record, plan: Record) -> None:
    """A value that is not read has probably moved about as far as those that are."""
    largest, size = 0.0, 1.0
    for k in range(len(INPUTS), len(MEASUREMENTS)):
        largest = max(largest, abs(plan.jump[k]))
    for state in range(V_MAG, len(LAYOUT)):
        jump, moved = plan.jump[state - PM], largest * (s.unread_power_gain if state >= P else 1.0)
        unread = math.sqrt(s.quiet_step**2 + moved**2)
        deviation = plan.sigma[state - PM] if plan.read[state - V_MAG] else unread
        plan.terminal[state - V_MAG], plan.deviation[state - V_MAG] = (
            plan.expected[state] + jump,
            deviation,
        )
        size = max(size, abs(jump) / max(deviation, s.quiet_step) / s.switch_sigmas)
    plan.jump_inflation = 1.0 if plan.starting or plan.returning else size**2
    for k in range(len(INPUTS)):
        is_step = abs(plan.jump[k]) > s.input_step_sigmas * plan.sigma[k]
        plan.input_step[k] = plan.jump[k] if is_step else 0.0


@piece
def _colour_terminal(memory: Record, plan: Record) -> None:
    """The last frame's noise was its reading less the state, and a share of that lasts."""
    for k in range(len(TERMINAL)):
        last, correlation = memory.reading[k], plan.correlation[len(INPUTS) + k]
        memory.reading[k] = plan.terminal[k] if plan.read[k] else np.nan
        plan.carried[k] = 0.0 if plan.read[k] else 1.0
        if plan.starting:
            memory.reading[k] = plan.measurements[len(INPUTS) + k]
        elif plan.read[k] and correlation:
            plan.deviation[k] /= slow_gain(correlation)
            if not math.isnan(last):
                plan.terminal[k] -= correlation * last
                plan.deviation[k] *= math.sqrt(1 - correlation**2)
                plan.carried[k] = correlation
