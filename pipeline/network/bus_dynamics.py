"""The bus-dynamics estimators, from a recording to a table of bus angles."""

import logging

import numpy as np
import pandas as pd

from ...data.recordings.channels import split
from ...models.network.bus_angles import BusAngles
from ...models.network.bus_filter import UNKNOWN_LOAD_STEP, injection_meters
from .job import NetworkJob, meter_sigma, screening
from .tables import estimates_table

log = logging.getLogger(__name__)


def standard(job: NetworkJob) -> pd.DataFrame:
    return _estimate(job, reads_loads=True)


def augmented(job: NetworkJob) -> pd.DataFrame:
    return _estimate(job, reads_loads=False)


def _estimate(job: NetworkJob, reads_loads: bool) -> pd.DataFrame:
    job.require_small_network()
    job.check_recording()
    recording, rate = job.recording.evenly_spaced(None if len(job.recording.frames) > 1 else 1)
    options, buses = job.options, injection_meters(job.network).names
    names = [name for name in job.channels() if split(name)[1] == "p"]
    if from_recording := reads_loads and job.inputs is None:
        log.info("no inputs= given: the recording's injections drive the model, its flows test it")
        names = [name for name in names if name not in buses]
    meters, frames, sigma = job.metered(recording, names, [])
    step = UNKNOWN_LOAD_STEP if reads_loads else options.load_step
    estimator = BusAngles.of(
        meters, sigma, screening(options), 1 / rate, step, options.hold == "first_order"
    )
    if from_recording:
        loads = estimator.loads(recording.frames.reindex(columns=buses).to_numpy())
    else:  # A load that the schedule lacks stays as it is in the case.
        scheduled = job.scheduled(buses, recording.frames["time"].to_numpy())
        loads = np.nan_to_num(estimator.loads(scheduled))
    load_sigma = options.input_sigma if job.inputs else meter_sigma(buses, job.noise).max()
    estimates = estimator.follow(frames, loads if reads_loads else None, load_sigma, job.smooth)
    return estimates_table(recording, meters, estimates, ["v_ang"])
