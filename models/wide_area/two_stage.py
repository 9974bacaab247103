"""Estimators of all rotors at once from PMUs at buses: the two-stage filter, and ReMeDySE."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ...filters.adaptation import Surprise, drop_outliers, innova
from ...filters.gaussian import Array, Gaussian, Map, circular_median, inverse_root, linear_map
from ...filters.kalman import Prediction, ekf
from ...filters.linearise import Line
from ...filters.selection import only
from ...filters.smoother import Step
from ..grid.meters import V_MAG, WEAK_CURRENT, Meters
from .classical import ClassicalGrid

Variant = Literal["kf", "rkf", "innova"]
Choice = Callable[[Array, Array, Array, Array], Array]  # as `Selector.choose`

_EKF = ekf()
_LONGEST_COAST = 0.5  # s; beyond this, a fresh start is quicker than finding the rotors again
_LIVE_VOLTAGE = 0.5  # pu
_MOST_SURPRISE = 1e4  # the largest factor on Q after a frame that could not be fitted


@dataclass
class RotorFilter:
    """The EKF over all classical machines.

    It is told of no event. A fault shows as frames that cannot be fitted: it then distrusts their
    readings and its next prediction, and so finds the rotors again afterwards.
    """

    grid: ClassicalGrid
    period: float
    speed_noise: float
    belief: Gaussian | None = None
    surprise: float = 1.0
    coasted: float = 0.0  # s since the last update

    def predict(self, informed: bool) -> Prediction | None:
        """The belief a frame on, or None if there is none worth updating with this frame."""
        if self.belief is None or (informed and self.coasted > _LONGEST_COAST):
            return None
        self.coasted += self.period
        noise = self.speed_noise * min(self.surprise, _MOST_SURPRISE) ** 0.5
        transition = self.grid.transition(self.belief.mean, self.period, noise)
        self.belief = predicted = _EKF.predict(self.belief, transition)
        return predicted

    def update(
        self, prior: Gaussian, observation: Map, readings: Array, chosen: Array | None = None
    ) -> Gaussian:
        surprise = Surprise()

        def adjust(line: Line, innovation: Array) -> tuple[Line, Array]:
            return surprise(
                *((line, innovation) if chosen is None else only(chosen, line, innovation))
            )

        self.belief = _EKF.update(prior, observation, readings, adjust)
        self.surprise, self.coasted = surprise.factor, 0.0
        return self.belief

    def nothing(self) -> Gaussian:
        size = 2 * len(self.grid.pm)
        return Gaussian(np.full(size, np.nan), np.full((size, size), np.nan))


def polar_steps(
    rotors: RotorFilter, readings: Array, sigma: Array, choose: Choice | None = None
) -> Iterator[Step]:
    """Follow frames of all magnitudes and then all angles, using those that `choose` picks."""
    observation, n = rotors.grid.polar_observation(sigma**2), len(rotors.grid.reconstruction)
    for frame in readings:
        present = ~np.isnan(frame)
        buses = np.flatnonzero(present[n:])
        predicted = rotors.predict(informed=buses.size > 0)
        prior = predicted or (rotors.grid.start(buses, frame[n + buses]) if buses.size else None)
        if prior is None or not present.any():
            yield prior or rotors.nothing(), predicted
            continue
        chosen = None
        if choose and observation.jacobian:
            chosen = choose(prior.cov, observation.jacobian(prior.mean), sigma**2, present)
        yield rotors.update(prior, observation, frame, chosen), predicted


class VoltageFilter:
    """Stage one: a random walk of all real, then all imaginary parts of the bus voltages.

    Each phasor is read along and across its measured direction. That is linear in the state, and
    leaves its magnitude's and its angle's noise independent, each with a variance of its own.
    """

    def __init__(
        self,
        meters: Meters,
        sigma: Array,
        variant: Variant,
        walk: float,
        threshold: float,
        decay: float,
    ) -> None:
        """`meters` are magnitude and angle in turn. Inflation keeps the share `decay` a frame."""
        n = len(meters.network.numbers)
        self._sigma, self._variant, self._walk = sigma, variant, walk
        self._threshold, self._decay = threshold, decay
        self._is_voltage = meters.kind[0::2] == V_MAG
        self._rows = np.where(
            self._is_voltage[:, None], np.eye(n)[meters.bus[0::2]], meters.rows[0::2].toarray()
        )
        self.belief = Gaussian(np.zeros(2 * n), np.eye(2 * n))
        self.process_inflation, self.noise_inflation = np.zeros(2 * n), np.ones(len(sigma))
        self.dropped = np.zeros(len(sigma), dtype=bool)

    @property
    def process_variance(self) -> Array:
        """Of each bus: the larger of its two parts'."""
        return self._walk + self.process_inflation.reshape(2, -1).max(axis=0)

    def step(self, frame: Array) -> Gaussian:
        self.process_inflation *= self._decay
        self.noise_inflation = 1 + self._decay * (self.noise_inflation - 1)
        carried = self._turned(frame)
        prior = Gaussian(carried.mean, carried.cov + np.diag(self._walk + self.process_inflation))
        matrix, readings, variances = self._linear(frame)
        update = partial(self._update, matrix, readings)
        if self._variant == "innova":
            result = innova(prior, matrix, readings, variances, self._threshold, update)
            self.process_inflation += result.process
            self.noise_inflation *= result.readings
            self.belief = result.posterior
        else:
            self.belief = update(prior, variances)
        return self.belief

    def _turned(self, frame: Array) -> Gaussian:
        """The last belief, turned as a whole by the median turn of the frame's voltage angles.

        Off nominal frequency every phasor turns steadily, and a random walk would trail them.
        """
        mean, cov, n = self.belief.mean, self.belief.cov, self._rows.shape[1]
        expected = self._rows @ (mean[:n] + 1j * mean[n:])
        seen = self._is_voltage & ~np.isnan(frame[1::2]) & (np.abs(expected) > _LIVE_VOLTAGE)
        if not seen.any():
            return self.belief
        turn = circular_median((frame[1::2] - np.angle(expected))[seen])
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        mean = (rotation @ mean.reshape(2, n)).ravel()
        for _ in range(2):  # its rows, then its columns
            cov = (rotation @ cov.reshape(2, -1)).reshape(cov.shape).T
        along = np.r_[-mean[n:], mean[:n]]
        doubt = np.pi / 2 * np.mean(self._sigma[1::2][seen] ** 2) / seen.sum()  # of a median
        return Gaussian(mean, cov + doubt * np.outer(along, along))

    def _linear(self, frame: Array) -> tuple[Array, Array, Array]:
        size, angle = frame[0::2], frame[1::2]
        turned = self._rows * np.exp(-1j * np.nan_to_num(angle))[:, None]
        parts = [[turned.real, -turned.imag], [turned.imag, turned.real]]
        matrix = np.stack([np.hstack(part) for part in parts], axis=1).reshape(len(frame), -1)
        along, lever = self._sigma[0::2], np.abs(np.nan_to_num(size))
        across = np.where(lever < WEAK_CURRENT * along, along, lever * self._sigma[1::2])
        readings = np.c_[size, 0 * size] + 0 * angle[:, None]  # NaN if either half is missing
        return matrix, readings.ravel(), np.c_[along, across].ravel() ** 2 * self.noise_inflation

    def _update(
        self, matrix: Array, readings: Array, prior: Gaussian, variances: Array
    ) -> Gaussian:
        def drop(line: Line, innovation: Array) -> tuple[Line, Array]:
            line, kept = drop_outliers(self._threshold)(line, innovation)
            self.dropped = np.isnan(kept) & ~np.isnan(innovation)
            return line, kept

        observation = Map(
            linear_map(matrix, variances).function, independent=True, jacobian=lambda _: matrix
        )
        return _EKF.update(prior, observation, readings, drop if self._variant == "rkf" else None)


def second_stage(rotors: RotorFilter, voltages: Gaussian, informed: bool) -> Step:
    """Update the rotors with stage one's voltages, whose covariance is the readings' R."""
    grid, predicted = rotors.grid, rotors.predict(informed)
    real, imaginary = voltages.mean.reshape(2, -1)
    surest = np.argsort(voltages.std[: len(real)])[: max(1, len(real) // 4)]
    if not informed:
        return predicted or rotors.nothing(), predicted
    prior = predicted or grid.start(surest, np.arctan2(imaginary, real)[surest])
    whiten = inverse_root(voltages.cov)

    def read(points: Array) -> tuple[Array, Array]:
        voltage = grid.voltages(points)
        return np.concatenate([voltage.real, voltage.imag], -1) @ whiten.T, np.ones(len(whiten))

    def jacobian(state: Array) -> Array:
        slopes = grid.voltage_slopes(state)
        return whiten @ np.concatenate([slopes.real, slopes.imag])

    observation = Map(read, independent=True, jacobian=jacobian)
    return rotors.update(prior, observation, whiten @ voltages.mean), predicted
