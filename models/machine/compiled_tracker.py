"""`gp_ukf`'s ordinary frame in machine code.

`MachineTracker` stays the definition. This pass repeats its arithmetic for a machine that is
running and whose measurements pass the gate, which is nearly always. It hands every other case, a
start or a jump, back to it. So what is rare and subtle is written once.
"""

import math
from collections import namedtuple
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...filters.compiled import compiled, inlined
from ...filters.gaussian import Array
from ...filters.kalman import Prediction
from ...filters.linearise import KURTOSIS_WEIGHT
from ..gp.predict import Factors, predict_group
from .learned import LearnedDynamics
from .misfit import next_inflation
from .settings import FilterSettings
from .terminal import (
    AXIS,
    DELTA,
    EQ2,
    LEAST_VARIANCE,
    OMEGA,
    PM,
    V_ANG,
    V_MAG,
    VF,
    P,
)
from .tracker import (
    MachineTracker,
    TrackerState,
)

N, NOISES = 12, 5
WIDE = N + NOISES
_NO_PREDICTION = (np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)), np.empty((0, 0, 0, 0)))


Settings = namedtuple("Settings", list(FilterSettings.model_fields))  # type: ignore[misc]


class Constants(NamedTuple):
    settings: Any  # as `Settings`, which numba can read
    scales: Array
    input_variance: Array
    turn: float
    period: float
    stretch: float
    spread: float
    screening: bool


class Scratch(NamedTuple):
    """Every array that a machine's step needs, made once for all machines."""

    jump: Array
    deviation: Array
    root: Array
    before: Array
    after: Array
    features: Array
    outputs: Array
    variance: Array
    change: Array
    mean: Array
    cov: Array
    lines: Array
    kernel: Array


@dataclass(frozen=True)
class CompiledTracker(MachineTracker):
    """For `LearnedDynamics` under `ukf(spread)`. Its predictions cost time, and are on request."""

    spread: float = 1.0
    keeps_predictions: bool = False

    def plain(self) -> MachineTracker:
        return MachineTracker(self.model, self.filter, self.screening)

    def step(self, state: TrackerState, measurements: Array, sigma: Array) -> TrackerState:
        old, batch = state.arrays(), state.missed.ndim - 1
        new = [array.copy() for array in old]
        given = [np.array(array, order="C") for array in np.broadcast_arrays(measurements, sigma)]
        mean, cov = old[:2]
        predicted = [np.empty(a.shape) for a in (mean, cov, cov)] if self.keeps_predictions else []
        flat = [a.reshape(-1, *a.shape[batch:]) for a in (*new, *given, *predicted)]
        unkept = () if predicted else _NO_PREDICTION
        left = _step_all(*self._parameters, *flat, *unkept).reshape(state.missed.shape)
        if np.count_nonzero(left):
            machines = np.flatnonzero(left.reshape(-1, left.shape[-1]).any(axis=0))
            part: Any = (*[slice(None)] * batch, machines)
            before = TrackerState.of([array[part] for array in old])
            after = self.plain().select(machines).step(before, given[0][part], given[1][part])
            pieces = (*after.arrays(), *astuple(after.predicted))  # type: ignore[arg-type]
            for whole, piece in zip((*new, *predicted), pieces, strict=False):
                whole[left] = piece[left[part]]
        return TrackerState.of(new, Prediction(*predicted) if predicted else None)

    @cached_property
    def _parameters(self) -> tuple[Factors, Factors, Constants]:
        model, dynamics = self.model, self.model.dynamics
        assert isinstance(dynamics, LearnedDynamics)
        constants = Constants(
            Settings(*(float(value) for _, value in model.settings)),
            model.scales,
            dynamics.input_variance,
            model.turn,
            model.stretch / dynamics.frame_rate,
            model.stretch,
            self.spread,
            self.screening,
        )
        return dynamics.increment_gp.factors, dynamics.current_gp.factors, constants


