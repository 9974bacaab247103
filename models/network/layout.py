"""One topology of a metered network: which branches are closed, and which buses are dead."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...filters.bad_data import Screening
from ...filters.gaussian import Array
from ..grid.meters import I_ANG, I_MAG, V_ANG, V_MAG, Meters
from .estimate import NetworkEstimate
from .wls import WeightedLeastSquares

DEAD_VOLTAGE = 0.1  # pu
NOT_ZERO = 5.0  # deviations


@dataclass(frozen=True)
class Layout:
    """An estimator sees only the live buses, and the meters that can read something there.

    The other meters must read 0, and are tested against that.
    """

    everything: Meters
    sigma: Array
    screening: Screening
    closed: Array
    live: Array

    @cached_property
    def static(self) -> WeightedLeastSquares:
        meters = (
            self.everything
            if self._is_plain
            else self.everything.within(self.closed, self.live, self.kept)
        )
        return WeightedLeastSquares(meters, self.sigma[self.kept], self.screening)

    @cached_property
    def kept(self) -> Array:
        meters = self.everything
        on_line = np.r_[self.closed, True][meters.branch]
        return np.flatnonzero(self.live[meters.bus] & self.live[meters.far_bus] & on_line)

    @cached_property
    def _silent(self) -> Array:
        """The meters that must read 0. The angle of nothing is anything."""
        meters = self.everything
        others = np.setdiff1d(np.flatnonzero(meters.rejectable), self.kept)
        return others[~np.isin(meters.kind[others], (V_ANG, I_ANG, V_MAG))]

    @cached_property
    def _is_plain(self) -> bool:
        as_in_the_case = np.array_equal(self.closed, self.everything.network.branches.closed)
        return as_in_the_case and len(self.kept) == len(self.sigma) and bool(self.live.all())

    def estimate(self, measurements: Array, start: Array | None = None) -> NetworkEstimate:
        """The static estimate. `start` is a state of all buses."""
        if self._is_plain:
            return self.static.estimate(measurements, start)
        if not len(self.kept):
            nothing = np.full(2 * self.live.sum(), np.nan)
            return self.widened(NetworkEstimate(nothing, nothing, "no_readings"), measurements)
        if start is not None:
            start = np.where(start == 0, np.nan, start)[np.repeat(self.live, 2)]
        return self.widened(self.static.estimate(measurements[self.kept], start), measurements)

    def widened(self, estimate: NetworkEstimate, measurements: Array) -> NetworkEstimate:
        """An estimate of the live buses from the kept meters, as one of all buses and meters."""
        if self._is_plain:
            return estimate
        state, std = np.tile([np.nan, 0.0], (2, len(self.live)))
        state[np.repeat(self.live, 2)], std[np.repeat(self.live, 2)] = estimate.state, estimate.std
        sizes = np.nan_to_num(np.abs(measurements[self._silent]) / self.sigma[self._silent])
        residuals = estimate.residuals
        if residuals:
            parts = np.full((3, len(self.sigma)), np.nan)
            parts[:, self.kept] = residuals.values, residuals.variances, residuals.sigma
            own = self.sigma[self._silent]
            parts[:, self._silent] = measurements[self._silent], own**2, own
            residuals = replace(residuals, values=parts[0], variances=parts[1], sigma=parts[2])
        return replace(
            estimate,
            state=state,
            std=std,
            bad=[*self._silent[sizes > NOT_ZERO].tolist(), *self.kept[estimate.bad].tolist()],
            critical=self.kept[estimate.critical].tolist(),
            residuals=residuals,
            chi2=estimate.chi2 + float(np.sum(sizes[sizes <= NOT_ZERO] ** 2)),
            dead=np.flatnonzero(~self.live).tolist(),
        )


def live_buses(meters: Meters, islands: Array, measurements: Array) -> Array:
    """An island is dead if its voltmeters say so, or if it has neither those nor a source."""
    network, count = meters.network, islands.max() + 1
    read = (meters.kind == V_MAG) & ~np.isnan(measurements)
    labels = islands[meters.bus[read]]
    voltmeters, alive = (
        np.bincount(labels, minlength=count),
        np.bincount(labels, measurements[read] > DEAD_VOLTAGE, count),
    )
    sources = np.bincount(islands, ~np.isnan(network.v_set) | (network.generation != 0), count)
    return np.where(voltmeters > 0, alive > 0, sources > 0)[islands]


def carries_power(meters: Meters, sigma: Array, measurements: Array) -> Array:
    """The meters that show a power or a current."""
    is_flow = (meters.kind > V_ANG) & (meters.kind <= I_MAG)
    return is_flow & (np.abs(measurements) > NOT_ZERO * sigma)
