"""The two-stage filter: bus voltages from PMUs, and then all rotors from those voltages."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ...filters.adaptation import drop_outliers, innova
from ...filters.gaussian import Array, Gaussian, Map, circular_median, inverse_root, linear_map
from ...filters.kalman import ekf
from ...filters.linearise import Linearisation
from ..grid.meters import V_MAG, WEAK_CURRENT, Meters
from .rotor_filter import RotorFilter, RotorState

Variant = Literal["kf", "rkf", "innova"]

_EKF = ekf()
_LIVE_VOLTAGE = 0.5  # pu


@dataclass(frozen=True)
class VoltageState:
    """Stage one's belief, what it adds to Q, its factors on R, and the measurements it dropped."""

    belief: Gaussian
    process_inflation: Array
    noise_inflation: Array
    dropped: Array

    def polar(self) -> Array:
        """Magnitude and angle with their deviations, bus by bus; NaN where nothing is known."""
        real, imaginary = self.belief.mean.reshape(2, -1)
        var_real, var_imaginary = self.belief.std.reshape(2, -1) ** 2
        both, angle = np.diagonal(self.belief.cov, len(real)), np.arctan2(imaginary, real)
        size, cos, sin = np.hypot(real, imaginary), np.cos(angle), np.sin(angle)
        along = var_real * cos**2 + 2 * both * cos * sin + var_imaginary * sin**2
        across = np.sqrt(var_real + var_imaginary - along) / np.maximum(size, 1e-9)
        return np.where(across < 1, [size, np.sqrt(along), angle, across], np.nan).T.ravel()


@dataclass(frozen=True)
class VoltageFilter:
    """Stage one: a random walk of all real, then all imaginary parts of the bus voltages.

    Each phasor is taken along and across its measured direction. That is linear in the state, and
    leaves its magnitude's and its angle's noise independent, each with a variance of its own.
    """

    meters: Meters  # magnitude and angle in turn
    sigma: Array
    variant: Variant
    walk: float
    threshold: float
    decay: float  # the share of an inflation that is left a frame later

    def initial(self) -> VoltageState:
        size, count = 2 * self._rows.shape[1], len(self.sigma)
        belief = Gaussian(np.zeros(size), np.eye(size))
        return VoltageState(belief, np.zeros(size), np.ones(count), np.zeros(count, dtype=bool))

    def process_variance(self, state: VoltageState) -> Array:
        """Of each bus: the larger of its two parts'."""
        return self.walk + state.process_inflation.reshape(2, -1).max(axis=0)

    def step(self, state: VoltageState, frame: Array) -> VoltageState:
        process = self.decay * state.process_inflation
        noise = 1 + self.decay * (state.noise_inflation - 1)
        carried, dropped = self._turned(state.belief, frame), np.zeros_like(state.dropped)
        prior = Gaussian(carried.mean, carried.cov + np.diag(self.walk + process))
        matrix, measurements, variances = self._linear(frame)

        def drop(linear: Linearisation, innovation: Array) -> tuple[Linearisation, Array]:
            linear, kept = drop_outliers(self.threshold)(linear, innovation)
            dropped[:] = np.isnan(kept) & ~np.isnan(innovation)
            return linear, kept

        def update(prior: Gaussian, variances: Array) -> Gaussian:
            function = linear_map(matrix, variances).function
            observation = Map(function, independent=True, jacobian=lambda _: matrix)
            adjust = drop if self.variant == "rkf" else None
            return _EKF.update(prior, observation, measurements, adjust)

        if self.variant != "innova":
            return VoltageState(update(prior, variances * noise), process, noise, dropped)
        result = innova(prior, matrix, measurements, variances * noise, self.threshold, update)
        inflations = process + result.process, noise * result.measurements
        return VoltageState(result.posterior, *inflations, dropped)

    @cached_property
    def _is_voltage(self) -> Array:
        return self.meters.kind[0::2] == V_MAG

    @cached_property
    def _rows(self) -> Array:
        """What takes the bus voltages to each phasor."""
        own = np.eye(len(self.meters.network.numbers))[self.meters.bus[0::2]]
        return np.where(self._is_voltage[:, None], own, self.meters.rows[0::2].toarray())

    def _turned(self, belief: Gaussian, frame: Array) -> Gaussian:
        """The belief, turned as a whole by the median turn of the frame's voltage angles.

        Off nominal frequency every phasor turns steadily, and a random walk would trail them.
        """
        mean, cov, n = belief.mean, belief.cov, self._rows.shape[1]
        expected = self._rows @ (mean[:n] + 1j * mean[n:])
        seen = self._is_voltage & ~np.isnan(frame[1::2]) & (np.abs(expected) > _LIVE_VOLTAGE)
        if not seen.any():
            return belief
        turn = circular_median((frame[1::2] - np.angle(expected))[seen])
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        mean = (rotation @ mean.reshape(2, n)).ravel()
        for _ in range(2):  # its rows, then its columns
            cov = (rotation @ cov.reshape(2, -1)).reshape(cov.shape).T
        along = np.r_[-mean[n:], mean[:n]]
        variance = np.pi / 2 * np.mean(self.sigma[1::2][seen] ** 2) / seen.sum()  # of a median
        return Gaussian(mean, cov + variance * np.outer(along, along))

    def _linear(self, frame: Array) -> tuple[Array, Array, Array]:
        size, angle = frame[0::2], frame[1::2]
        turned = self._rows * np.exp(-1j * np.nan_to_num(angle))[:, None]
        parts = [[turned.real, -turned.imag], [turned.imag, turned.real]]
        matrix = np.stack([np.hstack(part) for part in parts], axis=1).reshape(len(frame), -1)
        along, lever = self.sigma[0::2], np.abs(np.nan_to_num(size))
        across = np.where(lever < WEAK_CURRENT * along, along, lever * self.sigma[1::2])
        measurements = np.c_[size, 0 * size] + 0 * angle[:, None]  # NaN if either half is missing
        return matrix, measurements.ravel(), np.c_[along, across].ravel() ** 2


def second_stage(
    rotors: RotorFilter, state: RotorState, voltages: Gaussian, informed: bool
) -> RotorState:
    """Update the rotors with stage one's voltages, whose covariance is the measurements' R."""
    grid, state = rotors.grid, rotors.predict(state, informed)
    if not informed:
        return state
    if state.belief is None:
        real, imaginary = voltages.mean.reshape(2, -1)
        surest = np.argsort(voltages.std[: len(real)])[: max(1, len(real) // 4)]
        state = replace(state, belief=grid.start(surest, np.arctan2(imaginary, real)[surest]))
    whiten = inverse_root(voltages.cov)

    def read(points: Array) -> tuple[Array, Array]:
        voltage = grid.voltages(points)
        return np.concatenate([voltage.real, voltage.imag], -1) @ whiten.T, np.ones(len(whiten))

    def jacobian(mean: Array) -> Array:
        by_state = grid.voltage_jacobian(mean)
        return whiten @ np.concatenate([by_state.real, by_state.imag])

    observation = Map(read, independent=True, jacobian=jacobian)
    return rotors.update(state, observation, whiten @ voltages.mean)
