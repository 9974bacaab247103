"""Static state estimation: weighted least squares by sparse Gauss-Newton, with bad-data tests."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ...filters.bad_data import Residuals
from ...filters.gaussian import Array, wrap
from ...filters.sparse import NormalEquations
from ..grid.meters import I_MAG, V_ANG, WEAK_CURRENT, Meters, to_state, to_voltage
from .observability import Observability, ObservabilityAnalysis

Status = Literal["ok", "partial", "inconsistent", "no_readings", "not_converged"]

_TOLERANCE = 1e-9  # pu or rad
_ROUGH_TOLERANCE = 1e-3
_MAX_ITERATIONS = 60
_MOST_GROSS_ERRORS = 5
_ZERO_PIVOT = 1e-15
_REUSE_BELOW = 1e-2  # after a step this small, the last factorisation still serves


@dataclass(frozen=True)
class Screening:
    """How bad data is dealt with: the false alarms a frame, the remedy, and its limit."""

    false_alarm: float = 0.05
    remedy: Literal["remove", "correct", "keep"] = "remove"
    most: int = 20


@dataclass(frozen=True)
class NetworkEstimate:
    """One frame's (θ, V) for each bus in turn, with NaN for what is not known."""

    state: Array
    std: Array
    status: Status
    bad: list[int] = field(default_factory=list)  # the meters that were rejected
    critical: list[int] = field(default_factory=list)
    residuals: Residuals | None = None  # before any reading was rejected


