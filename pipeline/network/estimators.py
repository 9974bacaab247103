"""The named network estimators, from a recording to a table of bus voltages."""

import logging
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.recordings.channels import TRUE_VOLTAGE, is_machine, split
from ...data.recordings.machine_channels import require_plausible
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...filters.information import Information
from ...filters.smoother import Step, smoothed, smoothed_information
from ...models.errors import InputError
from ...models.grid.meters import Meters, to_state
from ...models.grid.network import Network
from ...models.grid.power_flow import power_flow, power_flow_inputs
from ...models.network.bus_dynamics import LinearModel, reference_bus, typical_components
from ...models.network.bus_filter import (
    UNKNOWN_LOAD_STEP,
    BusFilter,
    fit_residuals,
    injection_meters,
    linearised,
    static_information,
)
from ...models.network.filter import (
    Motion,
    NetworkFilter,
    PowerFlowMotion,
    RandomWalk,
    pinned_down,
)
from ...models.network.wls import NetworkEstimate, Screening, Status, WeightedLeastSquares
from ..config import NetworkOptions
from .tables import estimates_table

log = logging.getLogger(__name__)

_MOST_FILTERED_BUSES = 1500  # The filters' covariances are dense.
_SMOOTHING_LAG = 25  # frames
_EMPTY_BUS_WEIGHT = 100.0  # A zero injection is this much surer than the best reading.
_BEND = 0.05  # of a departure; it stands for the losses and the voltages, which move too
_POWER_EXCESS = 10.0  # Many powers this far above the case's largest unit or load are not in pu.


