"""The bus-dynamics estimators, from a recording to a table of bus angles."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.recordings.recording import across_gaps
from ...models.errors import InputError
from ...models.grid.meters import P
from ...models.network.bus_angles import BusAngles
from ...models.network.bus_filter import UNKNOWN_LOAD_STEP, injection_meters
from ...models.network.estimate import NetworkEstimate
from ...models.network.layout import Layout
from ...models.network.switching import across_layouts
from .job import NetworkJob, screening
from .metering import meter_sigma, no_measurement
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
    return across_gaps(
        recording, lambda part: _stretch(replace(job, recording=part), rate, reads_loads)
    )


def _stretch(job: NetworkJob, rate: float, reads_loads: bool) -> pd.DataFrame:
    recording, options = job.recording, job.options
    metering = job.metering()
    meters, time = metering.meters, recording.frames["time"].to_numpy()
    read = (meters.kind == P) & meters.rejectable
    if from_recording := reads_loads and job.inputs is None:
        log.info("no inputs= given: the recording's injections drive the model, its flows test it")
        read &= meters.branch >= 0
    if not read.any():
        raise no_measurement(recording.source)

    def follow(layout: Layout, rows: slice) -> Iterator[NetworkEstimate]:
        used = layout.kept[read[layout.kept]]
        own = meters.within(layout.closed, layout.live, used)
        if own.network.islands().any():
            raise InputError(
                f"{recording.source}: the grid is in islands at {time[rows.start]:g} s, and"
                " bus_dynamics needs it whole; use estimator=wls or tracking"
            )
        step, buses = (
            UNKNOWN_LOAD_STEP if reads_loads else options.load_step,
            injection_meters(own.network).names,
        )
        is_linear = options.hold == "first_order"
        estimator = BusAngles.of(
            own, metering.sigma[used], screening(options), 1 / rate, step, is_linear
        )
        if from_recording:
            loads = estimator.loads(recording.frames[rows].reindex(columns=buses).to_numpy())
        else:  # A load that the schedule lacks stays as it is in the case.
            loads = np.nan_to_num(estimator.loads(job.scheduled(buses, time[rows])))
        load_sigma = options.input_sigma if job.inputs else meter_sigma(buses, job.noise).max()
        frames, places = metering.frames[rows, used], np.flatnonzero(read[layout.kept])
        for each in estimator.follow(
            frames, loads if reads_loads else None, load_sigma, job.smooth
        ):
            yield replace(each, bad=places[each.bad].tolist())

    estimates = across_layouts(job.static_estimates(metering), metering.frames, follow)
    return estimates_table(recording, meters, estimates, ["v_ang"])
