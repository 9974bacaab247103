"""A sheet's models on other simulators' runs and on real machines.

    python benchmarks/plants.py PLANTS_FOLDER SCRATCH_FOLDER

The first folder has itaipu/, mostar/, psse_four_bus/ and pslf_two_area/, each with its plant.dyr
and its recordings; docs/results.md says where they come from. The second is calibration.py's.
"""

import logging
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import GRIDS, PMU, events
from joblib import parallel_config

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.recordings.mapped_site import Transformer
from phasorlens.data.simulation.andes_simulator import bundled_files
from phasorlens.data.simulation.sensors import sense
from phasorlens.filters.gaussian import wrap
from phasorlens.models.calibration.evidence.events import Stretch
from phasorlens.models.calibration.evidence.inferred import Inferred
from phasorlens.models.grid.transformer import behind_impedance
from phasorlens.models.machine.layout import TERMINAL
from phasorlens.models.machine.tracking.systematic import SystematicErrors
from phasorlens.models.plant.sheet import Sheet, misjudged_sheet
from phasorlens.pipeline import Estimator, calibrate, validate
from phasorlens.pipeline.config import default_config
from phasorlens.pipeline.machine.sheet_fitting import fit_to_sheets, with_exact_saturation

WHITE = Noise(sigma=3e-4)
FIELD = Noise(sigma=3e-4, correlation=0.5, window=0.0333, instrument_class=0.003)


def trained(sheets: dict[str, Sheet], frequency: float = 60) -> Estimator:
    return fit_to_sheets("gp_ukf", sheets, frequency, 60, default_config()).estimator


def told(model: Estimator, sheet_error: float, instrument_error: float = 0.0) -> Estimator:
    errors = SystematicErrors.of(model.errors.sheets, sheet_error, instrument_error, 60, 60)
    tracker = model.tracker if sheet_error else with_exact_saturation(model.tracker)
    return replace(model, tracker=tracker, errors=errors)


def with_settings(model: Estimator, **changes: float) -> Estimator:
    terminal = model.tracker.model
    terminal = replace(terminal, settings=terminal.settings.model_copy(update=changes))
    return replace(model, tracker=replace(model.tracker, model=terminal))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def scored(
    model: Estimator, exact: list[pd.DataFrame], read: list[pd.DataFrame]
) -> dict[str, float]:
    names = [f"{site.name}.{state}" for site in model.sites for state in ("delta", "omega")]
    errors, stds = [], []
    for truth, recording in zip(exact, read, strict=True):
        table, late = model.estimate(recording.filter(regex=PMU)), (truth.time >= 0.5).to_numpy()
        errors.append(wrap(table[names].to_numpy() - truth[names].to_numpy())[late])
        stds.append(table[[f"{name}_std" for name in names]].to_numpy()[late])
    error, std = np.concatenate(errors), np.concatenate(stds)
    return {
        "angle_deg": np.degrees(rms(error[:, ::2])),
        "worst_machine": np.degrees(max(map(rms, error[:, ::2].T))),
        "its_std": np.degrees(rms(std[:, ::2])),
        "speed_mhz": 6e4 * rms(error[:, 1::2]),
        "its_std_mhz": 6e4 * rms(std[:, 1::2]),
        "coverage": np.mean(np.abs(error) < 1.96 * std),
    }


def through_a_transformer(exact: pd.DataFrame, sites: list[str]) -> pd.DataFrame:
    """Sensed on the high side of 0.13 pu, and moved back as a channel map does."""
    table = exact.copy()
    for columns in ([f"{site}.{q}" for q in TERMINAL] for site in sites):
        v, angle, p, q = exact[columns].to_numpy().T
        table[columns] = np.transpose(behind_impedance(v, angle, p + 1j * q, -0.13j))
    table = sense(table, WHITE, 0, "")
    for columns in ([f"{site}.{q}" for q in TERMINAL] for site in sites):
        moved = Transformer(x=0.13).at_terminal(
            dict(zip(TERMINAL, table[columns].to_numpy().T, strict=True))
        )
        table[columns] = np.transpose(list(moved.values()))
    return table


def playback_error(sheet: Sheet, site: str, exact: pd.DataFrame) -> np.ndarray:
    values = np.c_[exact[[f"{site}.{q}" for q in TERMINAL]], np.full(len(exact), np.nan)]
    event = Stretch("", exact.time.to_numpy(), values, np.zeros(4), 60, np.zeros(len(exact), bool))
    return wrap(Inferred.of(sheet, event).delta - exact[f"{site}.delta"].to_numpy())


