"""`validate` and `calibrate` for Python programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ...data.recordings.recording import as_recording, load_recordings
from ...data.simulation.sensors import Noise
from ...models.calibration.options import CalibrationOptions
from ...models.errors import InputError
from ...models.machine.tracking.systematic import INSTRUMENT_ERROR, SHEET_ERROR
from ...models.oscillations.options import OscillationOptions
from ..machine.sheet_fitting import AUTO
from .calibration import Calibration, calibration_of
from .evidence import Evidence
from .stretches import sheet_file
from .validation import pooled_checks, validation_of, verdicts_table

Recordings: TypeAlias = (
    str | Path | pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame]
)


def validate(
    dynamics_file: str | Path,
    recordings: Recordings,
    *,
    machines: Sequence[str] | None = None,
    frequency: float = 60.0,
    noise: Noise = AUTO,
    pooled: bool = False,
) -> pd.DataFrame:
    """The table of `validation.csv`, for a file or folder of recordings, or for DataFrames.

    With `pooled` it is that of `verdicts.csv`, which is the answer over all of them together.
    """
    evidence = _evidence(dynamics_file, recordings, machines, frequency, noise)
    return verdicts_table(pooled_checks(evidence)) if pooled else validation_of(evidence)


def calibrate(
    dynamics_file: str | Path,
    recordings: Recordings,
    *,
    machines: Sequence[str] | None = None,
    frequency: float = 60.0,
    noise: Noise = AUTO,
    sheet_error: float = SHEET_ERROR,
    instrument_error: float = INSTRUMENT_ERROR,
    seed: int = 0,
) -> Calibration:
    """The sheet as the recordings correct it. Nothing is written, and no model is trained yet.

    The result does not depend on the `seed`.
    """
    if not (0 <= sheet_error <= 1 and 0 <= instrument_error <= 1):
        raise InputError("sheet_error and instrument_error are relative; give each from 0 to 1")
    sizes = (sheet_error, instrument_error)
    return calibration_of(_evidence(dynamics_file, recordings, machines, frequency, noise, *sizes))


def _evidence(
    path: str | Path,
    recordings: Recordings,
    machines: Sequence[str] | None,
    frequency: float,
    noise: Noise,
    sheet_error: float = SHEET_ERROR,
    instrument_error: float = INSTRUMENT_ERROR,
) -> Evidence:
    file = sheet_file(path, frequency)
    machines = [machines] if isinstance(machines, str) else machines
    if isinstance(recordings, str | Path):
        named = load_recordings(Path(recordings), None)
    else:
        tables = [recordings] if isinstance(recordings, pd.DataFrame) else recordings
        pairs = tables.items() if isinstance(tables, Mapping) else enumerate(tables)
        named = {str(name): as_recording(table, f"recording {name}") for name, table in pairs}
    if not named:
        raise InputError("there are no recordings; give at least one")
    options = (CalibrationOptions(), OscillationOptions())
    return Evidence.gathered(file, named, machines, noise, *options, sheet_error, instrument_error)
