"""Bus voltages followed from frame to frame by the iterated EKF, with the residual test."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import chdtrc

from ..filters.bad_data import Residuals, posterior_residuals
from ..filters.gaussian import Array, Gaussian, Map, linear_map
from ..filters.kalman import Prediction, iekf
from .meters import Meters
from .wls import WeightedLeastSquares

_FILTER = iekf()
_FIXED = 1e-9  # the deviation of a reference angle
_ANGLE_DRIFT = 0.1  # rad a frame: how far PMU angles may turn together
_START_STD = np.array([1.0, 0.3])  # of (θ, V) about the first static estimate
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
    """Follows a batch of grids. `static` gives it its meters, its first state and a second view."""

    static: WeightedLeastSquares
    motion: Motion

    def step(self, belief: Gaussian | None, readings: Array, change: Array) -> Update:
        """One frame: `readings` (b, m), and the `change` (2n,) in `power_flow_inputs`."""
        screening, readings = self.static.screening, readings.copy()
        predicted = self._predict(belief, change) if belief else None
        prior = predicted or self._start(readings)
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
            if _is_absurd(residuals):
                prior, restarted = self._start(readings), True
                posterior, residuals = self._update(prior, readings)
        while (suspect := residuals.suspect(screening.false_alarm)[0]) >= 0:
            if screening.remedy == "keep" or rejected.sum() >= screening.most:
                break
            rejected[suspect] = True  # To a filter, a corrected reading is the same as none.
            posterior, residuals = self._update(prior, np.where(rejected, np.nan, readings))
        return posterior, bool(suspect >= 0), restarted

    def _start(self, readings: Array) -> Gaussian:
        states = np.array([self.static.estimate(frame).state for frame in readings])
        mean = np.where(np.isnan(states), self.static.flat, states)
        cov = self._referenced(np.diag(np.tile(_START_STD, mean.shape[-1] // 2) ** 2))
        return Gaussian(mean, np.repeat(cov[None], len(mean), axis=0))

    def _predict(self, belief: Gaussian, change: Array) -> Prediction:
        step, cov = self.motion(belief.mean, change)
        return _FILTER.predict(belief, linear_map(np.eye(len(change)), self._referenced(cov), step))

    def _referenced(self, cov: Array) -> Array:
        """The covariance with each island's slack angle fixed, or with PMUs, all angles adrift."""
        meters = self.static.meters
        if meters.is_angle.any():
            angles = np.arange(cov.shape[-1]) % 2 == 0
            return cov + _ANGLE_DRIFT**2 * np.outer(angles, angles)
        slacks = np.flatnonzero(~np.isnan(meters.network.slack_angle))
        first = np.unique(meters.network.islands()[slacks], return_index=True)[1]
        free = ~np.isin(np.arange(cov.shape[-1]), 2 * slacks[first])
        return cov * np.outer(free, free) + np.diag(_FIXED**2 * ~free)

    def _update(self, prior: Gaussian, readings: Array) -> tuple[Gaussian, Residuals]:
        meters = self.static.meters
        near = meters.phasors(readings)
        sigma = meters.phasor_sigma(near, self.static.sigma)

        def read(points: Array) -> tuple[Array, Array]:
            return meters.read(points[:, 0], near)[0][:, None], sigma**2

        def jacobian(state: Array) -> Array:
            return meters.dense(meters.read(state, near)[1])

        observation = Map(read, angles=meters.is_angle, independent=True, jacobian=jacobian)
        posterior = _FILTER.update(prior, observation, readings)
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
