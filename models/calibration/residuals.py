"""What is left when a sheet's equations are held against an event, and how much that may be.

The q axis gives δ from the phasors, and the swing equation gives it again from p. Their difference
is the first residual. With a recorded vf, the d axis's flux is a second one. Each is linear in
some unknowns that are of no interest, such as the governor's gains.

Neither is white: noise on p is integrated twice, the turbine wanders, a switch acts at an unknown
moment, and no machine is its model. A small Kalman filter holds all that, and its normalised
innovations are the rows of a least-squares fit. How strong each part is, the event itself says.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from ...filters.compiled import compiled, inlined
from ...filters.gaussian import Array
from ..plant.motion import acceleration, air_gap_power
from ..plant.park import in_any_frame
from ..plant.sheet import Sheet
from .events import Stretch
from .governor import GAIN_DEVIATIONS, TURBINE_LAGS
from .options import CalibrationOptions
from .playback import Rest, follow_phasors

# The deviations of the linear unknowns: the governor's gains, then the skews of θ and of vf, in s
UNKNOWNS = np.r_[GAIN_DEVIATIONS, 0.001, 0.02]
ROW = 0.1  # s that are averaged into a row; anything faster is mostly noise, which biases a fit
_DIFFUSE = np.array([1.0, 10.0, 100.0]) ** 2  # rad, rad/s and rad/s²
# The strengths: of white noise, of pm's walk in pu/√s, of pm's error for a change in speed, and of
# the model's error for a change in current, in calm frames and in disturbed ones.
_WHITE, _WALK, _CONTROL, CALM_ERROR, _ROUGH_ERROR = range(5)
_MODEL_ERRORS, _START = slice(CALM_ERROR, None), np.log([1.0, 1e-3, 1.0, 0.03, 0.1])
# An error model's states, and then the row that sees the first and the two fluxes
_ANGLE, _SPEED, _ACCELERATION, _SLOW_FLUX, _FAST_FLUX, _ROW_ITSELF = range(6)
SKEW = -2  # of θ, among the unknowns
_NUDGE = 1e-4
_BOUNDS = np.log([(0.7, 30), (1e-5, 0.1), (0.03, 100), (1e-3, 3), (3e-3, 10)])
# A control's fit has so many unknowns that it could take up every error, and then claim too much.
LEAST_FOR_A_CONTROL = np.log([0.7, 1e-5, 0.3, 0.01, 0.03])


def residuals(sheet: Sheet, event: Stretch, scale: float, valve: Array) -> list[Array]:
    """For each axis that can be tested, columns (rows, 1 + unknowns): residual = first − rest·β."""
    rest, h = Rest.of(sheet, event), event.period
    delta, excess_flux = follow_phasors(rest, event, scale)
    w, swung = rest.machine, swing(rest, event, rest.pm)
    # A governor acts on the speed's change since the start, and δ is that integrated.
    first = event.frames(0.5)
    frame = np.arange(len(delta)) - (first - 1) / 2
    slope = frame[:first] @ delta[:first] / np.sum(frame[:first] ** 2)
    turned = delta - delta[:first].mean() - slope * frame
    columns = np.zeros((len(delta), 1 + len(UNKNOWNS)))
    opened = lagged(lagged(lagged(turned, valve[0], h), valve[1], h), valve[1], h)
    through = np.array([turned, *(lagged(opened, lag, h) for lag in TURBINE_LAGS)]).T
    columns[:, 1:-2] = (np.cumsum(through, axis=0) - (through + through[0]) / 2) * (-h / w.inertia)
    columns[:, 0] = delta - swung - w.damping * columns[:, 1]
    columns[:, -2] = np.gradient(event.values[:, 1], h)
    if not event.has_vf or sheet.order == 2:
        return [in_rows(columns, event)]
    d_axis = np.zeros_like(columns)
    d_axis[:, 0], d_axis[:, -1] = excess_flux, (rest.field(event, scale) - rest.vf) / w.td1
    return [in_rows(columns, event), in_rows(d_axis, event)]


def air_gap(rest: Rest, event: Stretch) -> Array:
    stator = in_any_frame(event.values[:, 0], event.power.conj() / event.values[:, 0])
    return air_gap_power(rest.machine, event.power.real, stator)


def swing(rest: Rest, event: Stretch, pm: Array | float) -> Array:
    """How far the swing equation turns an undamped rotor, under the recorded power and this pm."""
    push = 2 * np.pi * event.frequency * acceleration(rest.machine, 1.0, pm, air_gap(rest, event))
    # Numerov's rule, whose error is of the fourth order in the frame's length
    second = np.convolve(push, [1 / 12, 10 / 12, 1 / 12], "valid") * event.period**2
    return np.r_[0, 0, np.cumsum(np.cumsum(second))]


def lagged(values: Array, lag: float, period: float) -> Array:
    """Values that start at 0, through a first-order lag by the trapezoidal rule."""
    return (
        lfilter([period, period], [period + 2 * lag, period - 2 * lag], values) if lag else values
    )


def in_rows(values: Array, event: Stretch) -> Array:
    size = event.frames(ROW)
    rows = len(values) // size
    return values[: rows * size].reshape(rows, size, *values.shape[1:]).mean(axis=1)


@dataclass(frozen=True)
class ErrorModel:
    """Of one residual. Its state is the error in δ, its two rates, and a slow and a fast flux.

    The variances of those five and of the row itself are `fixed` (rows, 6), plus `parts`
    (strengths, rows, 6) times the square of each strength.
    """

    transition: Array
    start: Array
    fixed: Array
    parts: Array

    @classmethod
    def all_of(
        cls, sheet: Sheet, event: Stretch, options: CalibrationOptions
    ) -> list["ErrorModel"]:
        """One for each of the event's `residuals`."""
        rest, size = Rest.of(sheet, event), event.frames(ROW)
        w, h, step, x = rest.machine, event.period, size * event.period, rest.machine.xd2
        source, current = rest.behind(event)
        squared = np.maximum(event.values[:, 0], 0.1) ** 2
        v_noise, angle_noise, p_noise, q_noise = event.sigma**2
        # What sampling and noise do to an integral of p or of the current, in each row
        p_error = h**2 * size * in_rows(p_noise + event.roughness[:, 2], event)
        i_error = h**2 * size * in_rows((p_noise + event.roughness[:, 2:].sum(1)) / squared, event)
        own = current * source.conj() / np.abs(source)
        moved = np.abs(np.diff(own, prepend=own[0])) ** 2
        moved = size**2 * (moved - 2 * (p_noise + q_noise) / squared)
        disturbed = event.disturbed(options)
        calm, rough = (in_rows(moved * mask, event).clip(0) for mask in (~disturbed, disturbed))
        unbalance = in_rows(event.power.real - _slowly(event.power.real, h), event)
        gain = 2 * np.pi * event.frequency / w.inertia

        def model(
            slow: tuple[Array, Array], fast: tuple[Array, Array], white: Array, swings: bool
        ) -> ErrorModel:
            """Each winding is its reactance and its time constant."""
            fixed, parts = np.zeros((len(calm), 6)), np.zeros((len(_START), len(calm), 6))
            transition, start = np.zeros((5, 5)), np.zeros(5)
            for place, (reactance, lag) in enumerate((slow, fast), _SLOW_FLUX):
                transition[place, place] = np.exp(-step / lag)
                fixed[:, place] = (reactance / lag) ** 2 * i_error
                share = (reactance * min(1.0, 4 * step / lag)) ** 2
                parts[_MODEL_ERRORS, :, place] = share * np.array([calm, rough])
                start[place] = reactance**2 * (1e-6 + 100 * (calm + rough)[:4].mean())
            fixed[:, _ROW_ITSELF] = x**2 * i_error / h**2 * in_rows(1.0 * event.switching, event)
            fixed[:, _ROW_ITSELF] += 1e-4 * in_rows(event.bridged * moved.clip(0), event)
            parts[_WHITE, :, _ROW_ITSELF] = white / size
            parts[_MODEL_ERRORS, :, _ROW_ITSELF] = x**2 * np.array([calm, rough])
            if swings:
                transition[:3, :3] = np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])
                start[:3], fixed[:, _SPEED] = _DIFFUSE, gain**2 * p_error
                fixed[:, _ANGLE] = fixed[:, _SPEED] * step**2 / 3
                parts[_WALK, :, _ACCELERATION] = gain**2 * step
                parts[_CONTROL, :, _ACCELERATION] = (gain * step / w.inertia * unbalance) ** 2
                parts[_ROUGH_ERROR, :, _SPEED] = (gain * step) ** 2 * rough / size**2
            else:  # vf errs as pm does: all the time, and more when it moves.
                vf = event.values[:, 4] * rest.vf / np.abs(event.values[:, 4]).mean()
                start[_SLOW_FLUX], parts[_WALK, :, _SLOW_FLUX] = 0.02**2, step
                parts[_CONTROL, :, _SLOW_FLUX] = (
                    0.03 * step / w.td1 * in_rows(vf - _slowly(vf, h), event)
                ) ** 2
            return cls(transition, start, fixed, parts)

        # Noise in the size of E'' turns δ, the more the further the rotor is ahead of it.
        ahead = follow_phasors(rest, event)[0] - event.values[:, 1] - np.angle(source)
        behind, tilt = (
            in_rows(x**2 / squared, event),
            np.tan(in_rows(ahead, event).clip(-1.4, 1.4)),
        )
        d_white = v_noise + behind * q_noise
        q_white = angle_noise + behind * p_noise + tilt**2 * d_white
        models = [model((w.slow_q, w.tq1), (w.fast_q, w.tq2), q_white, swings=True)]
        if event.has_vf and sheet.order > 2:
            models.append(model((w.slow_d, w.td1), (w.fast_d, w.td2), d_white, swings=False))
        return models

    def whitened(self, columns: Array, strengths: Array) -> tuple[Array, float]:
        """The normalised innovations of each column, and the sum of their log-variances."""
        variances = _variances(self.fixed, self.parts, strengths)
        return _innovations(self.transition, self.start, variances, np.ascontiguousarray(columns))

    def pushes(self, residual: Array, strengths: Array) -> Array:
        """The likeliest change, in each row, of the acceleration that no governor explains."""
        rows, step = np.arange(len(residual)), self.transition[_ANGLE, _SPEED]
        effects = (step * (rows[:, None] - rows).clip(0)) ** 2 / 2
        whitened = self.whitened(np.c_[residual, effects], strengths)[0]
        variances = np.exp(2 * strengths) @ self.parts[..., _ACCELERATION]
        return variances * (whitened[:, 0] @ whitened[:, 1:])

    def cost(self, strengths: Array, residual: Array) -> float:
        """−2·log of the probability of a residual (rows,), in units of the sensors' noise in it.

        In those units a sheet gains nothing by passing less noise into the residual.
        """
        innovations, log_variance = self.whitened(residual[:, None], strengths)
        return float(
            np.sum(innovations**2) + log_variance - np.log(self.parts[_WHITE, :, _ROW_ITSELF]).sum()
        )

    def likeliest(
        self, residual: Array, start: Array | None = None, least: Array = _BOUNDS[:, 0]
    ) -> Array:
        """The logarithms of the strengths under which this residual is most probable."""
        begin, options = _START if start is None else start, {"ftol": 1e-5}
        given = (
            self.transition,
            self.start,
            self.fixed,
            self.parts,
            residual.reshape(-1, 1).copy(),
        )
        return minimize(
            _cost_and_slope,
            begin,
            given,
            jac=True,
            bounds=np.c_[least, _BOUNDS[:, 1]],
            options=options,
        ).x