@compiled
def _step_all(
    increment: Factors, current: Factors, c: Constants,
    mean: Array, cov: Array, rejected: Array, rejected_jump: Array, activity: Array,
    consistent_frames: Array, missed: Array, inflation: Array, measurements: Array, sigma: Array,
    predicted_mean: Array, predicted_cov: Array, cross: Array,
) -> Array:  # fmt: skip
    """Step each machine (batch, m) in place. Returns which ones were left untouched."""
    points, size = 2 * WIDE + 1, max(increment.alpha.shape[-1], current.alpha.shape[-1])
    w = Scratch(
        np.empty(6), np.empty(6), np.zeros((N, N)), np.empty((points, N)), np.empty((points, N)),
        np.empty((points, 10)), np.empty((points, 5)), np.empty(5), np.empty((points, 5)),
        np.empty(N), np.empty((N, N)), np.empty((N, points)), np.empty(size),
    )  # fmt: skip
    left = np.ones(consistent_frames.shape, dtype=np.bool_)
    for m in range(
        consistent_frames.shape[1]
    ):  # outermost, so that a machine's GPs stay in the cache
        for b in range(consistent_frames.shape[0]):
            x, p, z, s = mean[b, m], cov[b, m], measurements[b, m], sigma[b, m]
            sure = (
                p[DELTA, DELTA] < c.settings.restart_std**2
                and consistent_frames[b, m] >= 0
                and not math.isnan(x[DELTA])
            )
            drifting = (
                p[DELTA, V_ANG]
                > (c.settings.drift_sigmas * (s[V_ANG - PM] + c.settings.quiet_step)) ** 2
            )
            if not sure or drifting or not _is_calm(c, x, p, activity[b, m], z, s, w):
                continue
            jump_inflation = _weigh_terminal(c, z, s, w)
            if not _cholesky(p, w.root, N):
                continue
            _predict(increment, c, m, x, z, s, jump_inflation, missed[b, m], inflation[b, m], w)
            if len(cross):
                _keep_prediction(w, predicted_mean[b, m], predicted_cov[b, m], cross[b, m])
            if not _cholesky(w.cov, w.root, N):
                continue
            if not _update(current, c, m, z, s, jump_inflation, inflation[b, m], w):
                continue
            most = c.settings.most_consistent_frames
            for k in range(6 * c.screening):
                moved = abs(w.jump[k]) - c.settings.noise_in_activity * _spread(c, p, s, k)
                activity[b, m, k] = max(c.settings.activity_memory * activity[b, m, k], moved)
                if k >= 2 and activity[b, m, k] > c.settings.disturbed_activity:
                    most = c.settings.disturbed_consistent_frames
                rejected[b, m, k], rejected_jump[b, m, k] = False, 0.0
            complete = not math.isnan(z[2] + z[3] + z[4] + z[5])
            outside_gap = not math.isnan(z[P - PM]) or missed[b, m] < c.settings.most_missed
            consistent_frames[b, m] = min(consistent_frames[b, m] * outside_gap + complete, most)
            missed[b, m] = (
                min(missed[b, m] + 1, c.settings.most_missed) if math.isnan(z[P - PM]) else 0.0
            )
            for i in range(N):
                x[i] = w.mean[i]
                for j in range(N):
                    p[i, j] = w.cov[i, j]
            left[b, m] = False
    return left


@inlined
def _spread(c: Constants, cov: Array, sigma: Array, k: int) -> float:
    return math.sqrt(sigma[k] ** 2 + cov[PM + k, PM + k] + c.settings.quiet_step**2)


@compiled
def _is_calm(
    c: Constants, x: Array, cov: Array, activity: Array, z: Array, sigma: Array, w: Scratch
) -> bool:
    """Find each measurement's jump, and whether `screen` would pass them all without a thought."""
    calm = not z[V_MAG - PM] < c.settings.dead_voltage
    for k in range(6):
        jump = z[k] - x[PM + k]
        if PM + k == V_ANG:
            jump -= c.turn * (x[OMEGA] - 1)
            jump -= 2 * np.pi * np.rint(jump / (2 * np.pi))
        w.jump[k] = 0.0 if math.isnan(jump) else jump
        calm &= (
            abs(w.jump[k])
            <= c.settings.gate * _spread(c, cov, sigma, k) + c.settings.activity_gate * activity[k]
        )
    return calm or not c.screening


