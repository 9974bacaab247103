"""Bus voltages followed from frame to frame by the iterated EKF, with the residual test."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from ...filters.bad_data import Residuals, posterior_residuals, reject_and_refit
from ...filters.gaussian import Array, Gaussian, Map, circular_median, linear_map
from ...filters.kalman import Prediction, iekf
from ...filters.smoother import Step, smoothed
from ..grid.meters import V_ANG, V_MAG
from .estimate import SMOOTHING_LAG, NetworkEstimate, status_of
from .motion import Motion
from .wls import WeightedLeastSquares

_FILTER = iekf()
_FIXED = 1e-9  # the deviation of a reference angle
_ANGLE_DRIFT = 0.1  # rad a frame: how far PMU angles may turn together
_START_STD = np.array([1.0, 0.3])  # of (θ, V) about the first static estimate
_FLAT_START_VARIANCE = 10.0  # P₀ of Alamin et al.
_PINNED_STD = 0.02  # of the states that are carried over, when they help others to start
_ABSURD = 1e-9  # the chance below which a frame's χ² discredits the prediction itself


@dataclass(frozen=True)
class Update:
    """A frame's outcome for a batch of b grids."""

    belief: Gaussian
    rejected: Array  # (b, m) flags
    inconsistent: Array  # (b,): the frame still fails its test
    residuals: Residuals  # before any measurement was rejected
    predicted: Prediction | None


