"""The bus-dynamics estimators, from a recording to a table of bus angles."""

import logging
from collections import deque
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...data.recordings.channels import split
from ...data.recordings.recording import Recording
from ...filters.gaussian import Array
from ...filters.information import Information
from ...filters.smoother import smoothed_information
from ...models.grid.meters import Meters, to_state
from ...models.grid.power_flow import power_flow
from ...models.network.bus_dynamics import LinearModel, reference_bus, typical_components
from ...models.network.bus_filter import (
    UNKNOWN_LOAD_STEP,
    BusFilter,
    fit_residuals,
    injection_meters,
    linearised,
    static_information,
)
from ...models.network.wls import NetworkEstimate
from ..options import NetworkOptions
from .job import SMOOTHING_LAG, NetworkJob, meter_sigma, status_of
from .tables import estimates_table

log = logging.getLogger(__name__)

_BEND = 0.05  # of a departure; it stands for the losses and the voltages, which move too


def standard(job: NetworkJob) -> pd.DataFrame:
    return _estimate(job, standard=True)


def augmented(job: NetworkJob) -> pd.DataFrame:
    return _estimate(job, standard=False)


def _estimate(job: NetworkJob, standard: bool) -> pd.DataFrame:
    job.require_small_network()
    job.check_recording()
    recording, rate = job.recording.evenly_spaced(None if len(job.recording.frames) > 1 else 1)
    meters, frames = _bus_dynamics(job, recording, 1 / rate, standard)
    return estimates_table(recording, meters, frames, ["v_ang"])


def _bus_dynamics(
    job: NetworkJob, recording: Recording, period: float, standard: bool
) -> tuple[Meters, Iterator[NetworkEstimate]]:
    network, options = job.network, job.options
    base, reference = to_state(power_flow(network)), reference_bus(network)
    injections = injection_meters(network)
    resting, stiffness = linearised(injections, base)
    names = [name for name in job.channels() if split(name)[1] == "p"]
    loads = np.nan_to_num(
        resting - job.scheduled(injections.names, recording.frames.time.to_numpy())
    )
    if standard and job.inputs is None:
        log.info("no inputs= given: the recording's injections drive the model, its flows test it")
        loads = resting - recording.frames.reindex(columns=injections.names).to_numpy()
        names = [name for name in names if name not in injections.names]
    meters, readings, sigma = job.metered(recording, names, [])
    offset, slopes = linearised(meters, base)
    model = LinearModel.coupled(typical_components(network), stiffness, reference)
    step = UNKNOWN_LOAD_STEP if standard else options.load_step
    kalman = BusFilter.of(model, period, step, options.hold == "first_order")
    load_sigma = (
        options.input_sigma if job.inputs else meter_sigma(injections.names, job.noise).max()
    )

    verdicts: deque[tuple[bool, list[int]]] = deque()

    def steps() -> Iterator[tuple[Information, Information, Array | None]]:
        information = None
        for frame, load in zip(readings - offset, loads, strict=True):
            given = load if standard else None
            prior = kalman.predict(information, given, load_sigma)
            widened = np.hypot(sigma, _bend(frame))
            information, static, bad, failing = _screened(
                options, kalman, prior, slopes, frame.copy(), widened
            )
            verdicts.append((failing, bad))
            yield information, static, given

    def with_evidence() -> Iterator[tuple[Information, Information]]:
        for information, static, given in steps():
            yield information, kalman.update(kalman.predict(None, given, load_sigma), static)

    def frames() -> Iterator[NetworkEstimate]:
        results = (
            smoothed_information(
                with_evidence(), kalman.transition, kalman.noise_gain, SMOOTHING_LAG
            )
            if job.smooth
            else (information for information, _, _ in steps())
        )
        for frame, information in zip(readings, results, strict=True):
            failing, bad = verdicts.popleft()
            angles, (state, std) = kalman.angles(information), np.zeros((2, len(base)))
            spread = np.where(np.isinf(angles.std), np.nan, angles.std)
            state[0::2] = base[0::2] + np.insert(angles.mean, reference, 0.0)
            std[0::2] = np.insert(np.hypot(spread, _bend(angles.mean)), reference, 0)
            yield NetworkEstimate(state, std, status_of(frame, state, failing), bad)

    return meters, frames()


def _screened(
    options: NetworkOptions,
    kalman: BusFilter,
    prior: Information,
    slopes: Array,
    frame: Array,
    sigma: Array,
) -> tuple[Information, Information, list[int], bool]:
    """The update, its static estimate, the readings left out, and whether it still fails."""
    predicted = kalman.angles(prior)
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


def _bend(departures: Array) -> float:
    """The error of a model that is linear about the case, at these departures from the case."""
    sizes = np.abs(departures[~np.isnan(departures)])
    return _BEND * float(np.quantile(sizes, 0.8)) if sizes.size else 0.0
