"""Trackers: a model and a filter, stepped frame by frame over the measurements of m machines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ...filters.gaussian import Array, Gaussian, choose, diagonal, wrap
from ...filters.kalman import Filter, Prediction
from .misfit import InnovationGate, next_inflation
from .screening import dead_measurements, screen
from .terminal import (
    DELTA,
    ESTIMATED,
    INPUTS,
    LAYOUT,
    MEASUREMENTS,
    PM,
    V_ANG,
    P,
    TerminalModel,
    rotor_voltage,
    to_power,
)

_IDLE = Gaussian(np.ones(len(LAYOUT)), 1e-6 * np.eye(len(LAYOUT)))


@dataclass(frozen=True)
class TrackerState:
    """All that one frame hands to the next. A belief whose mean is NaN has not started.

    `rejected`, `rejected_jump` and `activity` (..., m, 6) are the screening's memory.
    `consistent_frames` (..., m) counts the frames that agreed with the belief, less those that
    kept contradicting it.
    `predicted` is the belief before the frame's update, which only a smoother needs.
    """

    belief: Gaussian
    rejected: Array
    rejected_jump: Array
    activity: Array
    consistent_frames: Array
    missed: Array  # (..., m): how many frames in a row have had no p
    inflation: Array  # (..., m, 2): of the model's noise on the d and the q axis, after a misfit
    predicted: Prediction | None = None

    @classmethod
    def unstarted(cls, batch: tuple[int, ...], size: int, machines: tuple[int, ...]) -> Self:
        belief = Gaussian(np.full((*batch, size), np.nan), diagonal(np.ones((*batch, size))))
        shape = (*machines, len(MEASUREMENTS))
        return cls(
            belief,
            np.zeros(shape, dtype=bool),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(machines),
            np.zeros(machines),
            np.ones((*machines, 2)),
        )

    @classmethod
    def of(cls, arrays: Sequence[Array], predicted: Prediction | None = None) -> Self:
        mean, cov, rejected, jump, activity, consistent_frames, missed, inflation = arrays
        memory = (rejected, jump, activity, consistent_frames, missed, inflation)
        return cls(Gaussian(mean, cov), *memory, predicted)

    def arrays(self) -> list[Array]:
        memory = [
            self.rejected,
            self.rejected_jump,
            self.activity,
            self.consistent_frames,
            self.missed,
        ]
        return [self.belief.mean, self.belief.cov, *memory, self.inflation]


class Tracker(Protocol):
    """Estimates machines' states."""

    def initial(self, batch: tuple[int, ...]) -> TrackerState:
        """The state before any frame."""

    def step(self, state: TrackerState, measurements: Array, sigma: Array) -> TrackerState:
        """The state after one frame's measurements (..., m, 6), in the order `MEASUREMENTS`."""

    def states(self, belief: Gaussian) -> tuple[Array, Array]:
        """The means and deviations (..., m, k) of the first k of `ESTIMATED`."""


def restarted(predicted: Prediction, carried: Array) -> Prediction:
    """The prediction, cut off from the past for each member that is not `carried` on."""
    return replace(predicted, cross=predicted.cross * carried[..., None, None])


