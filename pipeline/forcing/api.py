"""`oscillations` for Python programs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...data.recordings.channels import split
from ...data.recordings.machine_channels import require_plausible
from ...data.recordings.recording import Recording, as_recording, load_recording
from ...data.simulation.sensors import Noise
from ...models.errors import InputError
from ...models.machine.tracking.systematic import SHEET_ERROR
from ...models.oscillations.options import OscillationOptions
from ..calibration.stretches import require_a_frequency, sheet_file, stretches_of
from ..machine.sheet_fitting import AUTO
from .findings import Findings
from .sites import SHARED_OR_INVERTER, powers_in, sheetless_sites, sheets_sites


def oscillations(
    dynamics_file: str | Path | None = None,
    recording: str | Path | pd.DataFrame | None = None,
    *,
    machines: Sequence[str] | None = None,
    frequency: float = 60.0,
    sheet_error: float = SHEET_ERROR,
) -> pd.DataFrame:
    """The table of `oscillations.csv`, for a file or a DataFrame. The records may be left out."""
    if recording is None:
        raise InputError("oscillations needs a recording; give recording=")
    if not 0 <= sheet_error <= 1:
        raise InputError("sheet_error is relative; give it from 0 to 1")
    require_a_frequency(frequency)
    is_table = isinstance(recording, pd.DataFrame)
    read = as_recording(recording) if is_table else load_recording(Path(recording))
    machines = [machines] if isinstance(machines, str) else machines
    file = sheet_file(dynamics_file, frequency) if dynamics_file else None
    return findings_in(
        file, read, machines, AUTO, sheet_error, OscillationOptions(), frequency
    ).table


def findings_in(
    file: SheetFile | None,
    recording: Recording,
    machines: Sequence[str] | None,
    noise: Noise,
    sheet_error: float,
    options: OscillationOptions,
    frequency: float = 60.0,
    bases: Mapping[str, float] = {},
) -> Findings:
    """`frequency` and the sites' `bases` serve where the file does not."""
    recording, frequency = recording.evenly_spaced()[0], file.frequency if file else frequency
    time, powers = recording.frames["time"].to_numpy(), powers_in(recording)
    if not powers:
        raise InputError(f"{recording.source} has no power and no current; give a site's p and q")
    held = set(map(str.casefold, recording.machines))
    if absent := [site for site in machines or () if site.casefold() not in held]:
        raise InputError(f"{recording.source} does not hold {absent[0]}; drop it from machines=")
    if np.ptp(time) < options.shortest:
        raise InputError(
            f"{recording.source} is too short to tell a sustained oscillation from a ringdown;"
            f" give more than {options.shortest:g} s"
        )
    angles = [name for name in recording.frames if split(name)[1] == "v_ang"]
    require_plausible(Recording(recording.frames[angles], recording.source), ["v_ang"])
    sites = sheetless_sites(recording, powers, bases, frequency)
    if machines:
        wanted = set(map(str.casefold, machines))
        sites = {n: s for n, s in sites.items() if n.casefold() in wanted or not s.is_unit}
    if file and (held := {site for site in held if not SHARED_OR_INVERTER.fullmatch(site)}):
        machines = [site for site in machines or () if site.casefold() in held]
        sheets = file.sheets(machines) if machines else file.sheets_in([recording])
        wholes = stretches_of(recording, recording.source, list(sheets), noise, frequency)
        others = {name: site for name, site in sites.items() if name.casefold() not in sheets}
        sites = sheets_sites(file, wholes) | others
        powers |= {name: tuple(whole.values.T[2:4]) for name, whole in wholes.items()}
    signals = [signal for own in powers.values() for signal in own]
    return Findings.of(time, signals, sites, frequency, sheet_error, options)