@dataclass(frozen=True)
class NetworkJob:
    """A recording on a network, with `inputs`: scheduled injections that are not its readings."""

    network: Network
    recording: Recording
    noise: Noise
    options: NetworkOptions
    inputs: Recording | None
    smooth: bool

    def estimate(self, name: str) -> pd.DataFrame:
        if name != "wls" and len(self.network.numbers) > _MOST_FILTERED_BUSES:
            raise InputError(
                f"{name} suits {_MOST_FILTERED_BUSES} buses at most; use estimator=wls"
            )
        if self.smooth and name == "wls":
            raise InputError("wls takes each frame alone; use tracking, or drop smooth=")
        self._check_recording()
        if name.startswith("bus_dynamics"):
            recording, rate = self.recording.evenly_spaced(
                None if len(self.recording.frames) > 1 else 1
            )
            meters, frames = self._bus_dynamics(recording, 1 / rate, name == "bus_dynamics")
            return estimates_table(recording, meters, frames, ["v_ang"])
        meters, readings, sigma = self._metered(
            self.recording, self._channels(), self._empty_buses()
        )
        static = WeightedLeastSquares(meters, sigma, screening(self.options))
        if name == "wls":
            frames = _static_frames(static, readings)
        else:
            frames = self._filtered_frames(
                NetworkFilter(static, motion(name, meters, self.options)), readings
            )
        return estimates_table(self.recording, meters, frames, ["v_mag", "v_ang"])

    def _check_recording(self) -> None:
        source, network = self.recording.source, self.network
        require_plausible(self.recording, ["v_mag", "v_ang"])
        powers = self.recording.frames[[n for n in self._channels() if split(n)[1] in ("p", "q")]]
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

    def _channels(self) -> list[str]:
        parts = {name: split(name) for name in self.recording.frames.columns[1:]}
        return [
            n for n, (site, q) in parts.items() if not is_machine(site) and q not in TRUE_VOLTAGE
        ]

    def _empty_buses(self) -> list[int]:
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

    def _metered(
        self, recording: Recording, names: list[str], empty_buses: list[int]
    ) -> tuple[Meters, Array, Array]:
        """The meters, their readings (frames, m) and their deviations."""
        if not names:
            raise InputError(
                f"{recording.source} has no reading that this estimator can use;"
                " name columns as in bus4.p and line2-4.p"
            )
        meters = named_meters(self.network, names, empty_buses, recording.source)
        sigma = meter_sigma(names, self.noise)
        readings, extra = recording.frames[names].to_numpy(), 2 * len(empty_buses)
        # A frame with no reading at all gets no zero injections either.
        zeros = np.where(np.isnan(readings).all(axis=1, keepdims=True), np.nan, np.zeros(extra))
        return (
            meters,
            np.c_[readings, zeros],
            np.r_[sigma, [sigma.min() / _EMPTY_BUS_WEIGHT] * extra],
        )

    def _scheduled(self, names: list[str], time: Array) -> Array:
        """The inputs' columns at these times, with NaN for a column that they lack."""
        columns = np.full((len(time), len(names)), np.nan)
        if self.inputs is not None:
            frames = self.inputs.frames
            self._metered(self.inputs, list(frames.columns[1:]), [])
            if time[0] < frames.time.iloc[0] - 1e-6 or time[-1] > frames.time.iloc[-1] + 1e-6:
                raise InputError(f"{self.inputs.source} does not span the recording; extend it")
            for k, name in enumerate(names):
                if name in frames and len(known := frames[["time", name]].dropna()):
                    columns[:, k] = np.interp(time, known["time"], known[name])
        return columns

    def _filtered_frames(self, kalman: NetworkFilter, readings: Array) -> Iterator[NetworkEstimate]:
        time = self.recording.frames["time"].to_numpy()
        inputs = self._scheduled(power_flow_inputs(self.network).names, time)
        changes = np.nan_to_num(np.diff(inputs, axis=0, prepend=inputs[:1]))
        first = 0
        while (
            first < len(readings)
            and np.isnan((none := kalman.static.estimate(readings[first])).state).all()
        ):
            yield none
            first += 1
        verdicts: deque[tuple[bool, list[int]]] = deque()

        def steps() -> Iterator[Step]:
            belief = None
            for frame, change in zip(readings[first:], changes[first:], strict=True):
                update = kalman.step(belief, frame[None], change)
                belief = update.belief
                verdicts.append(
                    (bool(update.inconsistent[0]), np.flatnonzero(update.rejected).tolist())
                )
                yield belief, update.predicted

        beliefs = smoothed(steps(), _SMOOTHING_LAG) if self.smooth else (b for b, _ in steps())
        for frame, belief in zip(readings[first:], beliefs, strict=True):
            failing, bad = verdicts.popleft()
            state, std = np.where(pinned_down(belief)[0], [belief.mean[0], belief.std[0]], np.nan)
            yield NetworkEstimate(state, std, _status(frame, state, failing), bad)

    def _bus_dynamics(
        self, recording: Recording, period: float, standard: bool
    ) -> tuple[Meters, Iterator[NetworkEstimate]]:
        network, options = self.network, self.options
        base, reference = to_state(power_flow(network)), reference_bus(network)
        injections = injection_meters(network)
        resting, stiffness = linearised(injections, base)
        names = [name for name in self._channels() if split(name)[1] == "p"]
        loads = np.nan_to_num(
            resting - self._scheduled(injections.names, recording.frames.time.to_numpy())
        )
        if standard and self.inputs is None:
            log.info(
                "no inputs= given: the recording's injections drive the model, its flows test it"
            )
            loads = resting - recording.frames.reindex(columns=injections.names).to_numpy()
            names = [name for name in names if name not in injections.names]
        meters, readings, sigma = self._metered(recording, names, [])
        offset, slopes = linearised(meters, base)
        model = LinearModel.coupled(typical_components(network), stiffness, reference)
        step = UNKNOWN_LOAD_STEP if standard else options.load_step
        kalman = BusFilter.of(model, period, step, options.hold == "first_order")
        load_sigma = (
            options.input_sigma if self.inputs else meter_sigma(injections.names, self.noise).max()
        )

        verdicts: deque[tuple[bool, list[int]]] = deque()

        def steps() -> Iterator[tuple[Information, Information, Array | None]]:
            information = None
            for frame, load in zip(readings - offset, loads, strict=True):
                given = load if standard else None
                prior = kalman.predict(information, given, load_sigma)
                widened = np.hypot(sigma, _bend(frame))
                information, static, bad, failing = self._screened(
                    kalman, prior, slopes, frame.copy(), widened
                )
                verdicts.append((failing, bad))
                yield information, static, given

        def with_evidence() -> Iterator[tuple[Information, Information]]:
            for information, static, given in steps():
                yield information, kalman.update(kalman.predict(None, given, load_sigma), static)

        def frames() -> Iterator[NetworkEstimate]:
            results = (
                smoothed_information(
                    with_evidence(), kalman.transition, kalman.noise_gain, _SMOOTHING_LAG
                )
                if self.smooth
                else (information for information, _, _ in steps())
            )
            for frame, information in zip(readings, results, strict=True):
                failing, bad = verdicts.popleft()
                angles, (state, std) = kalman.angles(information), np.zeros((2, len(base)))
                spread = np.where(np.isinf(angles.std), np.nan, angles.std)
                state[0::2] = base[0::2] + np.insert(angles.mean, reference, 0.0)
                std[0::2] = np.insert(np.hypot(spread, _bend(angles.mean)), reference, 0)
                yield NetworkEstimate(state, std, _status(frame, state, failing), bad)

        return meters, frames()

    def _screened(
        self, kalman: BusFilter, prior: Information, slopes: Array, frame: Array, sigma: Array
    ) -> tuple[Information, Information, list[int], bool]:
        """The update, its static estimate, the readings left out, and whether it still fails."""
        options, predicted = self.options, kalman.angles(prior)
        bad: list[int] = []
        while True:
            static = static_information(slopes, frame, sigma)
            posterior = kalman.update(prior, static)
            residuals = fit_residuals(kalman.angles(posterior), slopes, frame, sigma, predicted)
            suspect = int(residuals.suspect(options.false_alarm))
            if suspect < 0 or options.bad_data == "keep" or len(bad) == options.most_rejected:
                return posterior, static, bad, suspect >= 0
            bad.append(suspect)
            frame[suspect] = np.nan


