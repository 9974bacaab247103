"""Monte Carlo passes of a metered network that moves, after Alamin, Khalid and Peng (2015)."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.meters import Meters, to_state
from ...models.grid.network import Network
from ...models.grid.power_flow import newton, power_flow, power_flow_inputs, tolerance_of

log = logging.getLogger(__name__)

FRAMES, BAD_FRAME, BAD_SIGMAS = 20, 5, 10.0
_PROFILE_SWING = 0.3  # of the bus's load
_TRUE_STEPS = np.array([0.001, 0.0, 0.005, 0.005])  # a frame, by `Meters.kind`: V, θ, p and q
_LOWEST = 0.7  # of the case's least voltage; below that, it is collapsing
_TRUE_WALK = 0.002  # pu or rad a frame, where the voltages themselves walk


@dataclass(frozen=True)
class Passes:
    """Monte Carlo passes: arrays (frames, pass, ...), and the inputs' changes (frames, 2n)."""

    meters: Meters
    sigma: Array
    bus: int
    truth: Array
    measurements: Array
    changes: Array

    @classmethod
    def of_loads(cls, meters: Meters, sigma: Array, count: int, rng: np.random.Generator) -> Self:
        """One bus's load follows a profile that the inputs foresee.

        On top of it, all that a power flow is given takes a random walk that they do not. That is
        `network_iekf`'s own process model.
        """
        network = meters.network
        inputs, base = power_flow_inputs(network), to_state(power_flow(network))
        bus, profile = _varied_bus(network), np.zeros((FRAMES, len(base)))
        swing = -_PROFILE_SWING * network.load[bus] * np.sin(np.linspace(0, 2 * np.pi, FRAMES))
        profile[:, 2 * bus], profile[:, 2 * bus + 1] = swing.real, swing.imag
        # On a feeder, whose loads are tiny in pu, the steps shrink with them.
        steps = _TRUE_STEPS[inputs.kind] * min(1.0, np.abs(network.load).mean() / 0.1)
        walk = np.cumsum(steps * rng.standard_normal((FRAMES, count, len(base))), axis=0)
        for reach in 0.5 ** np.arange(12):  # A grid near its limit gets smaller changes.
            given = inputs.read(base)[0] + reach * (profile[:, None] + walk)
            if (truth := _solutions(inputs, base, given)) is not None:
                break
        else:
            raise InputError("the case cannot carry any change of load; lighten its loads")
        if reach < 1:
            log.info("the case carries %g of the usual changes of load", reach)
        changes = reach * np.diff(profile, 1, 0, profile[:1])
        return cls(meters, sigma, bus, truth, _metered(meters, sigma, truth, rng), changes)

    @classmethod
    def of_voltages(
        cls, meters: Meters, sigma: Array, count: int, rng: np.random.Generator
    ) -> Self:
        """Each voltage takes a random walk of its own, which is `tracking`'s process model."""
        network = meters.network
        base = to_state(power_flow(network))
        free = np.c_[np.isnan(network.slack_angle), np.ones(len(network.numbers))].ravel()
        steps = _TRUE_WALK * free * rng.standard_normal((FRAMES, count, len(base)))
        truth, changes = base + np.cumsum(steps, axis=0), np.zeros((FRAMES, len(base)))
        measurements = _metered(meters, sigma, truth, rng)
        return cls(meters, sigma, _varied_bus(network), truth, measurements, changes)

    @property
    def bad_meter(self) -> int:
        return self.meters.names.index(f"bus{self.meters.network.numbers[self.bus]}.p")

    def spoiled(self) -> Self:
        measurements = self.measurements.copy()
        measurements[BAD_FRAME, :, self.bad_meter] += BAD_SIGMAS * self.sigma[self.bad_meter]
        return replace(self, measurements=measurements)

    def select(self, block: slice) -> Self:
        return replace(self, truth=self.truth[:, block], measurements=self.measurements[:, block])

    def recording(self) -> pd.DataFrame:
        """The first pass, a frame a second, with its true voltages."""
        numbers = self.meters.network.numbers
        true = [f"bus{number}.{q}_true" for number in numbers for q in ("v_ang", "v_mag")]
        values = np.c_[np.arange(FRAMES), self.measurements[:, 0], self.truth[:, 0]]
        return pd.DataFrame(values, columns=["time", *self.meters.names, *true])


def _solutions(inputs: Meters, base: Array, given: Array) -> Array | None:
    """The states (..., 2n) at which the inputs are as `given`, if there is one for all."""

    def mismatch(wanted: Array, state: Array) -> tuple[Array, sparse.csr_array]:
        values, jacobian = inputs.read(state)
        return values - wanted, inputs.as_sparse(jacobian)

    states = np.empty_like(given)
    for index in np.ndindex(given.shape[:-1]):
        states[index], _, settled = newton(
            partial(mismatch, given[index]), base, tolerance_of(inputs)
        )
        if not settled or states[index][1::2].min() < _LOWEST * base[1::2].min():
            return None
    return states


def _metered(meters: Meters, sigma: Array, truth: Array, rng: np.random.Generator) -> Array:
    exact = np.array([meters.read(frame)[0] for frame in truth])
    return exact + sigma * rng.standard_normal(exact.shape)


def _varied_bus(network: Network) -> int:
    """The paper's bus 4 if that is a load bus, and else the largest load bus."""
    loads = np.where(np.isnan(network.v_set), np.abs(network.load), 0.0)
    return int(np.argmax(np.where((network.numbers == 4) & (loads > 0), np.inf, loads)))
