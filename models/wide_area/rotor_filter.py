"""The EKF over all classical machines of a grid, and ReMeDySE, which is that on chosen voltages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...filters.adaptation import ChiSquareInflation
from ...filters.gaussian import Array, Gaussian, Map
from ...filters.kalman import Prediction, ekf
from ...filters.linearise import Linearisation
from ...filters.selection import only
from ...filters.smoother import Step
from .classical import ClassicalGrid

Choice = Callable[[Any, Array, Array, Array, Array], tuple[Array, Any]]  # as `Selector.choose`

_EKF = ekf()
_LONGEST_COAST = 0.5  # s; beyond this, a fresh start is quicker than finding the rotors again
_MOST_INFLATION = 1e4  # the largest factor on Q after a frame that could not be fitted


@dataclass(frozen=True)
class RotorState:
    """What a frame hands to the next. Without a belief, the filter has yet to start."""

    belief: Gaussian | None = None
    predicted: Prediction | None = None  # the belief before this frame's update
    noise_inflation: float = 1.0
    coasted: float = 0.0  # s since the last update


@dataclass(frozen=True)
class RotorFilter:
    """It is told of no event.

    A fault shows as frames that cannot be fitted. The filter then distrusts their measurements and
    its next prediction, and so finds the rotors again afterwards.
    """

    grid: ClassicalGrid
    period: float
    speed_noise: float

    def predict(self, state: RotorState, informed: bool) -> RotorState:
        """The state a frame on. It has no belief if none is worth updating with this frame."""
        if state.belief is None or (informed and state.coasted > _LONGEST_COAST):
            return RotorState()
        noise = self.speed_noise * min(state.noise_inflation, _MOST_INFLATION) ** 0.5
        transition = self.grid.transition(state.belief.mean, self.period, noise)
        predicted = _EKF.predict(state.belief, transition)
        return RotorState(predicted, predicted, state.noise_inflation, state.coasted + self.period)

    def update(
        self, state: RotorState, observation: Map, measurements: Array, chosen: Array | None = None
    ) -> RotorState:
        assert state.belief
        inflation = ChiSquareInflation()

        def adjust(linear: Linearisation, innovation: Array) -> tuple[Linearisation, Array]:
            if chosen is not None:
                linear, innovation = only(chosen, linear, innovation)
            return inflation(linear, innovation)

        belief = _EKF.update(state.belief, observation, measurements, adjust)
        return RotorState(belief, state.predicted, inflation.factor)

    def result(self, state: RotorState) -> Step:
        size = 2 * len(self.grid.pm)
        nothing = Gaussian(np.full(size, np.nan), np.full((size, size), np.nan))
        return state.belief or nothing, state.predicted

    def follow(self, frames: Array, sigma: Array, choose: Choice | None) -> Iterator[Step]:
        """Frames of all magnitudes and then all angles, of which `choose` may pick some."""
        observation, n = self.grid.polar_observation(sigma**2), len(self.grid.reconstruction)
        state, ranking, chosen = RotorState(), None, None
        for frame in frames:
            present = ~np.isnan(frame)
            buses = np.flatnonzero(present[n:])
            state = self.predict(state, informed=buses.size > 0)
            if state.belief is None and buses.size:
                state = replace(state, belief=self.grid.start(buses, frame[n + buses]))
            if state.belief and present.any():
                if choose and observation.jacobian:
                    jacobian = observation.jacobian(state.belief.mean)
                    chosen, ranking = choose(ranking, state.belief.cov, jacobian, sigma**2, present)
                state = self.update(state, observation, frame, chosen)
            yield self.result(state)