def named_meters(network: Network, names: list[str], empty_buses: list[int], source: str) -> Meters:
    try:
        return Meters.named(network, names, empty_buses)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def meter_sigma(names: list[str], noise: Noise) -> Array:
    if unweighted := [name for name in names if noise.stated(name) == 0]:
        raise InputError(
            f"{unweighted[0]} has a σ of 0, which would weigh it infinitely;"
            " give a σ above 0, or noise=none for exact readings"
        )
    return np.array([noise.assumed(name) for name in names])


def screening(options: NetworkOptions) -> Screening:
    return Screening(options.false_alarm, options.bad_data, options.most_rejected)


def motion(name: str, meters: Meters, options: NetworkOptions) -> Motion:
    if name == "tracking":
        return RandomWalk(options.walk)
    inputs = power_flow_inputs(meters.network)
    return PowerFlowMotion(inputs, options.load_step, options.voltage_step, options.fixed_variance)


def _static_frames(static: WeightedLeastSquares, readings: Array) -> Iterator[NetworkEstimate]:
    start = None
    for frame in readings:
        estimate = static.estimate(frame, start)
        start = estimate.state if estimate.status == "ok" else None
        yield estimate


def _bend(departures: Array) -> float:
    """The error of a model that is linear about the case, at these departures from the case."""
    sizes = np.abs(departures[~np.isnan(departures)])
    return _BEND * float(np.quantile(sizes, 0.8)) if sizes.size else 0.0


def _status(frame: Array, state: Array, failing: bool) -> Status:
    if np.isnan(frame).all():
        return "no_readings"
    return "inconsistent" if failing else "partial" if np.isnan(state).any() else "ok"
