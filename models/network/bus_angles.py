"""The bus-dynamics estimators on a grid's own meters, linear about the case's power flow."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...filters.bad_data import Residuals, Screened, Screening, reject_and_refit
from ...filters.gaussian import Array
from ...filters.information import Information
from ...filters.smoother import smoothed_information
from ..grid.meters import Meters, to_state
from ..grid.power_flow import power_flow
from .bus_dynamics import LinearModel, reference_bus, typical_components
from .bus_filter import BusFilter, fit_residuals, injection_meters, linearised, static_information
from .estimate import SMOOTHING_LAG, NetworkEstimate, status_of

_LINEARISATION_ERROR = 0.05  # of a departure: the losses and the voltages move too

_Update = tuple[Information, Information]  # the posterior, and the frame's static estimate


@dataclass(frozen=True)
class BusAngles:
    """Bus angles from the `meters` of active power, whose deviations are `sigma`."""

    meters: Meters
    sigma: Array
    screening: Screening
    kalman: BusFilter
    base: Array  # the case's state, about which all is linear

    @classmethod
    def of(
        cls,
        meters: Meters,
        sigma: Array,
        screening: Screening,
        period: float,
        load_step: float,
        first_order: bool,
    ) -> Self:
        network = meters.network
        base = to_state(power_flow(network))
        stiffness = linearised(injection_meters(network), base)[1]
        model = LinearModel.coupled(typical_components(network), stiffness, reference_bus(network))
        kalman = BusFilter.of(model, period, load_step, first_order)
        return cls(meters, sigma, screening, kalman, base)

    def loads(self, injections: Array) -> Array:
        """How much more each bus draws than in the case, at these net injections."""
        return injection_meters(self.meters.network).read(self.base)[0] - injections

    def follow(
        self, frames: Array, loads: Array | None, load_sigma: float, smooth: bool
    ) -> Iterator[NetworkEstimate]:
        """Each frame's estimate. Without `loads` (frames, n), this is the augmented estimator."""
        kalman, (offset, jacobian) = self.kalman, linearised(self.meters, self.base)
        verdicts: deque[Screened[_Update]] = deque()

        def steps() -> Iterator[tuple[Information, Information, Array | None]]:
            posterior = None
            for k, frame in enumerate(frames - offset):
                load = None if loads is None else loads[k]
                prior = kalman.predict(posterior, load, load_sigma)
                verdicts.append(self._update(prior, jacobian, frame))
                posterior, static = verdicts[-1].fit
                yield posterior, static, load

        results: Iterator[Information] = (posterior for posterior, _, _ in steps())
        if smooth:
            with_evidence = (
                (posterior, kalman.update(kalman.predict(None, load, load_sigma), static))
                for posterior, static, load in steps()
            )
            motion = kalman.transition, kalman.noise_gain
            results = smoothed_information(with_evidence, *motion, SMOOTHING_LAG)
        for frame, information in zip(frames, results, strict=True):
            verdict, (state, std) = verdicts.popleft(), self._state(information)
            status = status_of(frame, state, verdict.failing)
            yield NetworkEstimate(state, std, status, verdict.rejected)

    def _update(self, prior: Information, jacobian: Array, frame: Array) -> Screened[_Update]:
        predicted = self.kalman.angles(prior)
        sigma = np.hypot(self.sigma, _linearisation_error(frame))

        def fit(kept: Array, _: _Update | None) -> tuple[_Update, Residuals]:
            static = static_information(jacobian, kept, sigma)
            posterior = self.kalman.update(prior, static)
            angles = self.kalman.angles(posterior)
            return (posterior, static), fit_residuals(angles, jacobian, kept, sigma, predicted)

        return reject_and_refit(fit, frame, self.screening.for_a_filter())

    def _state(self, information: Information) -> tuple[Array, Array]:
        angles, reference = self.kalman.angles(information), reference_bus(self.meters.network)
        state, std = np.zeros((2, len(self.base)))
        spread = np.where(np.isinf(angles.std), np.nan, angles.std)
        state[0::2] = self.base[0::2] + np.insert(angles.mean, reference, 0.0)
        std[0::2] = np.insert(np.hypot(spread, _linearisation_error(angles.mean)), reference, 0)
        return state, std


def _linearisation_error(departures: Array) -> float:
    """The error of a model that is linear about the case, at these departures from the case."""
    sizes = np.abs(departures[~np.isnan(departures)])
    return _LINEARISATION_ERROR * float(np.quantile(sizes, 0.8)) if sizes.size else 0.0