def _slowly(values: Array, period: float) -> Array:
    return values[0] + lagged(values - values[0], 2.0, period)


@compiled
def _variances(fixed: Array, parts: Array, strengths: Array) -> Array:
    variances = fixed.copy()
    for j in range(len(parts)):
        square = np.exp(2 * strengths[j])
        for k in range(len(fixed)):
            for i in range(fixed.shape[1]):
                variances[k, i] += square * parts[j, k, i]
    return variances


@compiled
def _cost_and_slope(
    strengths: Array, transition: Array, start: Array, fixed: Array, parts: Array, residual: Array
) -> tuple[float, Array]:
    """`ErrorModel.cost` but for a constant, and its gradient by forward differences."""
    costs = np.empty(1 + len(strengths))
    for j in range(len(costs)):
        nudged = strengths.copy()
        nudged[j - 1] += _NUDGE * (j > 0)
        white, costs[j] = _innovations(
            transition, start, _variances(fixed, parts, nudged), residual
        )
        for k in range(len(white)):
            costs[j] += white[k, 0] ** 2
    return costs[0], (costs[1:] - costs[0]) / _NUDGE


@compiled
def _innovations(
    transition: Array, start: Array, variances: Array, columns: Array
) -> tuple[Array, float]:
    """A Kalman filter that sees the error in δ plus both fluxes, run on all columns at once."""
    n, count = _ROW_ITSELF, columns.shape[1]
    seen, whitened, log_variance = (_ANGLE, _SLOW_FLUX, _FAST_FLUX), np.empty_like(columns), 0.0
    cov, means, gain = np.zeros((n, n)), np.zeros((n, count)), np.empty(n)
    for i in range(n):
        cov[i, i] = start[i]
    for k in range(len(columns)):
        _advance(transition, means)
        _advance(transition, cov)
        for i in range(n):
            for j in range(i):
                cov[i, j], cov[j, i] = cov[j, i], cov[i, j]
        _advance(transition, cov)
        variance = variances[k, n]
        for i in range(n):
            cov[i, i] += variances[k, i]
            for j in range(i):
                cov[j, i] = cov[i, j]
        for i in range(n):
            gain[i] = cov[i, seen[0]] + cov[i, seen[1]] + cov[i, seen[2]]
            variance += gain[i] * (i in seen)
        for c in range(count):
            innovation = columns[k, c] - means[seen[0], c] - means[seen[1], c] - means[seen[2], c]
            whitened[k, c] = innovation / np.sqrt(variance)
            for i in range(n):
                means[i, c] += gain[i] * (innovation / variance)
        for i in range(n):
            for j in range(n):
                cov[i, j] -= gain[i] / variance * gain[j]
        log_variance += np.log(variance)
    return whitened, log_variance


@inlined
def _advance(transition: Array, columns: Array) -> None:
    """The transition is upper triangular, so each row may be replaced in turn."""
    for i in range(_ROW_ITSELF):
        for c in range(columns.shape[1]):
            total = 0.0
            for j in range(i, _ROW_ITSELF):
                total += transition[i, j] * columns[j, c]
            columns[i, c] = total
