"""Bus angles from active powers and the bus-dynamics model, by the information filter."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...filters.bad_data import Residuals, posterior_residuals
from ...filters.gaussian import Array, Gaussian
from ...filters.information import Information
from ..grid.meters import Meters
from ..grid.network import Network
from .bus_dynamics import LinearModel, reference_bus

# Where the loads are read, nothing else is assumed of them: in a frame they may move this far, pu.
UNKNOWN_LOAD_STEP = 1.0
_FORGOTTEN = 12.0  # A mode that decays by this many e-folds in a frame cannot be inverted.


def linearised(meters: Meters, state: Array) -> tuple[Array, Array]:
    """The measurements at a state, and their Jacobian by the angles other than the reference's."""
    values, jacobian = meters.read(state)
    return values, np.delete(meters.dense(jacobian)[:, 0::2], reference_bus(meters.network), axis=1)


def injection_meters(network: Network) -> Meters:
    return Meters.named(network, [f"bus{number}.p" for number in network.numbers])


def static_information(jacobian: Array, measurements: Array, sigma: Array) -> Information:
    """The static estimate of the angles. It is singular where a bus is unobservable.

    `measurements` are (..., m); a batch lacks the same ones.
    """
    present = _present(measurements)
    whitened = jacobian[present] / sigma[present, None], measurements[..., present] / sigma[present]
    return Information.none(jacobian.shape[1]).add(*whitened)


@dataclass(frozen=True)
class BusFilter:
    """A filter over the model's state and the loads that drive it.

    The standard estimator reads the loads. The augmented one does not, and takes them for a random
    walk. Carrying them in both keeps a first-order hold exact, although there each load
    measurement's noise enters two steps.
    """

    transition: Array
    noise_gain: Array
    output: Array  # to the angles

    @classmethod
    def of(cls, model: LinearModel, period: float, load_step: float, first_order: bool) -> Self:
        model = model.reduced(lambda mode: -mode.real * period < _FORGOTTEN)
        transition, gain = model.sampled(period, first_order)
        return cls(transition, load_step * gain, np.c_[model.c, model.d])

    def predict(self, last: Information | None, loads: Array | None, sigma: float) -> Information:
        """What is known of the next frame before its measurements: at first, the loads at most."""
        size, count = self.noise_gain.shape
        prior = last.predict(self.transition, self.noise_gain) if last else Information.none(size)
        if loads is None:
            return prior
        present = _present(loads)
        return prior.add(
            np.eye(count, size, size - count)[present] / sigma, loads[..., present] / sigma
        )

    def update(self, prior: Information, static: Information) -> Information:
        return prior.add(static.root @ self.output, static.vector)

    def angles(self, information: Information) -> Gaussian:
        return information.estimate(self.output)


def fit_residuals(
    angles: Gaussian,
    jacobian: Array,
    measurements: Array,
    sigma: Array,
    prior: Gaussian | None = None,
) -> Residuals:
    """The residuals of the static estimate or, given its `prior`, of the a posteriori one."""
    known = np.isfinite(angles.std)
    residual = measurements - np.nan_to_num(angles.mean) @ jacobian.T
    residual = np.where(jacobian[:, ~known].any(axis=1), np.nan, residual)
    cov = np.where(np.outer(known, known), angles.cov, 0.0)
    if prior is None or not np.isfinite(prior.std).all():
        fit = posterior_residuals(residual, jacobian, cov, sigma, 0.0)
        return Residuals(residual, fit.variances, sigma, fit.chi2, fit.freedom - known.sum())
    prior_chi2 = np.nansum((angles.mean - prior.mean) @ jacobian.T * residual / sigma**2, axis=-1)
    return posterior_residuals(residual, jacobian, cov, sigma, prior_chi2)


def prediction_residuals(
    prior: Gaussian, jacobian: Array, measurements: Array, sigma: Array
) -> Residuals:
    """The a priori residuals. An error cannot smear, since no measurement has been used."""
    residual, present = measurements - prior.mean @ jacobian.T, _present(measurements)
    cov = jacobian @ prior.cov @ jacobian.T + np.diag(sigma**2)
    kept = residual[..., present]
    chi2 = np.sum(kept * np.linalg.solve(cov[np.ix_(present, present)], kept.T).T, axis=-1)
    return Residuals(residual, np.diag(cov), sigma, chi2, int(present.sum()))


def _present(measurements: Array) -> Array:
    return ~np.isnan(measurements.reshape(-1, measurements.shape[-1])[0])
