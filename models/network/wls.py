"""Static state estimation: weighted least squares by sparse Gauss-Newton, with bad-data tests."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...filters.bad_data import Residuals, Screening, reject_and_refit
from ...filters.gaussian import Array, wrap
from ...filters.sparse import NormalEquations
from ..grid.meters import I_MAG, V_ANG, WEAK_CURRENT, Meters, to_state, to_voltage
from .estimate import NetworkEstimate, Status, status_of
from .observability import Observability, ObservabilityAnalysis

_TOLERANCE = 1e-9  # pu or rad
_ROUGH_TOLERANCE = 1e-3
_MAX_ITERATIONS = 60
_MOST_GROSS_ERRORS = 5
_GROSS = 5.0  # a normalised residual that chance does not give
_ZERO_PIVOT = 1e-15
_REUSE_BELOW = 1e-2  # after a step this small, the last factorisation still serves


@dataclass(frozen=True)
class _Fit:
    """One solve of a frame. Without a usable measurement it has no state."""

    state: Array | None
    variances: Array
    view: Observability
    first: Residuals | None  # of the frame's first solve that converged
    stalls: int  # its solves that did not converge
    settled: bool


class WeightedLeastSquares:
    """Estimates frame after frame. It keeps the factor's structure, and the last observability."""

    def __init__(self, meters: Meters, sigma: Array, screening: Screening) -> None:
        self.meters, self.sigma, self.screening = meters, sigma, screening
        self.flat = to_state(meters.network.idle_voltage())
        self._equations = NormalEquations(*meters.pattern)
        self._analysis = ObservabilityAnalysis(meters, self._equations)
        self._last: tuple[bytes, Observability] | None = None
        self._has_currents = bool((meters.kind >= I_MAG).any())

    def observability(self, measurements: Array) -> Observability:
        present = ~np.isnan(measurements)
        if self._last is None or self._last[0] != present.tobytes():
            self._last = present.tobytes(), self._analysis.of(present)
        return self._last[1]

    def estimate(self, measurements: Array, start: Array | None = None) -> NetworkEstimate:
        """The frame's estimate, from a flat start or from an earlier estimate's state."""
        result = reject_and_refit(partial(self._fit, start), measurements, self.screening)
        fit, view = result.fit, result.fit.view
        if fit.state is None:
            return self._failed("no_readings", result.rejected)
        if not fit.settled:
            return self._failed("not_converged", [])
        state, std = np.where(view.known, [fit.state, np.sqrt(np.abs(fit.variances))], np.nan)
        failing = result.failing or self._is_a_guess(result.rejected, fit)
        status, critical = (
            status_of(measurements, state, failing),
            view.critical.nonzero()[0].tolist(),
        )
        chi2 = float(result.residuals.chi2)
        return NetworkEstimate(state, std, status, result.rejected, critical, fit.first, chi2)

    def _is_a_guess(self, rejected: list[int], fit: _Fit) -> bool:
        """Whether a gross error might as well be in a kept measurement, now unchecked."""
        if not rejected or fit.first is None:
            return False
        return bool((fit.first.normalised[fit.view.critical] > _GROSS).any())

    def _fit(
        self, start: Array | None, measurements: Array, last: _Fit | None
    ) -> tuple[_Fit, Residuals]:
        view, first, stalls = self.observability(measurements), None, 0
        untested = Residuals(np.nan * self.sigma, self.sigma, self.sigma, 0.0, 0)
        if last:
            start, first, stalls = last.state if last.settled else None, last.first, last.stalls
        if not view.usable.any():
            return _Fit(None, self.flat, view, first, stalls, False), untested
        state, settled = self.solve(measurements, start)
        if not settled and start is not None:
            state, settled = self.solve(measurements)
        if not settled and (stored := self.meters.network.stored) is not None:
            state, settled = self.solve(measurements, to_state(stored))
        variances, residuals = self._assess(state, measurements, view)
        if settled:
            return _Fit(state, variances, view, first or residuals, stalls, True), residuals
        # A gross error can stall the iteration, and it stands out even so.
        residuals = replace(residuals, chi2=np.inf) if stalls < _MOST_GROSS_ERRORS else untested
        return _Fit(state, variances, view, first, stalls + 1, False), residuals

    def solve(self, measurements: Array, start: Array | None = None) -> tuple[Array, bool]:
        """The state that fits the measurements best, and whether the iteration settled on it."""
        view = self.observability(measurements)
        state = first = self._start(measurements, view, start)
        if self._has_currents:  # Currents are near zero at a flat start, where polar ones bend.
            state = self._iterate(state, measurements, view, rough=True)[0]
            state[0::2] = first[0::2] + wrap((state - first)[0::2])  # They may have spun round.
        state, settled = self._iterate(state, measurements, view, rough=False)
        return state, settled and bool((state[1::2] > 0).all())

    def _start(self, measurements: Array, view: Observability, start: Array | None) -> Array:
        state = self.flat.copy() if start is None else np.where(np.isnan(start), self.flat, start)
        angles = view.usable & (self.meters.kind == V_ANG)
        if angles.any():
            offsets = measurements[angles] - state[2 * self.meters.bus[angles]]
            state[0::2] += offsets[0] + np.angle(np.exp(1j * (offsets - offsets[0])).sum())
        elif (anchors := view.held & view.known).any():
            state[0::2] += (self.flat - state)[anchors][0]
            state[anchors] = self.flat[anchors]
        return state

    def _weighting(
        self, state: Array, measurements: Array, view: Observability, rough: bool
    ) -> tuple[Array, Array | None]:
        """The weights, and the phasors about which currents are taken as linear."""
        if not self._has_currents:
            return view.usable / self.sigma**2, None
        meters = self.meters
        near = meters.phasors(np.where(view.usable, measurements, np.nan))
        half = (meters.kind >= I_MAG) & np.isnan(near)
        size = np.where(half, np.abs(meters.rows @ to_voltage(state)), np.abs(near))
        size_sigma = np.where(half | (meters.kind == I_MAG), self.sigma, self.sigma[meters.partner])
        weak = size < WEAK_CURRENT * size_sigma
        weights = view.usable / meters.phasor_sigma(near, self.sigma) ** 2
        weights[half & (weak | rough)] = 0.0
        return weights, near if rough else np.where(weak, near, np.nan)

    def _residuals(
        self, state: Array, measurements: Array, weights: Array, near: Array | None
    ) -> tuple[Array, Array]:
        """The residuals, which are 0 for measurements of no weight, and the Jacobian's values."""
        values, jacobian = self.meters.read(state, near)
        residual = self.meters.residuals(measurements, values, near)
        residual[weights == 0] = 0.0
        return residual, jacobian

    def _iterate(
        self, state: Array, measurements: Array, view: Observability, rough: bool
    ) -> tuple[Array, bool]:
        weights, near = self._weighting(state, measurements, view, rough)
        residual, jacobian = self._residuals(state, measurements, weights, near)
        last, fresh = np.inf, True
        for _ in range(_MAX_ITERATIONS):
            if fresh:
                self._equations.factorise(jacobian, weights, view.held, _ZERO_PIVOT)
            step = self._equations.solve(jacobian, weights * residual)
            size, chi2 = np.abs(step).max(), weights @ residual**2
            if size < (_ROUGH_TOLERANCE if rough else _TOLERANCE):
                return state + step, True
            for _ in range(12):  # Far from the solution, a whole step may overshoot.
                residual, jacobian = self._residuals(state + step, measurements, weights, near)
                if size < 1e-6 or weights @ residual**2 <= chi2:
                    break
                step /= 2
            else:
                break
            state = state + step
            last, fresh = size, size > _REUSE_BELOW or size > 0.1 * last
        return state, False

    def _assess(
        self, state: Array, measurements: Array, view: Observability
    ) -> tuple[Array, Residuals]:
        weights, near = self._weighting(state, measurements, view, rough=False)
        residual, jacobian = self._residuals(state, measurements, weights, near)
        held = self._equations.factorise(jacobian, weights, view.held, _ZERO_PIVOT)
        variances, fitted = self._equations.variances(jacobian)
        variance = 1 / np.where(weights > 0, weights, np.nan)
        freedom = int(np.count_nonzero(weights) - np.count_nonzero(~held))
        # Rejecting a critical measurement would lose a bus, and a zero injection is no measurement.
        tested = np.where(view.critical | ~self.meters.rejectable, np.nan, residual)
        residuals = Residuals(
            tested, variance - fitted, variance**0.5, weights @ residual**2, freedom
        )
        return variances, residuals

    def _failed(self, status: Status, bad: list[int]) -> NetworkEstimate:
        nothing = np.full_like(self.flat, np.nan)
        return NetworkEstimate(nothing, nothing, status, bad)
