"""Bus voltages followed from frame to frame by the iterated EKF, with the residual test."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import chdtrc

from ...filters.bad_data import Residuals, posterior_residuals
from ...filters.gaussian import Array, Gaussian, Map, circular_median, linear_map
from ...filters.kalman import Prediction, iekf
from ..grid.meters import V_ANG, V_MAG, Meters
from .wls import WeightedLeastSquares

_FILTER = iekf()
_FIXED = 1e-9  # the deviation of a reference angle
_ANGLE_DRIFT = 0.1  # rad a frame: how far PMU angles may turn together
_START_STD = np.array([1.0, 0.3])  # of (θ, V) about the first static estimate
_PINNED_STD = 0.02  # of the states that are carried over, when they help others to start
_ABSURD = 1e-9  # the chance below which a frame's misfit discredits the prediction itself


class Motion(Protocol):
    def __call__(self, state: Array, change: Array) -> tuple[Array, Array]:
        """The state's expected step and its covariance, given the `change` in the inputs."""


@dataclass(frozen=True)
class PowerFlowMotion:
    """The pseudo-dynamic model of Alamin et al. (2015), Δx = J⁻¹·Δu, with Q = J⁻¹·W·J⁻ᵀ.

    W holds what the inputs fail to foresee in a frame. A `fixed_variance` replaces that Q by a
    multiple of I, as the paper does.
    """

    inputs: Meters
    load_step: float
    voltage_step: float
    fixed_variance: float | None = None

    def __call__(self, state: Array, change: Array) -> tuple[Array, Array]:
        response = np.linalg.inv(self.inputs.dense(self.inputs.read(state)[1]))
        if self.fixed_variance is not None:
            return np.matvec(response, change), self.fixed_variance * np.eye(state.shape[-1])
        steps = np.array([self.voltage_step, 0.0, self.load_step, self.load_step])[self.inputs.kind]
        return np.matvec(response, change), (response * steps**2) @ response.mT


@dataclass(frozen=True)
class RandomWalk:
    """The tracking estimator's model: each state takes an independent step."""

    step: float

    def __call__(self, state: Array, change: Array) -> tuple[Array, Array]:
        return np.zeros_like(state), self.step**2 * np.eye(state.shape[-1])


@dataclass(frozen=True)
class Update:
    """A frame's outcome for a batch of b grids."""

    belief: Gaussian
    rejected: Array  # (b, m) flags
    inconsistent: Array  # (b,): the frame still fails its test
    residuals: Residuals  # before any reading was rejected
    predicted: Prediction | None


