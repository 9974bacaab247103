"""An inverter plant on the test bench."""

import math

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.inverter.equations import run
from ...models.inverter.records import Plant
from ...models.machine.layout import TERMINAL
from .bench import Trial, drive_of

_LONGEST_TICK = 1 / 480  # s


def simulate_plant(
    site: str,
    plant: Plant,
    trial: Trial,
    duration: float,
    frame_rate: float,
    frequency: float,
    running: Array | float = 1.0,
    curve: Array | float = 0.0,
) -> pd.DataFrame:
    """Its exact recording. The share of the inverters that is `running` is given by frame."""
    per_frame, frames = (
        math.ceil(1 / (frame_rate * _LONGEST_TICK)),
        round(duration * frame_rate) + 1,
    )
    ticks = np.arange(frames * per_frame) / (frame_rate * per_frame)
    grid, time = drive_of(trial, 1.0, ticks), ticks[::per_frame]
    source, impedance = grid["source"], grid["impedance"]
    drive = [np.abs(source), np.unwrap(np.angle(source)), impedance.real, impedance.imag]
    drive += [
        grid["voltage_order"],
        grid["power_order"],
        np.interp(ticks, time, running + 0 * time),
    ]
    rest = (trial.v, complex(trial.p, trial.q), 0.0)
    (outputs,) = run([plant], np.transpose(drive)[None], rest, ticks[1], frequency, curve)
    columns = [f"{site}.{quantity}" for quantity in TERMINAL]
    return pd.DataFrame(np.c_[time, outputs[::per_frame]], columns=["time", *columns])
