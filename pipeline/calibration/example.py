"""`example`: a sheet that is wrong, and simulated recordings from which to correct it."""

from pathlib import Path

from ...data.cases.data_sheets import EXAMPLE, SOLAR, SheetFile
from ...data.files.atomic import atomically
from ...data.files.output import write_table
from ...data.simulation.bench import Trial
from ...data.simulation.events import Event, Fault, SourceChange
from ...data.simulation.field_plant import FieldPlant, write_wrong_sheet
from ...data.simulation.inverter_bench import simulate_plant
from ...data.simulation.sensors import Noise, sense
from ...models.errors import InputError
from ..config import Config
from ..destination import output_folder, results_in

_EVENTS, _SECONDS, _FRAME_RATE, _SHEET_ERROR = 6, 6.0, 60.0, 0.2
_RECORDED_GAIN, _RECORDED_DROOP = 120.0, 0.08  # of gen1, whose true ones are 200 and 0.05
_NOISE, _DECIMALS = Noise(sigma=3e-4, quantities={"rotor_angle": 1e-3}), 5
_SOLAR_RECORD = {"inverter.rrpwr": 10.0, "plant_controller.ddn": 33.0}  # The truth has 2 and 20.
_SOLAR_EVENTS: dict[str, Event] = {
    "fault": Fault(time=1.5, bus=0, duration=0.15, reactance=0.1),
    "dip": Fault(time=1.5, bus=0, duration=0.2, reactance=0.4),
    "voltage": SourceChange(time=1.5, voltage=-0.04),
    "overfrequency": SourceChange(time=1.5, frequency=0.3, duration=1),
    "underfrequency": SourceChange(time=1.5, frequency=-0.3, duration=1),
}


def example(config: Config) -> None:
    """Writes sheet.dyr, recordings/, solar/, and check.csv, which is an event with true states."""
    folder = output_folder(config, ())
    if held := [
        name
        for name in ("sheet.dyr", "recordings", "check.csv", "solar")
        if (folder / name).exists()
    ]:
        raise InputError(f"out={folder} already holds {held[0]}; choose a new folder")
    with results_in(folder) as drafts:
        _write(drafts, config.seed)


def _write(folder: Path, seed: int) -> None:
    file = SheetFile.read(EXAMPLE)
    sheets = file.sheets(None)
    plant = FieldPlant.like(file, sheets, _FRAME_RATE, seed)
    (exciter,), (governor,) = file.controls("gen1").parts.values()
    outdated = {"gen1": [exciter.changed(k=_RECORDED_GAIN), governor.changed(r=_RECORDED_DROOP)]}
    write_wrong_sheet(file, sheets, _SHEET_ERROR, seed, folder / "sheet.dyr", outdated)
    tables = {
        f"recordings/{n}": t for n, t in plant.recorded(_EVENTS, _SECONDS, _NOISE, ["vf"]).items()
    }
    (exact,) = plant.events("test", 1, _SECONDS).values()
    for name, table in (tables | {"check": sense(exact, _NOISE, seed, "check")}).items():
        speeds = dict.fromkeys(table.filter(like="omega"), _DECIMALS + 3)
        write_table(table.round(dict.fromkeys(table, _DECIMALS) | speeds), folder / f"{name}.csv")
    _write_solar(folder / "solar", seed)


def _write_solar(folder: Path, seed: int) -> None:
    file = SheetFile.read(SOLAR)
    plant = file.plant("inv3")
    for name, event in _SOLAR_EVENTS.items():
        exact = simulate_plant("inv3", plant, Trial([event]), _SECONDS, _FRAME_RATE, file.frequency)
        recording = sense(exact, _NOISE, seed, name).round(_DECIMALS)
        write_table(recording, folder / "recordings" / f"{name}.csv")
    with atomically(folder / "sheet.dyr") as draft:
        draft.write_bytes(file.edited({}, {}, {"inv3": plant.changed(_SOLAR_RECORD)}))
