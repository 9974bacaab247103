"""Trackers: a model and a filter, stepped frame by frame over the readings of m machines."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..filters.gaussian import Array, Gaussian, choose, diagonal, wrap
from ..filters.kalman import Filter
from .progress import progress
from .terminal import DELTA, INPUTS, LAYOUT, STATES, V_ANG, TerminalModel

_RESTART_STD = 0.3  # rad: with δ less certain than this, a fresh start beats a linearised update
_GIVE_UP_STD = 100.0  # rad
_IDLE = Gaussian(np.ones(len(LAYOUT)), 1e-6 * np.eye(len(LAYOUT)))


class Tracker(Protocol):
    """Estimates machines' states. A belief whose mean is NaN has not started."""

    def initial(self, batch: tuple[int, ...]) -> Gaussian:
        """The belief before any frame."""

    def step(self, belief: Gaussian, readings: Array, sigma: Array) -> Gaussian:
        """The belief after a frame of readings (..., m, 6), which are ordered as `READINGS`."""

    def states(self, belief: Gaussian) -> tuple[Array, Array]:
        """The means and deviations (..., m, 6) of the `STATES`."""


def track(
    tracker: Tracker, belief: Gaussian, readings: Array, sigma: Array, label: str | None = None
) -> tuple[Array, Array, Gaussian]:
    """The means and deviations over frames (frames, ..., m, 6), and the last belief.

    With a `label`, progress is shown.
    """
    means, stds = np.empty((2, *readings.shape[:-1], len(STATES)))
    sigma = np.broadcast_to(sigma, readings.shape)
    frames = range(len(readings))
    for k in progress(frames, label) if label else frames:
        belief = tracker.step(belief, readings[k], sigma[k])
        means[k], stds[k] = tracker.states(belief)
    return means, stds, belief


def unstarted(batch: tuple[int, ...], size: int) -> Gaussian:
    return Gaussian(np.full((*batch, size), np.nan), diagonal(np.ones((*batch, size))))


@dataclass(frozen=True)
class MachineTracker:
    """Filters each machine on its own, from its first complete frame on."""

    model: TerminalModel
    filter: Filter

    def initial(self, batch: tuple[int, ...]) -> Gaussian:
        return unstarted((*batch, len(self.model.scales)), len(LAYOUT))

    def step(self, belief: Gaussian, readings: Array, sigma: Array) -> Gaussian:
        complete = ~np.isnan(readings[..., len(INPUTS) :]).any(axis=-1)
        running = ~np.isnan(belief.mean).any(axis=-1) & (belief.std[..., DELTA] < _GIVE_UP_STD)
        starting = complete & ~(running & (belief.std[..., DELTA] < _RESTART_STD))
        # Idle machines go through the motions on a harmless state.
        last = belief if running.all() else choose(running, belief, _IDLE)
        frame = self.model.frame(last.mean, readings, sigma)
        prior = self.filter.predict(last, frame.transition)
        if starting.any():
            prior = choose(starting, self._start(belief, readings, sigma), prior)
            frame = replace(frame, unrest=np.where(starting, 1.0, frame.unrest))
        posterior = self.filter.update(prior, *frame.observation)
        alive = running | starting
        return posterior if alive.all() else choose(alive, posterior, self.initial(()))

    def states(self, belief: Gaussian) -> tuple[Array, Array]:
        mean = belief.mean[..., : len(STATES)]
        return mean, np.where(np.isnan(mean), np.nan, belief.std[..., : len(STATES)])

    def select(self, machines: Array) -> Self:
        model = TerminalModel(self.model.dynamics.select(machines), self.model.scales[machines])
        return replace(self, model=model)

    def _start(self, belief: Gaussian, readings: Array, sigma: Array) -> Gaussian:
        values = np.nan_to_num(readings[..., len(INPUTS) :], nan=1.0)
        # A restart stays on the turn of the angle that the estimates have been on.
        last_angle = belief.mean[..., V_ANG]
        nearest = last_angle + wrap(values[..., 1] - last_angle)
        values[..., 1] = np.where(np.isnan(last_angle), values[..., 1], nearest)
        spread = np.broadcast_to(sigma[..., len(INPUTS) :], values.shape)
        terminal = Gaussian(values, diagonal(spread**2))
        return self.filter.predict(terminal, self.model.start(terminal))