@compiled
def _weigh_terminal(c: Constants, z: Array, sigma: Array, w: Scratch) -> float:
    """As `TerminalModel.step_to`: set the terminal's deviations, and return its jump_inflation."""
    largest, size = 0.0, 1.0
    for k in range(2, 6):
        largest = max(largest, abs(w.jump[k]))
    for k in range(2, 6):
        moved = largest * (c.settings.unread_power_gain if PM + k >= P else 1.0)
        w.deviation[k] = math.hypot(c.settings.quiet_step, moved) if math.isnan(z[k]) else sigma[k]
        size = max(
            size,
            abs(w.jump[k]) / max(w.deviation[k], c.settings.quiet_step) / c.settings.switch_sigmas,
        )
    return size**2


@compiled
def _predict(
    gp: Factors,
    c: Constants,
    m: int,
    x: Array,
    z: Array,
    sigma: Array,
    jump_inflation: float,
    missed: float,
    inflation: Array,
    w: Scratch,
) -> None:
    """As `TerminalStep.transition` under the unscented transform, into `w.mean` and `w.cov`."""
    count, reach = 2 * WIDE + 1, c.spread * math.sqrt(WIDE)
    before, after, features, change = w.before, w.after, w.features, w.change
    _sigma_points(x, w.root, reach, WIDE, before)
    for s in range(count):
        for i in range(N):
            after[s, i] = before[s, i]
        drift = c.turn * (before[s, OMEGA] - 1)
        after[s, DELTA] += drift
        after[s, V_ANG] += drift
        for i in range(V_MAG, N):
            if not math.isnan(z[i - PM]):
                after[s, i] = x[i] + w.jump[i - PM] + c.turn * (x[OMEGA] - 1) * (i == V_ANG)
            after[s, i] += w.deviation[i - PM] * reach * _side(s, N + i - V_MAG, WIDE)
    parts = math.ceil(c.stretch - 1e-9)
    length, timing = c.stretch / parts, (1 + missed) * math.sqrt((1 - 1 / jump_inflation) / 12)
    change[:], w.cov[:] = 0.0, 0.0
    foreseen = 0.0
    if c.settings.accelerating_frame:
        _set_features(0, 0.5, w)
        predict_group(gp, m, features, 1, w.outputs, w.variance, w.kernel)
        foreseen = 0.5 * c.turn * c.stretch * w.outputs[0, 0]
        for s in range(count):
            after[s, DELTA] += foreseen
    for part in range(parts):
        for s in range(count):
            share = (part + 0.5) / parts + missed / 2 + timing * reach * _side(s, WIDE - 1, WIDE)
            _set_features(s, share, w)
        predict_group(gp, m, features, count, w.outputs, w.variance, w.kernel)
        for o in range(5):
            scale = c.scales[m, 0] ** 2 if o == 0 else c.scales[m, 1] ** 2 * jump_inflation
            w.cov[OMEGA + o, OMEGA + o] += length * w.variance[o] * scale * inflation[AXIS[o]]
            for s in range(count):
                change[s, o] += length * w.outputs[s, o]
    for s in range(count):
        after[s, DELTA] += 0.5 * c.turn * change[s, 0] - foreseen
        for o in range(5):
            after[s, OMEGA + o] += change[s, o]
    w.cov[DELTA, DELTA] = LEAST_VARIANCE
    w.cov[OMEGA, OMEGA] += (c.settings.inertia_noise * change[0, 0]) ** 2
    if math.isnan(z[P - PM]) and missed >= c.settings.most_missed:
        for o in range(5):
            w.cov[OMEGA + o, OMEGA + o] += (c.settings.gap_noise * change[0, o]) ** 2
    for k in range(2):
        step = w.jump[k] if abs(w.jump[k]) > c.settings.input_step_sigmas * sigma[k] else 0.0
        w.cov[PM + k, PM + k] = (
            c.stretch * c.input_variance[m, k] * c.scales[m, 3 + k] ** 2 * inflation[AXIS[5 + k]]
            + step**2
        )
    w.cov[PM, PM] += (c.settings.governor_noise * change[0, 0]) ** 2
    droop = (c.settings.droop_noise * (x[OMEGA] - 1)) ** 2 * c.period
    w.cov[PM, PM] += droop * min(inflation[1], 1.0)
    w.cov[VF, VF] += (c.settings.exciter_noise * change[0, EQ2 - OMEGA]) ** 2
    _add_moments(after, N, WIDE, c.spread, w.mean, w.cov, w.lines)