def pinned_down(belief: Gaussian) -> Array:
    """Which states the readings have determined so far."""
    return belief.std < 0.4 * np.tile(_START_STD, belief.mean.shape[-1] // 2)


@dataclass(frozen=True)
class NetworkFilter:
    """Follows a batch of grids whose readings are missing alike.

    `static` gives it its meters, its first state and a second view of any frame.
    """

    static: WeightedLeastSquares
    motion: Motion

    def step(self, belief: Gaussian | None, readings: Array, change: Array) -> Update:
        """One frame: `readings` (b, m), and the `change` (2n,) in `power_flow_inputs`."""
        screening = self.static.screening
        predicted = self._predict(belief, readings, change) if belief else None
        pinned = np.full(len(change), predicted is not None)
        if belief and predicted:
            pinned &= pinned_down(belief).all(axis=0)
            pinned[0::2] &= pinned_down(predicted)[:, 0::2].all(axis=0)  # The reference may be new.
        prior, readings = self._anchored(predicted, pinned, readings)
        if predicted:
            predicted = Prediction(prior.mean, prior.cov, predicted.cross * pinned)
        posterior, first = self._update(prior, readings)
        rejected = np.zeros(readings.shape, dtype=bool)
        failing = (first.suspect(screening.false_alarm) >= 0) | ~np.isfinite(first.misfit)
        for member in np.flatnonzero(failing):
            one = slice(member, member + 1)
            before = Gaussian(prior.mean[one], prior.cov[one])
            after, failing[member], restarted = self._clean(before, readings[one], rejected[member])
            if restarted and predicted:
                predicted.cross[member] = 0.0
            posterior.mean[one], posterior.cov[one] = after.mean, after.cov
        return Update(posterior, rejected, failing, first, predicted)

    def _clean(
        self, prior: Gaussian, readings: Array, rejected: Array
    ) -> tuple[Gaussian, bool, bool]:
        """Update one grid, rejecting readings until its frame passes.

        Also returns whether it never did, and whether the prediction had to be given up.
        """
        screening, restarted = self.static.screening, False
        posterior, residuals = self._update(prior, readings)
        if _is_absurd(residuals):
            # A gross error, or a grid that jumped. The frame on its own tells which.
            alone = self.static.estimate(readings[0])
            if alone.status in ("not_converged", "inconsistent"):
                return prior, True, False
            rejected[alone.bad] = True
            readings = np.where(rejected, np.nan, readings)
            posterior, residuals = self._update(prior, readings)
            if restarted := _is_absurd(residuals):
                prior, readings = self._anchored(None, np.zeros(len(alone.state), bool), readings)
                posterior, residuals = self._update(prior, readings)
                if _is_absurd(residuals):
                    return prior, True, True
        while (suspect := residuals.suspect(screening.false_alarm)[0]) >= 0:
            if screening.remedy == "keep" or rejected.sum() >= screening.most:
                break
            rejected[suspect] = True  # To a filter, a corrected reading is the same as none.
            posterior, residuals = self._update(prior, np.where(rejected, np.nan, readings))
        return posterior, bool(suspect >= 0), restarted

    def _anchored(
        self, predicted: Gaussian | None, pinned: Array, readings: Array
    ) -> tuple[Gaussian, Array]:
        """The prior, in which each state that is not `pinned` starts afresh, and its readings.

        A fresh state starts wide, about the static estimate that the frame and the pinned states
        give together. Readings of states which even that leaves unknown are set aside: there is
        no point about which to linearise them, and they have false solutions, such as V = 0.
        """
        if predicted and pinned.all():
            return predicted, readings
        held = np.zeros((len(readings), len(pinned))) if predicted is None else predicted.mean
        frames = np.c_[readings, np.where(pinned, held, np.nan)]
        states = np.array([self._with_states.estimate(frame).state for frame in frames])
        known = pinned | ~np.isnan(states).any(axis=0)
        indptr, columns, _ = self.static.meters.pattern
        kind, own = self.static.meters.kind, 2 * self.static.meters.bus
        usable = np.logical_and.reduceat(known[columns], indptr[:-1])
        usable = np.where(
            kind == V_MAG, known[own + 1], np.where(kind == V_ANG, known[own], usable)
        )
        mean = np.where(pinned, held, states)
        turn = np.nansum((mean - self.static.flat)[:, 0::2], axis=1) / max(known[0::2].sum(), 1)
        mean = np.where(known, mean, self.static.flat + np.outer(turn, self._islands.sum(axis=0)))
        wide = np.diag(np.tile(_START_STD, len(pinned) // 2) ** 2 * ~pinned)
        cov = self._held_still(wide, self._slacks(readings))
        cov = cov + (predicted.cov * np.outer(pinned, pinned) if predicted else 0 * mean[..., None])
        return Gaussian(mean, cov), np.where(usable, readings, np.nan)

    def _predict(self, belief: Gaussian, readings: Array, change: Array) -> Prediction:
        """The belief a frame on, with its angles in the frame of these readings.

        An island whose angles are read turns as a whole, by as much as they say. Any other turns
        until its slack bus has its angle from the case.
        """
        meters, islands = self.static.meters, self._islands
        step, cov = self.motion(belief.mean, change)
        slacks, matrix = self._slacks(readings), np.eye(len(change))
        misses = meters.misses(readings, meters.read(belief.mean + step)[0], None)
        for angles in islands:
            inside = meters.is_angle & (angles[2 * meters.bus] > 0) & ~np.isnan(readings[0])
            if inside.any():
                step = step + np.outer(circular_median(misses[:, inside]), angles)
                cov = cov + _ANGLE_DRIFT**2 * np.outer(angles, angles)
        for slack in slacks:
            angles = islands[np.argmax(islands[:, slack])]
            matrix[:, slack] -= angles
            step = step + np.outer(self.static.flat[slack] - step[:, slack], angles)
        return _FILTER.predict(belief, linear_map(matrix, self._held_still(cov, slacks), step))

    def _slacks(self, readings: Array) -> Array:
        """The reference states: a slack's angle in each island where no angle is read."""
        meters, islands = self.static.meters, self._islands
        if np.isnan(readings).all() and meters.is_angle.any():  # An empty frame turns nothing.
            return np.zeros(0, dtype=int)
        read = 2 * meters.bus[meters.is_angle & ~np.isnan(readings[0])]
        slacks = islands * np.repeat(~np.isnan(meters.network.slack_angle), 2)
        return slacks.argmax(axis=1)[slacks.any(axis=1) & ~islands[:, read].any(axis=1)]

    def _held_still(self, cov: Array, states: Array) -> Array:
        free = ~np.isin(np.arange(cov.shape[-1]), states)
        return cov * np.outer(free, free) + np.diag(_FIXED**2 * ~free)

    @cached_property
    def _islands(self) -> Array:
        """A row an island, with 1 at its angles among the states."""
        labels = self.static.meters.network.islands()
        return np.kron(np.unique(labels)[:, None] == labels, [1.0, 0.0])

    @cached_property
    def _with_states(self) -> WeightedLeastSquares:
        """The static estimator, with a further rough meter of each state."""
        meters, numbers = self.static.meters, self.static.meters.network.numbers
        names = [f"bus{number}.{q}" for number in numbers for q in ("v_ang", "v_mag")]
        rejectable = np.r_[meters.rejectable, np.zeros(len(names), dtype=bool)]
        wider = replace(Meters.named(meters.network, meters.names + names), rejectable=rejectable)
        sigma = np.r_[self.static.sigma, np.full(len(names), _PINNED_STD)]
        return WeightedLeastSquares(wider, sigma, self.static.screening)

    @np.errstate(all="ignore")
    def _update(self, prior: Gaussian, readings: Array) -> tuple[Gaussian, Residuals]:
        meters = self.static.meters
        near = meters.phasors(readings)
        sigma = meters.phasor_sigma(near, self.static.sigma)

        def read(points: Array) -> tuple[Array, Array]:
            return meters.read(points[:, 0], near)[0][:, None], sigma**2

        def jacobian(state: Array) -> Array:
            return meters.dense(meters.read(state, near)[1])

        observation = Map(read, angles=meters.is_angle, independent=True, jacobian=jacobian)
        try:
            posterior = _FILTER.update(prior, observation, readings)
        except np.linalg.LinAlgError:
            # A wild reading threw the iteration out. The misfit will show it.
            posterior = Gaussian(prior.mean.copy(), prior.cov.copy())
        values, slopes = meters.read(posterior.mean, near)
        misses, matrix = meters.misses(readings, values, near), meters.dense(slopes)
        # At the optimum P⁻¹·Δx = Hᵀ·R⁻¹·r, which gives the prior's misfit with no inverse.
        moved = np.matvec(matrix, posterior.mean - prior.mean)
        prior_misfit = np.abs(np.nansum(moved * misses / sigma**2, axis=-1))
        residuals = posterior_residuals(misses, matrix, posterior.cov, sigma, prior_misfit)
        residuals.values[:, ~meters.rejectable] = np.nan
        return posterior, residuals


def _is_absurd(residuals: Residuals) -> bool:
    return not np.all(chdtrc(residuals.freedom, residuals.misfit) > _ABSURD)
