"""How bus voltages move from one frame to the next: the network filters' process models."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...filters.gaussian import Array
from ..grid.meters import Meters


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