@inlined
def _set_features(s: int, share: float, w: Scratch) -> None:
    """As `increment_features` for a sigma point, whose rotor has moved by `w.change` so far."""
    before, after, features = w.before, w.after, w.features
    for i in range(7):
        features[s, i] = before[s, OMEGA + i] + (w.change[s, i] if i < 5 else 0.0)
    (vd, vq), (new_vd, new_vq) = _rotor_voltage(before[s]), _rotor_voltage(after[s])
    features[s, 7], features[s, 8] = vd + share * (new_vd - vd), vq + share * (new_vq - vq)
    features[s, 9] = before[s, P] + share * (after[s, P] - before[s, P])


@compiled
def _keep_prediction(w: Scratch, mean: Array, cov: Array, cross: Array) -> None:
    for i in range(N):
        mean[i] = w.mean[i]
        for j in range(N):
            cov[i, j], cross[i, j] = w.cov[i, j], 0.0
            for axis in range(i + 1):
                cross[i, j] += w.root[i, axis] * w.lines[j, axis]


@compiled
def _update(
    gp: Factors,
    c: Constants,
    m: int,
    z: Array,
    sigma: Array,
    jump_inflation: float,
    inflation: Array,
    w: Scratch,
) -> bool:
    """As `TerminalStep.observation`, on `w.mean`, `w.cov` and `inflation` in place."""
    count, points, features, seen = 2 * N + 1, w.before, w.features, w.after
    _sigma_points(w.mean, w.root, c.spread * math.sqrt(N), N, points)
    for s in range(count):
        for i in range(4):
            features[s, i] = points[s, OMEGA + 1 + i]
        features[s, 4], features[s, 5] = _rotor_voltage(points[s])
    predict_group(gp, m, features, count, w.outputs, w.variance, w.kernel)
    for s in range(count):
        vd, vq, i_d, i_q = features[s, 4], features[s, 5], w.outputs[s, 0], w.outputs[s, 1]
        for k in range(2):  # An input that is not read is seen as a constant, which tells nothing.
            seen[s, k] = 0.0 if math.isnan(z[k]) else points[s, PM + k] - z[k]
        seen[s, 2], seen[s, 3] = (
            vd * i_d + vq * i_q - points[s, P],
            vq * i_d - vd * i_q - points[s, P + 1],
        )

    innovation, cov, gain = w.deviation, w.change, w.outputs  # These three are free by now.
    scale, vd, vq = c.scales[m, 2] ** 2 * jump_inflation, features[0, 4], features[0, 5]
    d, q = (
        scale * inflation[0] * (w.variance[0] + c.settings.least_current_variance),
        scale * inflation[1] * (w.variance[1] + c.settings.least_current_variance),
    )
    cov[:4] = 0.0
    cov[0, 0], cov[1, 1], cov[3, 2] = sigma[0] ** 2, sigma[1] ** 2, vd * vq * (d - q)
    cov[2, 2], cov[3, 3] = vd**2 * d + vq**2 * q, vq**2 * d + vd**2 * q
    for k in range(4):
        cov[k, k] += LEAST_VARIANCE
    _add_moments(seen, 4, N, c.spread, innovation, cov, w.lines)
    squares = (
        _normalised_square(vd, vq, innovation, cov),
        _normalised_square(vq, -vd, innovation, cov),
    )
    if c.settings.misfit_rate and max(squares) > c.settings.misfit_gate:  # as `InnovationGate`
        for i, j in ((2, 2), (3, 2), (3, 3)):
            cov[i, j] *= max(squares) / c.settings.misfit_gate
    if not _cholesky(cov, cov, 4):
        return False
    for axis in range(2):
        inflation[axis] = next_inflation(inflation[axis], squares[axis], c.settings)
    # With S = C·Cᵀ and G = Pxz·C⁻ᵀ, the mean falls by G·C⁻¹·innovation and the covariance by G·Gᵀ.
    for k in range(4):
        for j in range(k):
            innovation[k] -= cov[k, j] * innovation[j]
        innovation[k] /= cov[k, k]
        for i in range(N):
            total = 0.0
            for j in range(i + 1):
                total += w.root[i, j] * w.lines[k, j]
            for j in range(k):
                total -= cov[k, j] * gain[i, j]
            gain[i, k] = total / cov[k, k]
            w.mean[i] -= gain[i, k] * innovation[k]
        for i in range(N):
            for j in range(N):
                w.cov[i, j] -= gain[i, k] * gain[j, k]
    return True