def pinned_down(belief: Gaussian) -> Array:
    """Which states the measurements have determined so far."""
    return belief.std < 0.4 * np.tile(_START_STD, belief.mean.shape[-1] // 2)


@dataclass(frozen=True)
class NetworkFilter:
    """Follows a batch of grids whose measurements are missing alike.

    `static` gives it its meters, its first state and a second view of any frame.
    """

    static: WeightedLeastSquares
    motion: Motion
    flat_start: bool = False  # as Alamin et al. start, and not from the first static estimate

    def follow(
        self, frames: Array, changes: Array, elapsed: Array, smooth: bool
    ) -> Iterator[NetworkEstimate]:
        """One grid's estimates, from the first frame that has a static estimate on."""
        first = 0
        while first < len(frames):
            if not np.isnan((alone := self.static.estimate(frames[first])).state).all():
                break
            yield alone
            first += 1
        verdicts: deque[tuple[bool, list[int]]] = deque()

        def steps() -> Iterator[Step]:
            belief = None
            for k in range(first, len(frames)):
                update = self.step(belief, frames[k, None], changes[k], elapsed[k])
                belief, rejected = update.belief, np.flatnonzero(update.rejected).tolist()
                verdicts.append((bool(update.inconsistent[0]), rejected))
                yield belief, update.predicted

        beliefs = smoothed(steps(), SMOOTHING_LAG) if smooth else (b for b, _ in steps())
        for frame, belief in zip(frames[first:], beliefs, strict=True):
            failing, bad = verdicts.popleft()
            state, std = np.where(pinned_down(belief)[0], [belief.mean[0], belief.std[0]], np.nan)
            yield NetworkEstimate(state, std, status_of(frame, state, failing), bad)

    def step(
        self, belief: Gaussian | None, measurements: Array, change: Array, elapsed: float = 1.0
    ) -> Update:
        """One frame: `measurements` (b, m), and the `change` (2n,) in `power_flow_inputs`.

        It comes `elapsed` usual steps after the last.
        """
        screening = self.static.screening
        predicted = self._predict(belief, measurements, change, elapsed) if belief else None
        pinned = np.full(len(change), predicted is not None)
        if belief and predicted:
            pinned &= pinned_down(belief).all(axis=0)
            pinned[0::2] &= pinned_down(predicted)[:, 0::2].all(axis=0)  # The reference may be new.
        if self.flat_start and belief is None:
            prior = self._flat(measurements)
        else:
            prior, measurements = self._anchored(predicted, pinned, measurements)
        if predicted:
            predicted = Prediction(prior.mean, prior.cov, predicted.cross * pinned)
        posterior, first = self._update(prior, measurements)
        rejected = np.zeros(measurements.shape, dtype=bool)
        failing = (screening.suspect(first) >= 0) | ~np.isfinite(first.chi2)
        for member in np.flatnonzero(failing):
            one = slice(member, member + 1)
            before = Gaussian(prior.mean[one], prior.cov[one])
            after, failing[member], restarted = self._clean(
                before, measurements[one], rejected[member]
            )
            if restarted and predicted:
                predicted.cross[member] = 0.0
            posterior.mean[one], posterior.cov[one] = after.mean, after.cov
        return Update(posterior, rejected, failing, first, predicted)

    def _clean(
        self, prior: Gaussian, measurements: Array, rejected: Array
    ) -> tuple[Gaussian, bool, bool]:
        """Update one grid, rejecting measurements until its frame passes.

        Also returns whether it never did, and whether the prediction had to be given up.
        """
        screening, restarted = self.static.screening, False
        posterior, residuals = self._update(prior, measurements)
        if _is_absurd(residuals):
            # A gross error, or a grid that jumped. The frame on its own tells which.
            alone = self.static.estimate(measurements[0])
            if alone.status in ("not_converged", "inconsistent"):
                return prior, True, False
            rejected[alone.bad] = True
            measurements = np.where(rejected, np.nan, measurements)
            posterior, residuals = self._update(prior, measurements)
            if restarted := _is_absurd(residuals):
                prior, measurements = self._anchored(
                    None, np.zeros(len(alone.state), bool), measurements
                )
                posterior, residuals = self._update(prior, measurements)
                if _is_absurd(residuals):
                    return prior, True, True

        def fit(kept: Array, last: Gaussian | None) -> tuple[Gaussian, Residuals]:
            return self._update(prior, kept) if last else (posterior, residuals)

        left = replace(screening.for_a_filter(), most=screening.most - rejected.sum())
        result = reject_and_refit(fit, measurements, left)
        rejected[result.rejected] = True
        return result.fit, result.failing, restarted

    def _anchored(
        self, predicted: Gaussian | None, pinned: Array, measurements: Array
    ) -> tuple[Gaussian, Array]:
        """The prior, in which each state that is not `pinned` starts afresh, and its measurements.

        A fresh state starts wide, about the static estimate that the frame and the pinned states
        give together. Measurements of states which even that leaves unknown are set aside: there is
        no point about which to linearise them, and they have false solutions, such as V = 0.
        """
        if predicted and pinned.all():
            return predicted, measurements
        held = np.zeros((len(measurements), len(pinned))) if predicted is None else predicted.mean
        frames = np.c_[measurements, np.where(pinned, held, np.nan)]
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
        cov = self._held_still(wide, self._slacks(measurements))
        cov = cov + (predicted.cov * np.outer(pinned, pinned) if predicted else 0 * mean[..., None])
        return Gaussian(mean, cov), np.where(usable, measurements, np.nan)

    def _flat(self, measurements: Array) -> Gaussian:
        flat, count = self.static.flat, len(measurements)
        cov = self._held_still(_FLAT_START_VARIANCE * np.eye(len(flat)), self._slacks(measurements))
        return Gaussian(np.tile(flat, (count, 1)), np.tile(cov, (count, 1, 1)))

    def _predict(
        self, belief: Gaussian, measurements: Array, change: Array, elapsed: float
    ) -> Prediction:
        """The belief a frame on, with its angles on these measurements' reference.

        An island whose angles are read turns as a whole, by as much as they say. Any other turns
        until its slack bus has its angle from the case.
        """
        meters, islands = self.static.meters, self._islands
        step, cov = self.motion(belief.mean, change)
        cov, slacks, matrix = elapsed * cov, self._slacks(measurements), np.eye(len(change))
        residual = meters.residuals(measurements, meters.read(belief.mean + step)[0], None)
        for angles in islands:
            inside = meters.is_angle & (angles[2 * meters.bus] > 0) & ~np.isnan(measurements[0])
            if inside.any():
                step = step + np.outer(circular_median(residual[:, inside]), angles)
                cov = cov + _ANGLE_DRIFT**2 * np.outer(angles, angles)
        for slack in slacks:
            angles = islands[np.argmax(islands[:, slack])]
            matrix[:, slack] -= angles
            step = step + np.outer(self.static.flat[slack] - step[:, slack], angles)
        return _FILTER.predict(belief, linear_map(matrix, self._held_still(cov, slacks), step))

    def _slacks(self, measurements: Array) -> Array:
        """The reference states: a slack's angle in each island where no angle is read."""
        meters, islands = self.static.meters, self._islands
        if np.isnan(measurements).all() and meters.is_angle.any():  # An empty frame turns nothing.
            return np.zeros(0, dtype=int)
        read = 2 * meters.bus[meters.is_angle & ~np.isnan(measurements[0])]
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
        wider = self.static.meters.with_states()
        sigma = np.r_[self.static.sigma, np.full(len(self.static.flat), _PINNED_STD)]
        return WeightedLeastSquares(wider, sigma, self.static.screening)

    @np.errstate(all="ignore")
    def _update(self, prior: Gaussian, measurements: Array) -> tuple[Gaussian, Residuals]:
        meters = self.static.meters
        near = meters.phasors(measurements)
        sigma = meters.phasor_sigma(near, self.static.sigma)

        def read(points: Array) -> tuple[Array, Array]:
            return meters.read(points[:, 0], near)[0][:, None], sigma**2

        def jacobian(state: Array) -> Array:
            return meters.dense(meters.read(state, near)[1])

        observation = Map(read, angles=meters.is_angle, independent=True, jacobian=jacobian)
        try:
            posterior = _FILTER.update(prior, observation, measurements)
            if not np.isfinite(meters.read(posterior.mean, near)[0]).all():
                raise FloatingPointError
        except (np.linalg.LinAlgError, FloatingPointError):
            # A wild measurement threw the iteration out. Its χ² will show it.
            posterior = Gaussian(prior.mean.copy(), prior.cov.copy())
        values, entries = meters.read(posterior.mean, near)
        residual, matrix = meters.residuals(measurements, values, near), meters.dense(entries)
        # At the optimum P⁻¹·Δx = Hᵀ·R⁻¹·r, which gives the prior's χ² with no inverse.
        moved = np.matvec(matrix, posterior.mean - prior.mean)
        prior_chi2 = np.abs(np.nansum(moved * residual / sigma**2, axis=-1))
        residuals = posterior_residuals(residual, matrix, posterior.cov, sigma, prior_chi2)
        residuals.values[:, ~meters.rejectable] = np.nan
        return posterior, residuals


def _is_absurd(residuals: Residuals) -> bool:
    return not np.all(chdtrc(residuals.freedom, residuals.chi2) > _ABSURD)