def simulated(name: str, dyr: Path, exact: list[pd.DataFrame], scratch: Path) -> None:
    file, rng = SheetFile.read(dyr), np.random.default_rng(0)
    sheets = file.sheets([site for site in file.records if f"{site}.p" in exact[0]])
    misjudged = {site: misjudged_sheet(sheet, 0.2, rng) for site, sheet in sheets.items()}
    right, wrong = trained(sheets), trained(misjudged)
    white, field = ([sense(e, n, 0, str(k)) for k, e in enumerate(exact)] for n in (WHITE, FIELD))
    high = [through_a_transformer(each, list(sheets)) for each in exact]
    rows = {
        "right sheet": scored(told(right, 0, 0), exact, white),
        "half the frames": scored(
            told(right, 0, 0), *([t[::2] for t in ts] for ts in (exact, white))
        ),
        "high side": scored(told(right, 0, 0), exact, high),
        "field noise": scored(told(right, 0, 0.003), exact, field),
        "wrong sheet": scored(told(wrong, 0.2, 0.003), exact, white),
    }
    played = [
        np.concatenate([playback_error(s, site, e) for e in exact]) for site, s in sheets.items()
    ]
    print(f"\n{name}: the equations alone err by {np.degrees(rms(played)):.3f}°", end="")
    print(f", and by {np.degrees(max(map(rms, played))):.3f}° on the worst machine")
    print(pd.DataFrame(rows).T.round(3).to_string())
    if len(exact) == 1:
        (scratch / "wrong.dyr").write_bytes(file.edited(misjudged))
        for path in (scratch / "wrong.dyr", dyr):
            table = calibrate(path, white[0].filter(regex=PMU)).parameters
            h, xq = (table[table.parameter == parameter] for parameter in ("h", "xq"))
            errors = 100 * (h.estimate / [sheets[site].values["h"] for site in h.site] - 1)
            verdicts = validate(path, white[0].filter(regex=PMU)).verdict.value_counts().to_dict()
            print(f"{path.name}: H errs by {errors.round(1).tolist()} %;", verdicts, end="; ")
            print(
                f"xq is determined {xq.determined.sum()} times;",
                (table.estimate != table.sheet).sum(),
                "changes",
            )


def real(folder: Path, frequency: float, scratch: Path) -> None:
    dyr, paths = folder / "plant.dyr", sorted(folder.glob("*.csv"))
    model = trained(SheetFile.read(dyr).sheets(), frequency)
    for path, other in zip(paths, paths[::-1], strict=True):
        recording = read_recording(path)
        print(f"\n{folder.name}/{path.name}")
        for smooth in (False, True):
            table = model.estimate(recording.filter(regex=PMU), smooth=smooth)
            print(
                f"smooth={smooth}: vf correlates {table['gen1.vf'].corr(recording['gen1.vf']):.3f}"
            )
        one, two = (model.estimate(recording, Noise(sigma=sigma)) for sigma in (0.0056, 0.001))
        for name in ("gen1.delta", "gen1.omega"):
            apart = (one[name] - two[name]).abs() / np.hypot(one[f"{name}_std"], two[f"{name}_std"])
            print(
                f"{name} at two stated noises agrees in {(apart < 1.96).mean():.3f} of the frames"
            )
        result = calibrate(dyr, path, frequency=frequency)
        print(result.summary.round(4).to_string(), result.parameters.query("determined"), sep="\n")
        (scratch / "real.dyr").write_bytes(result.dyr)
        for sheet in (dyr, scratch / "real.dyr"):
            print(sheet.name, *validate(sheet, other, frequency=frequency).iloc[0])


if __name__ == "__main__":
    plants, scratch = map(Path, sys.argv[1:3])
    logging.disable(logging.WARNING)
    with parallel_config(n_jobs=-1):
        for name in ("psse_four_bus", "pslf_two_area"):
            exact = [read_recording(path) for path in (plants / name).glob("*.csv")]
            simulated(name, plants / name / "plant.dyr", exact, scratch)
        for grid, files in GRIDS.items():
            simulated(grid, bundled_files(*files)[1], events(scratch, grid, 5), scratch)
        real(plants / "itaipu", 60, scratch)
        real(plants / "mostar", 50, scratch)