@dataclass(frozen=True)
class MachineTracker:
    """Filters each machine on its own, from its first complete frame on."""

    model: TerminalModel
    filter: Filter
    screening: bool = True

    def initial(self, batch: tuple[int, ...]) -> TrackerState:
        machines = (*batch, len(self.model.scales))
        return TrackerState.unstarted(machines, len(LAYOUT), machines)

    def step(self, state: TrackerState, measurements: Array, sigma: Array) -> TrackerState:
        belief, rejected, rejected_jump = state.belief, state.rejected, state.rejected_jump
        activity, settings = state.activity, self.model.settings
        running = ~np.isnan(belief.mean).any(axis=-1) & (
            belief.std[..., DELTA] < settings.give_up_std
        )
        sure = (
            running
            & (belief.std[..., DELTA] < settings.restart_std)
            & (state.consistent_frames >= 0)
        )
        # Idle machines go through the motions on a harmless state.
        last = belief if running.all() else choose(running, belief, _IDLE)
        # After a gap, trust persistent measurements over the prediction.
        outside_gap = ~np.isnan(measurements[..., P - PM]) | (state.missed < settings.most_missed)
        consistent_frames = np.where(
            outside_gap, state.consistent_frames, np.minimum(state.consistent_frames, 0)
        )
        if self.screening:
            rejected, rejected_jump, activity = screen(
                self.model, last, rejected_jump, activity, measurements, sigma
            )
            rejected = np.where(
                sure[..., None], rejected, dead_measurements(measurements, settings)
            )
            measurements = np.where(rejected, np.nan, measurements)
            rejected_jump, activity = rejected_jump * sure[..., None], activity * sure[..., None]
        complete = ~np.isnan(measurements[..., len(INPUTS) :]).any(axis=-1)
        sure &= ~(complete & self._has_lost_the_angle(last, measurements, sigma))
        starting = complete & ~sure
        weights = [0, 0, 1, settings.angle_contradiction, 1, 1]  # as `MEASUREMENTS`
        contradicted = ((rejected & state.rejected) * weights).max(axis=-1)
        disturbed = activity[..., len(INPUTS) :].max(axis=-1) > settings.disturbed_activity
        most = np.where(
            disturbed, settings.disturbed_consistent_frames, settings.most_consistent_frames
        )
        consistent_frames = (
            np.minimum(consistent_frames + complete - contradicted, most) * ~starting
        )
        inflation = np.where(running[..., None], state.inflation, 1.0)
        terminal = self.model.step_to(last.mean, measurements, sigma, state.missed, inflation)
        missed = np.minimum(state.missed + 1, settings.most_missed) * np.isnan(
            measurements[..., P - PM]
        )
        prior: Gaussian = (predicted := self.filter.predict(last, terminal.transition))
        if starting.any():
            prior = choose(starting, self._start(measurements, sigma), prior)
            terminal = replace(
                terminal, jump_inflation=np.where(starting, 1.0, terminal.jump_inflation)
            )
        gate = None
        if settings.misfit_rate:
            gate = InnovationGate(settings.misfit_gate, to_power(rotor_voltage(prior.mean)))
        posterior = self.filter.update(prior, *terminal.observation, gate)
        if gate:
            inflation = next_inflation(inflation, gate.squares, settings)
        if not sure.all():
            posterior = choose(running | starting, posterior, self.initial(()).belief)
            predicted = restarted(predicted, running & ~starting)
        return TrackerState(
            posterior,
            rejected,
            rejected_jump,
            activity,
            consistent_frames,
            missed,
            inflation,
            predicted,
        )

    def states(self, belief: Gaussian) -> tuple[Array, Array]:
        mean = belief.mean[..., : len(ESTIMATED)]
        return mean, belief.std[..., : len(ESTIMATED)] + 0 * mean  # NaN until it has started

    def select(self, machines: Array) -> Self:
        dynamics, scales = self.model.dynamics.select(machines), self.model.scales[machines]
        return replace(self, model=replace(self.model, dynamics=dynamics, scales=scales))

    def _has_lost_the_angle(self, last: Gaussian, measurements: Array, sigma: Array) -> Array:
        """Whether θ, after a while unread, is too far from its expected value for an update."""
        settings, noise = self.model.settings, sigma[..., V_ANG - PM]
        jump = wrap(measurements[..., V_ANG - PM] - self.model.expected_terminal(last.mean)[..., 1])
        near = np.minimum(
            settings.linear_range, settings.switch_sigmas * np.hypot(last.std[..., V_ANG], noise)
        )
        drifting = (
            last.cov[..., DELTA, V_ANG]
            > (settings.drift_sigmas * (noise + settings.quiet_step)) ** 2
        )
        return drifting & (np.abs(jump) > near)

    def _start(self, measurements: Array, sigma: Array) -> Gaussian:
        values = np.nan_to_num(measurements[..., len(INPUTS) :], nan=1.0)
        spread = np.broadcast_to(sigma[..., len(INPUTS) :], values.shape)
        terminal = Gaussian(values, diagonal(spread**2))
        return self.filter.predict(terminal, self.model.start(terminal))