@inlined
def _normalised_square(on_p: float, on_q: float, innovation: Array, cov: Array) -> float:
    """Of the stator's innovation along a direction in (p, q)."""
    variance = on_p**2 * cov[2, 2] + 2 * on_p * on_q * cov[3, 2] + on_q**2 * cov[3, 3]
    return (on_p * innovation[2] + on_q * innovation[3]) ** 2 / variance


@inlined
def _side(point: int, axis: int, axes: int) -> int:
    """+1 or −1 if this sigma point lies out along this axis, and else 0."""
    return (point == 1 + axis) - (point == 1 + axes + axis)


@inlined
def _rotor_voltage(state: Array) -> tuple[float, float]:
    load_angle = state[DELTA] - state[V_ANG]
    return state[V_MAG] * math.sin(load_angle), state[V_MAG] * math.cos(load_angle)


@compiled
def _sigma_points(mean: Array, root: Array, reach: float, axes: int, points: Array) -> None:
    for i in range(N):
        for s in range(2 * axes + 1):
            points[s, i] = mean[i]
        for axis in range(i + 1):
            points[1 + axis, i] += reach * root[i, axis]
            points[1 + axes + axis, i] -= reach * root[i, axis]


@compiled
def _add_moments(
    mapped: Array, size: int, axes: int, spread: float, mean: Array, cov: Array, lines: Array
) -> None:
    """As `unscented`: set the mean and the Jacobian, and add their squares to the lower `cov`."""
    reach = spread * math.sqrt(axes)
    for i in range(size):
        shift = 0.0
        for axis in range(axes):
            ahead, behind = mapped[1 + axis, i], mapped[1 + axes + axis, i]
            lines[i, axis] = (ahead - behind) / (2 * reach)
            lines[i, axes + axis] = (0.5 * (ahead + behind) - mapped[0, i]) / reach
            shift += lines[i, axes + axis] / reach
        mean[i], lines[i, 2 * axes] = (
            mapped[0, i] + shift,
            math.sqrt(KURTOSIS_WEIGHT - spread**2) * shift,
        )
        for j in range(i + 1):
            total = cov[i, j]
            for k in range(2 * axes + 1):
                total += lines[i, k] * lines[j, k]
            cov[i, j] = cov[j, i] = total


@compiled
def _cholesky(matrix: Array, root: Array, size: int) -> bool:
    """The lower factor into `root`, which may be `matrix`; False if there is none."""
    for j in range(size):
        for i in range(j, size):
            total = matrix[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            if i == j and not total > 0:
                return False
            root[i, j] = math.sqrt(total) if i == j else total / root[j, j]
    return True
