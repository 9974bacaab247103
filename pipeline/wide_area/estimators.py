"""The two-stage filters and ReMeDySE, from a recording to a table of estimates."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ...data.recordings.channels import split
from ...data.recordings.machine_channels import require_plausible
from ...data.recordings.recording import Recording, across_gaps
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...filters.selection import Selector
from ...filters.smoother import Step, smoothed
from ...models.errors import InputError
from ...models.grid.case import Grid
from ...models.grid.meters import Meters
from ...models.progress import progress
from ...models.wide_area.classical import ClassicalGrid
from ...models.wide_area.rotor_filter import Choice, RotorFilter, RotorState
from ...models.wide_area.two_stage import Variant, VoltageFilter, second_stage
from ..estimators import builder
from ..network.metering import meter_sigma, named_meters
from ..options import WideAreaOptions

SUSPECT = 3.0  # A channel whose noise has been inflated this many times over counts as bad.


@dataclass(frozen=True)
class WideAreaJob:
    grid: Grid
    recording: Recording
    noise: Noise
    options: WideAreaOptions
    smooth: bool = False

    @threadpool_limits.wrap(limits=1)  # At these sizes, threads only wait for each other.
    def estimate(self, name: str) -> pd.DataFrame:
        require_plausible(self.recording, ["v_mag", "v_ang"])
        even = self.recording.evenly_spaced()[0]
        return across_gaps(even, lambda part: builder(name)(replace(self, recording=part)))

    def from_voltages(self, choose: Choice | None, every: int = 1) -> pd.DataFrame:
        """The EKF on the chosen bus voltages of `every` so many frames."""
        frames, rotors = self._prepared()
        names = [f"bus{n}.{q}" for q in ("v_mag", "v_ang") for n in self.grid.network.numbers]
        self._phasors("v")
        measurements = frames.reindex(columns=names).to_numpy(copy=True)
        measurements[np.arange(len(measurements)) % every > 0] = np.nan
        steps = rotors.follow(measurements, meter_sigma(names, self.noise), choose)
        return pd.DataFrame(self._rotor_columns(frames, steps))

    def two_stage(self, variant: Variant) -> pd.DataFrame:
        frames, rotors = self._prepared()
        meters, options = self._phasors("v", "i"), self.options
        sigma, decay = (
            meter_sigma(meters.names, self.noise),
            np.exp(-rotors.period / options.decay_time),
        )
        first = VoltageFilter(
            meters, sigma, variant, options.process_variance, options.threshold, decay
        )
        voltages, process, inflation, bad = [], [], [], []

        def steps() -> Iterator[Step]:
            one, two = first.initial(), RotorState()
            for frame in frames[meters.names].to_numpy():
                one = first.step(one, frame)
                two = second_stage(rotors, two, one.belief, informed=not np.isnan(frame).all())
                voltages.append(one.polar())
                process.append(first.process_variance(one))
                inflation.append(one.noise_inflation)
                suspects = np.flatnonzero(one.dropped | (one.noise_inflation > SUSPECT**2))
                bad.append(" ".join(meters.names[m] for m in suspects))
                yield rotors.result(two)

        columns = self._rotor_columns(frames, steps())
        buses = [f"bus{number}" for number in self.grid.network.numbers]
        names = [
            f"{bus}.{q}" for bus in buses for q in ("v_mag", "v_mag_std", "v_ang", "v_ang_std")
        ]
        columns |= dict(zip(names, np.array(voltages).T, strict=True))
        if variant == "innova":
            columns |= {
                f"{b}.process_variance": v for b, v in zip(buses, np.array(process).T, strict=True)
            }
            noises = (sigma * np.sqrt(inflation)).T
            columns |= {f"{m}_noise": s for m, s in zip(meters.names, noises, strict=True)}
        return pd.DataFrame(columns if variant == "kf" else columns | {"bad_data": bad})

    def _prepared(self) -> tuple[pd.DataFrame, RotorFilter]:
        recording, rate = self.recording.evenly_spaced()
        return recording.frames, RotorFilter(
            ClassicalGrid.of(self.grid), 1 / rate, self.options.speed_noise
        )

    def _phasors(self, *kinds: str) -> Meters:
        """The meters of the bus PMUs' whole phasors: each magnitude, then its angle."""
        columns = self.recording.frames.columns
        stems = [
            c.removesuffix("_mag")
            for c in columns
            if c.endswith("_mag") and c.startswith(("bus", "line"))
        ]
        stems = [s for s in stems if split(s)[1] in kinds and f"{s}_ang" in columns]
        if not any(stem.endswith(".v") for stem in stems):
            raise InputError(
                f"{self.recording.source} has no bus voltage phasor; give busN.v_mag and"
                " busN.v_ang, which simulate writes with pmus=all"
            )
        names = [f"{stem}_{part}" for stem in stems for part in ("mag", "ang")]
        return named_meters(self.grid.network, names, [], self.recording.source)

    def _rotor_columns(self, frames: pd.DataFrame, steps: Iterable[Step]) -> dict[str, Array]:
        steps = progress(steps, "estimating", len(frames))
        beliefs = smoothed(steps) if self.smooth else (belief for belief, _ in steps)
        values = np.array([(each.mean, each.std) for each in beliefs]).reshape(
            len(frames), 2, 2, -1
        )
        return {"time": frames["time"].to_numpy()} | {
            f"{site}.{state}{suffix}": values[:, part, k, m]
            for m, site in enumerate(self.grid.units.sites)
            for k, state in enumerate(("delta", "omega"))
            for part, suffix in enumerate(("", "_std"))
        }


two_stage_kf = partial(WideAreaJob.two_stage, variant="kf")
two_stage_rkf = partial(WideAreaJob.two_stage, variant="rkf")
two_stage_innova = partial(WideAreaJob.two_stage, variant="innova")


def remedyse(job: WideAreaJob) -> pd.DataFrame:
    with ThreadPoolExecutor(1) as thread:
        selector = Selector(job.options.readings, thread if job.options.background else None)
        return job.from_voltages(selector.choose)
