"""A recording on a network, checked, with all that its estimators need."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...data.recordings.channels import split
from ...data.recordings.machine_channels import require_plausible
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...filters.bad_data import Screening
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.network import Network
from ...models.network.estimate import NetworkEstimate
from ...models.network.layout import Layout
from ...models.network.topology import TopologyEstimator
from ..options import NetworkOptions
from .metering import Metering, meter_channels

log = logging.getLogger(__name__)

_MOST_FILTERED_BUSES = 1500  # The filters' covariances are dense.
_POWER_EXCESS = 10.0  # Many powers this far above the case's largest unit or load are not in pu.


@dataclass(frozen=True)
class NetworkJob:
    """A recording on a network, with `inputs`: scheduled injections, which are not measured."""

    network: Network
    recording: Recording
    noise: Noise
    options: NetworkOptions
    inputs: Recording | None
    smooth: bool

    def require_small_network(self) -> None:
        if len(self.network.numbers) > _MOST_FILTERED_BUSES:
            raise InputError(
                f"a filter suits {_MOST_FILTERED_BUSES} buses at most; use estimator=wls"
            )

    def check_recording(self) -> None:
        source, network = self.recording.source, self.network
        require_plausible(self.recording, ["v_mag", "v_ang"])
        powers = self.recording.frames[
            [n for n in meter_channels(self.recording) if split(n)[1] in ("p", "q")]
        ]
        typical, largest = (
            powers.abs().median().quantile(0.8),
            np.abs([network.load, network.generation]).max(),
        )
        if powers.shape[1] > 5 and typical > _POWER_EXCESS * largest > 0:
            raise InputError(
                f"{source}: its powers reach {typical:.4g}, far beyond the case's {largest:.3g} pu;"
                f" divide them by {network.base_mva:g} MVA, or give their units in a channel_map="
            )
        if odd := [site for site in self.recording.machines if re.match(r"(?i)bus|line", site)]:
            log.warning("%s: %s is left out; name sites as in bus4 and line2-4", source, odd[0])

    def empty_buses(self) -> list[int]:
        network = self.network
        empty = (network.load == 0) & (network.generation == 0) & np.isnan(network.v_set)
        if self.options.zero_injection != "auto":
            for number in self.options.zero_injection:
                if not empty[network.bus_index(number)]:
                    log.warning("bus %d is held at zero injection, unlike in the case", number)
            return list(self.options.zero_injection)
        if not network.complete:
            raise InputError(
                "the case has devices that are not modelled, so its empty buses are not known;"
                " list them, as in 'network.zero_injection=[7,9]'"
            )
        return network.numbers[empty].tolist()

    def metering(self) -> Metering:
        # The open end of a line draws nothing.
        empty = dict.fromkeys([*self.empty_buses(), *self.network.stands_for])
        known = [number for number in empty if number not in self.network.left_out]
        return Metering.of(self.network, self.recording, self.noise, known)

    def static_estimates(self, metering: Metering) -> Iterator[tuple[Layout, NetworkEstimate]]:
        options = self.options
        estimator = TopologyEstimator(
            metering.meters, metering.sigma, screening(options), options.most_switched
        )
        return estimator.follow(metering.frames, metering.statuses, options.flat_start)

    def scheduled(self, names: list[str], time: Array) -> Array:
        """The inputs' columns at these times, with NaN for a column that they lack."""
        columns = np.full((len(time), len(names)), np.nan)
        if self.inputs is not None:
            frames = self.inputs.frames
            Metering.of(self.network, self.inputs, self.noise, [])
            if time[0] < frames.time.iloc[0] - 1e-6 or time[-1] > frames.time.iloc[-1] + 1e-6:
                raise InputError(f"{self.inputs.source} does not span the recording; extend it")
            for k, name in enumerate(names):
                if name in frames and len(known := frames[["time", name]].dropna()):
                    columns[:, k] = np.interp(time, known["time"], known[name])
        return columns


def screening(options: NetworkOptions) -> Screening:
    return Screening(
        options.false_alarm, options.bad_data, options.most_rejected, options.threshold
    )
