"""`oscillations` for Python programs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.recording import Recording, as_recording, load_recording
from ...data.simulation.sensors import Noise
from ...models.errors import InputError
from ...models.machine.tracking.systematic import SHEET_ERROR
from ...models.oscillations.options import OscillationOptions
from ..calibration.stretches import sheet_file, stretches_of
from ..machine.sheet_fitting import AUTO
from .findings import Findings


def oscillations(
    dynamics_file: str | Path,
    recording: str | Path | pd.DataFrame,
    *,
    machines: Sequence[str] | None = None,
    frequency: float = 60.0,
    sheet_error: float = SHEET_ERROR,
) -> pd.DataFrame:
    """The table of `oscillations.csv`, for a file or a DataFrame."""
    if not 0 <= sheet_error <= 1:
        raise InputError("sheet_error is relative; give it from 0 to 1")
    is_table = isinstance(recording, pd.DataFrame)
    read = as_recording(recording) if is_table else load_recording(Path(recording))
    machines = [machines] if isinstance(machines, str) else machines
    file = sheet_file(dynamics_file, frequency)
    return findings_in(file, read, machines, AUTO, sheet_error, OscillationOptions()).table


def findings_in(
    file: SheetFile,
    recording: Recording,
    sites: Sequence[str] | None,
    noise: Noise,
    sheet_error: float,
    options: OscillationOptions,
) -> Findings:
    sheets = file.sheets(sites) if sites else file.sheets_in([recording])
    held = set(map(str.casefold, recording.machines))
    if absent := [site for site in sheets if site not in held]:
        raise InputError(f"{recording.source} does not hold {absent[0]}; drop it from machines=")
    wholes = stretches_of(recording, recording.source, list(sheets), noise, file.frequency)
    if np.ptp(recording.frames["time"]) < options.shortest:
        raise InputError(
            f"{recording.source} is too short to tell a sustained oscillation from a ringdown;"
            f" give more than {options.shortest:g} s"
        )
    return Findings.of(file, sheets, wholes, sheet_error, options)
