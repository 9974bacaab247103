"""The Kalman filter and its relatives, which differ only in how they linearise and solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .gaussian import Array, Gaussian, Map, identity, inverse_root, square_root, wrap
from .linearise import Linearisation, Lineariser, taylor, unscented

Solver = Callable[[Linearisation, Array, int], tuple[Array, Array]]
Adjustment = Callable[[Linearisation, Array], tuple[Linearisation, Array]]

CONVERGED = 1e-5  # an iteration's step, in standard deviations of the prior


def covariance_form(linear: Linearisation, innovation: Array, n: int) -> tuple[Array, Array]:
    """The mean of the n entries of ε and a factor of their covariance, by Joseph's formula."""
    gain = np.linalg.solve(linear.cov, linear.jacobian[..., :n]).mT
    kept = identity(linear.jacobian.shape[-1])[:n] - gain @ linear.jacobian
    if linear.independent:
        added = gain * np.sqrt(linear.noise)[..., None, :]
    else:
        added = gain @ square_root(linear.noise)
    return np.matvec(gain, innovation), np.concatenate([kept, added], axis=-1)


def information_form(linear: Linearisation, innovation: Array, n: int) -> tuple[Array, Array]:
    """The same, by adding the measurements' information to the whitened prior's, which is I."""
    if linear.independent:
        weights: Array = 1 / np.sqrt(linear.noise)
        jacobian, innovation = linear.jacobian * weights[..., None], innovation * weights
    else:  # Unlike `inverse_root`, this raises for a singular noise.
        whiten = np.linalg.inv(np.linalg.cholesky(linear.noise))
        jacobian, innovation = whiten @ linear.jacobian, np.matvec(whiten, innovation)
    root = inverse_root(identity(jacobian.shape[-1]) + jacobian.mT @ jacobian)
    factor = root[..., :n].mT
    return np.matvec(factor, np.matvec(root, np.vecmat(innovation, jacobian))), factor


@dataclass(frozen=True)
class Prediction(Gaussian):
    """A predicted belief, with `cross`: the covariance of the earlier state with this one."""

    cross: Array


@dataclass(frozen=True)
class Filter:
    """A recursive estimator for any model. It holds no state: beliefs go in and come out."""

    linearise: Lineariser = taylor
    solve: Solver | None = None  # None: whichever form is cheaper
    iterations: int = 1

    def predict(self, belief: Gaussian, transition: Map) -> Prediction:
        """The belief one step later."""
        root = square_root(belief.cov)
        linear = self.linearise(transition, belief.mean, root)
        return Prediction(linear.mean, linear.cov, root @ linear.jacobian[..., : root.shape[-1]].mT)

    def update(
        self, belief: Gaussian, observation: Map, readings: Array, adjust: Adjustment | None = None
    ) -> Gaussian:
        """The belief given the measurements `readings` (..., m), in which NaN marks a missing one.

        `adjust` sees the predicted measurements and the innovation, and may change or drop any.
        Further iterations are Gauss-Newton steps towards the most probable state. Each starts
        again from the prior, so that a measurement counts once.
        """
        root, measurements = square_root(belief.cov), np.asarray(readings)

        def linearised_at(step: Array | None) -> tuple[Array, Array]:
            centre = belief.mean if step is None else belief.mean + np.matvec(root, step)
            linear = self.linearise(observation, centre, root)
            if measurements.shape[-1:] != linear.mean.shape[-1:]:
                expected = linear.mean.shape[-1]
                raise ValueError(
                    f"expected {expected} measurements, not shape {measurements.shape}"
                )
            innovation = measurements - linear.mean
            if observation.angles is not None:
                innovation = np.where(observation.angles, wrap(innovation), innovation)
            if adjust:
                linear, innovation = adjust(linear, innovation)
            linear, innovation = without_missing(linear, innovation)
            if step is not None:
                innovation = innovation + np.matvec(linear.jacobian[..., :n], step)
            many = linear.independent and linear.jacobian.shape[-2] > linear.jacobian.shape[-1]
            return (self.solve or (information_form if many else covariance_form))(
                linear, innovation, n
            )

        n = root.shape[-1]
        step, factor = linearised_at(None)
        moving: Array = np.array(True)
        for _ in range(1, self.iterations):
            new_step, new_factor = linearised_at(step)
            change = np.abs(new_step - step).max(axis=-1)
            step = np.where(moving[..., None], new_step, step)
            factor = np.where(moving[..., None, None], new_factor, factor)
            moving = moving & (change > CONVERGED)
            if not moving.any():
                break
        factor = root @ factor
        return Gaussian(belief.mean + np.matvec(root, step), factor @ factor.mT)


def without_missing(linear: Linearisation, innovation: Array) -> tuple[Linearisation, Array]:
    """Both, with each measurement whose innovation is NaN cut loose from everything else."""
    if not np.count_nonzero(missing := np.isnan(innovation)):
        return linear, innovation
    present = ~missing
    if linear.independent:
        noise = np.where(present, linear.noise, 1.0)
    else:
        both = present[..., :, None] & present[..., None, :]
        noise = np.where(both, linear.noise, np.eye(present.shape[-1]))
    linear = replace(linear, jacobian=linear.jacobian * present[..., None], noise=noise)
    return linear, np.where(present, innovation, 0.0)


def ekf() -> Filter:
    """The extended Kalman filter. On a `linear_map` it is the Kalman filter itself."""
    return Filter()


def iekf(iterations: int = 10) -> Filter:
    """The iterated extended Kalman filter."""
    return Filter(iterations=iterations)


def ukf(spread: float = 1.0) -> Filter:
    """The unscented Kalman filter; `spread` is α of the scaled unscented transform."""
    if not 0 < spread <= 1:
        raise ValueError(f"the sigma-point spread must lie in (0, 1], not {spread}")
    return Filter(linearise=partial(unscented, spread=spread))


def information_filter() -> Filter:
    """The extended information filter."""
    return Filter(solve=information_form)