class WeightedLeastSquares:
    """Estimates frame after frame. It keeps the factor's structure, and the last observability."""

    def __init__(self, meters: Meters, sigma: Array, screening: Screening) -> None:
        self.meters, self.sigma, self.screening = meters, sigma, screening
        self.flat = to_state(meters.network.idle_voltage())
        self._equations = NormalEquations(*meters.pattern)
        self._analysis = ObservabilityAnalysis(meters, self._equations)
        self._last: tuple[bytes, Observability] | None = None
        self._has_currents = bool((meters.kind >= I_MAG).any())

    def observability(self, readings: Array) -> Observability:
        present = ~np.isnan(readings)
        if self._last is None or self._last[0] != present.tobytes():
            self._last = present.tobytes(), self._analysis.of(present)
        return self._last[1]

    def estimate(self, readings: Array, start: Array | None = None) -> NetworkEstimate:
        """The frame's estimate, from a flat start or from an earlier estimate's state."""
        readings, first = readings.copy(), None
        bad: list[int] = []
        while True:
            view = self.observability(readings)
            if not view.usable.any():
                return self._failed("no_readings", bad)
            state, settled = self.solve(readings, start)
            if not settled and start is not None:
                state, settled = self.solve(readings)
            variances, residuals = self._assess(state, readings, view)
            if not settled:  # A gross error can stall the iteration, and it stands out even so.
                if self.screening.remedy == "keep" or len(bad) >= _MOST_GROSS_ERRORS:
                    return self._failed("not_converged", [])
                bad.append(int(residuals.normalised.argmax()))
                readings[bad[-1]], start = np.nan, None
                continue
            first = first or residuals
            suspect = int(residuals.suspect(self.screening.false_alarm))
            if suspect < 0 or self.screening.remedy == "keep" or len(bad) >= self.screening.most:
                break
            bad.append(suspect)
            # A corrected reading is the one that all the others predict.
            error = (
                residuals.values[suspect] * self.sigma[suspect] ** 2 / residuals.variances[suspect]
            )
            readings[suspect] -= error if self.screening.remedy == "correct" else np.nan
            start = state
        status: Status = "inconsistent" if suspect >= 0 else "ok" if view.known.all() else "partial"
        state, std = np.where(view.known, [state, np.sqrt(np.abs(variances))], np.nan)
        critical = np.flatnonzero(view.critical).tolist()
        return NetworkEstimate(state, std, status, list(dict.fromkeys(bad)), critical, first)

    def solve(self, readings: Array, start: Array | None = None) -> tuple[Array, bool]:
        """The state that fits the readings best, and whether the iteration settled on it."""
        view = self.observability(readings)
        state = first = self._start(readings, view, start)
        if self._has_currents:  # Currents are near zero at a flat start, where polar ones bend.
            state = self._iterate(state, readings, view, rough=True)[0]
            state[0::2] = first[0::2] + wrap((state - first)[0::2])  # They may have spun round.
        state, settled = self._iterate(state, readings, view, rough=False)
        return state, settled and bool((state[1::2] > 0).all())

    def _start(self, readings: Array, view: Observability, start: Array | None) -> Array:
        state = self.flat.copy() if start is None else np.where(np.isnan(start), self.flat, start)
        angles = view.usable & (self.meters.kind == V_ANG)
        if angles.any():
            offsets = readings[angles] - state[2 * self.meters.bus[angles]]
            state[0::2] += offsets[0] + np.angle(np.exp(1j * (offsets - offsets[0])).sum())
        elif (anchors := view.held & view.known).any():
            state[0::2] += (self.flat - state)[anchors][0]
            state[anchors] = self.flat[anchors]
        return state

    def _weighting(
        self, state: Array, readings: Array, view: Observability, rough: bool
    ) -> tuple[Array, Array | None]:
        """The weights, and the phasors about which currents are taken as linear."""
        if not self._has_currents:
            return view.usable / self.sigma**2, None
        meters = self.meters
        near = meters.phasors(np.where(view.usable, readings, np.nan))
        half = (meters.kind >= I_MAG) & np.isnan(near)
        size = np.where(half, np.abs(meters.rows @ to_voltage(state)), np.abs(near))
        size_sigma = np.where(half | (meters.kind == I_MAG), self.sigma, self.sigma[meters.partner])
        weak = size < WEAK_CURRENT * size_sigma
        weights = view.usable / meters.phasor_sigma(near, self.sigma) ** 2
        weights[half & (weak | rough)] = 0.0
        return weights, near if rough else np.where(weak, near, np.nan)

    def _misses(
        self, state: Array, readings: Array, weights: Array, near: Array | None
    ) -> tuple[Array, Array]:
        """The residuals, which are 0 for readings of no weight, and the Jacobian's values."""
        values, slopes = self.meters.read(state, near)
        misses = self.meters.misses(readings, values, near)
        misses[weights == 0] = 0.0
        return misses, slopes

    def _iterate(
        self, state: Array, readings: Array, view: Observability, rough: bool
    ) -> tuple[Array, bool]:
        weights, near = self._weighting(state, readings, view, rough)
        misses, slopes = self._misses(state, readings, weights, near)
        last, fresh = np.inf, True
        for _ in range(_MAX_ITERATIONS):
            if fresh:
                self._equations.factorise(slopes, weights, view.held, _ZERO_PIVOT)
            step = self._equations.solve(slopes, weights * misses)
            size, misfit = np.abs(step).max(), weights @ misses**2
            if size < (_ROUGH_TOLERANCE if rough else _TOLERANCE):
                return state + step, True
            for _ in range(12):  # Far from the solution, a whole step may overshoot.
                misses, slopes = self._misses(state + step, readings, weights, near)
                if size < 1e-6 or weights @ misses**2 <= misfit:
                    break
                step /= 2
            else:
                break
            state = state + step
            last, fresh = size, size > _REUSE_BELOW or size > 0.1 * last
        return state, False

    def _assess(
        self, state: Array, readings: Array, view: Observability
    ) -> tuple[Array, Residuals]:
        weights, near = self._weighting(state, readings, view, rough=False)
        misses, slopes = self._misses(state, readings, weights, near)
        held = self._equations.factorise(slopes, weights, view.held, _ZERO_PIVOT)
        variances, fitted = self._equations.variances(slopes)
        variance = 1 / np.where(weights > 0, weights, np.nan)
        freedom = int(np.count_nonzero(weights) - np.count_nonzero(~held))
        # Rejecting a critical reading would lose a bus, and a zero injection is no reading.
        tested = np.where(view.critical | ~self.meters.rejectable, np.nan, misses)
        residuals = Residuals(
            tested, variance - fitted, variance**0.5, weights @ misses**2, freedom
        )
        return variances, residuals

    def _failed(self, status: Status, bad: list[int]) -> NetworkEstimate:
        nothing = np.full_like(self.flat, np.nan)
        return NetworkEstimate(nothing, nothing, status, bad)
