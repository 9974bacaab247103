"""The baseline that a filter must beat: rotor states read straight off the terminal angle."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...filters.gaussian import Array, Gaussian, wrap
from .terminal import READINGS, STATES
from .tracker import TrackerState


@dataclass(frozen=True)
class NoFilter:
    """A `Tracker`: δ is θ plus a fixed load angle, and ω the bus frequency, smoothed.

    Its belief holds (θ, ω). Arrays have one entry a machine.
    """

    load_angle: Array
    smoothing: Array  # the weight of the newest frame in the frequency
    std: Array  # (m, 2): the errors in δ and ω that it reports
    turn: float  # rad a frame, for each pu of speed

    def initial(self, batch: tuple[int, ...]) -> TrackerState:
        machines = (*batch, len(self.load_angle))
        return TrackerState.unstarted(machines, 2, machines)

    def step(self, state: TrackerState, readings: Array, sigma: Array) -> TrackerState:
        belief = state.belief
        reading, angle = readings[..., READINGS.index("v_ang")], belief.mean[..., 0]
        omega = np.nan_to_num(belief.mean[..., 1], nan=1.0)
        angle = np.where(np.isnan(angle), reading, angle + self.turn * (omega - 1))
        surprise = np.nan_to_num(wrap(reading - angle))
        omega = np.where(np.isnan(angle), np.nan, omega + self.smoothing * surprise / self.turn)
        return replace(state, belief=Gaussian(np.stack([angle + surprise, omega], -1), belief.cov))

    def states(self, belief: Gaussian) -> tuple[Array, Array]:
        mean, std = np.full((2, *belief.mean.shape[:-1], len(STATES)), np.nan)
        mean[..., :2], std[..., :2] = belief.mean, self.std
        mean[..., 0] += self.load_angle
        return mean, np.where(np.isnan(mean), np.nan, std)

    def select(self, machines: Array) -> Self:
        return replace(
            self,
            load_angle=self.load_angle[machines],
            smoothing=self.smoothing[machines],
            std=self.std[machines],
        )
