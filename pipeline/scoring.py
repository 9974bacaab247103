"""Running an estimator on a recording with true states, and the figures of `metrics.csv`."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.machine_channels import true_states
from ..data.recording import Recording
from ..data.sensors import Noise
from ..filters.gaussian import Array, wrap
from ..models.errors import InputError
from ..models.terminal import DELTA, OMEGA, STATES
from ..models.tuning import SETTLING_TIME
from .estimator import Estimator, estimate_recording, matched

_RELATIVE_FLOOR = 0.1


@dataclass(frozen=True)
class Trial:
    """One estimator on one scenario. Arrays are (frames, m, 6), NaN for a state that is absent."""

    scenario: str
    estimator: str
    sites: list[str]
    time: Array
    truth: Array
    error: Array
    std: Array
    frequency: float
    ms_per_frame: float

    @property
    def scored(self) -> Array:
        return self.time - self.time[0] >= SETTLING_TIME - 1e-9

    def metrics(self) -> dict[str, str | float]:
        error, std, truth = self.error[self.scored], self.std[self.scored], self.truth[self.scored]
        relative = rms(error / np.maximum(np.abs(truth), _RELATIVE_FLOOR), axis=(1, 2))
        rotor = np.abs(error / std)[..., [DELTA, OMEGA]]
        return {
            "scenario": self.scenario,
            "estimator": self.estimator,
            "angle_rmse_deg": float(np.degrees(rms(error[..., DELTA]))),
            "speed_rmse_mhz": float(1000 * self.frequency * rms(error[..., OMEGA])),
            "relative_error_max_pct": float(100 * np.nanmax(relative)),
            "coverage_95": float(np.mean(rotor[~np.isnan(rotor)] <= 1.96)),
            "ms_per_frame": self.ms_per_frame,
        }


def run_trial(scenario: str, estimator: Estimator, recording: Recording, noise: Noise) -> Trial:
    estimator, recording = matched(estimator, recording)
    sites = [site.name for site in estimator.sites]
    truth = true_states(recording, sites)
    # One frame first, so that compiling and factorising are not timed.
    estimator.step(dict.fromkeys(estimator.channels, 1.0))
    started = time.perf_counter()
    estimates = estimate_recording(estimator, recording, noise)
    ms_per_frame = 1000 * (time.perf_counter() - started) / len(estimates)
    error = _states(estimates, sites, "") - truth
    error[..., DELTA] = wrap(error[..., DELTA])
    trial = Trial(
        scenario, estimator.name, sites, estimates["time"].to_numpy(), truth, error,
        _states(estimates, sites, "_std"), estimator.frequency, ms_per_frame,
    )  # fmt: skip
    if np.isnan(error[trial.scored][..., DELTA]).all():
        raise InputError(
            f"{recording.source} has no estimate to score after its first {SETTLING_TIME} s;"
            " give a longer recording, with complete frames"
        )
    return trial


def rms(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The root mean square of the values that are not NaN."""
    count = np.sum(~np.isnan(values), axis=axis)
    return np.sqrt(np.nansum(values**2, axis=axis) / np.where(count, count, np.nan))


def _states(estimates: pd.DataFrame, sites: list[str], suffix: str) -> Array:
    names = [f"{site}.{state}{suffix}" for site in sites for state in STATES]
    return estimates.reindex(columns=names).to_numpy().reshape(-1, len(sites), len(STATES))
