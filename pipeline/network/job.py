"""A recording on a network, checked and made into meters and their measurements."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from ...data.recordings.channels import TRUE_VOLTAGE, is_machine, split
from ...data.recordings.machine_channels import require_plausible
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...filters.bad_data import Screening
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.grid.meters import Meters
from ...models.grid.network import Network
from ..options import NetworkOptions

log = logging.getLogger(__name__)

_MOST_FILTERED_BUSES = 1500  # The filters' covariances are dense.
_EMPTY_BUS_WEIGHT = 100.0  # A zero injection is this much surer than the best measurement.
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
        powers = self.recording.frames[[n for n in self.channels() if split(n)[1] in ("p", "q")]]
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

    def channels(self) -> list[str]:
        parts = {name: split(name) for name in self.recording.frames.columns[1:]}
        return [
            n for n, (site, q) in parts.items() if not is_machine(site) and q not in TRUE_VOLTAGE
        ]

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

    def metered(
        self, recording: Recording, names: list[str], empty_buses: list[int]
    ) -> tuple[Meters, Array, Array]:
        """The meters, their measurements (frames, m) and their deviations."""
        if not names:
            raise InputError(
                f"{recording.source} has no measurement that this estimator can use;"
                " name columns as in bus4.p and line2-4.p"
            )
        meters = named_meters(self.network, names, empty_buses, recording.source)
        sigma = meter_sigma(names, self.noise)
        measurements, extra = recording.frames[names].to_numpy(), 2 * len(empty_buses)
        # A frame with no measurement at all gets no zero injections either.
        zeros = np.where(np.isnan(measurements).all(axis=1, keepdims=True), np.nan, np.zeros(extra))
        return (
            meters,
            np.c_[measurements, zeros],
            np.r_[sigma, [sigma.min() / _EMPTY_BUS_WEIGHT] * extra],
        )

    def scheduled(self, names: list[str], time: Array) -> Array:
        """The inputs' columns at these times, with NaN for a column that they lack."""
        columns = np.full((len(time), len(names)), np.nan)
        if self.inputs is not None:
            frames = self.inputs.frames
            self.metered(self.inputs, list(frames.columns[1:]), [])
            if time[0] < frames.time.iloc[0] - 1e-6 or time[-1] > frames.time.iloc[-1] + 1e-6:
                raise InputError(f"{self.inputs.source} does not span the recording; extend it")
            for k, name in enumerate(names):
                if name in frames and len(known := frames[["time", name]].dropna()):
                    columns[:, k] = np.interp(time, known["time"], known[name])
        return columns


def named_meters(network: Network, names: list[str], empty_buses: list[int], source: str) -> Meters:
    try:
        return Meters.named(network, names, empty_buses)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def meter_sigma(names: list[str], noise: Noise) -> Array:
    if any(map(noise.is_found, names)):
        raise InputError("noise=auto suits the machine estimators alone; give noise.sigma=")
    if unweighted := [name for name in names if noise.stated(name) == 0]:
        raise InputError(
            f"{unweighted[0]} has a σ of 0, which would weigh it infinitely;"
            " give a σ above 0, or noise=none for exact measurements"
        )
    return np.array([noise.assumed(name) for name in names])


def screening(options: NetworkOptions) -> Screening:
    return Screening(
        options.false_alarm, options.bad_data, options.most_rejected, options.threshold
    )
