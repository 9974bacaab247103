"""`validate` and `calibrate` on the controls of `fleets.py`, from ANDES's transients.

    python benchmarks/controls.py SCRATCH_FOLDER [FIRST_SEED [SEEDS]]

Each seed has six random events of 10 s for each fleet, as PMUs with a noise of 3e-4 give them. The
records are tried as they are; with each exciter's main gain, or each governor's droop, 1.5 times
too large or too small; and with the machines 20 % off. The transients are kept in the folder.

The fleet `field` is two units on the test bench, whose machines no sheet describes, with the
controls that ANDES lacks, set-points that move unrecorded, and the sensors of `noise=field`.
"""

import logging
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import EVENTS, PMU
from fleets import FLEETS, simulator_of, write_fleet
from joblib import parallel_config
from plants import FIELD, WHITE

from phasorlens.data import Noise
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.recordings.recording import as_recording
from phasorlens.data.simulation.field_plant import FieldPlant
from phasorlens.data.simulation.sensors import sense
from phasorlens.data.simulation.training_set import training_set
from phasorlens.models.calibration.options import CalibrationOptions
from phasorlens.models.calibration.unit_playback import play_unit
from phasorlens.models.parallel import parallel_map
from phasorlens.models.plant.sheet import misjudged_sheet
from phasorlens.models.plant.unit import PARTS
from phasorlens.pipeline import calibrate, validate
from phasorlens.pipeline.calibration.evidence import Evidence

FACTOR, WRONG = 1.5, ("nothing", *PARTS, "machine")


def events(folder: Path, fleet: str, seed: int) -> list[pd.DataFrame]:
    if fleet not in FLEETS:
        file = SheetFile.read(folder / f"{fleet}.dyr")
        plant = FieldPlant.like(file, file.sheets(), 60, seed)
        return list(plant.events("event", EVENTS, 10).values())
    paths = [folder / f"{fleet}_{seed}_{k}.parquet" for k in range(EVENTS)]
    if not paths[-1].exists():
        tables = training_set(simulator_of(fleet, folder), [], EVENTS, 10, 60, seed)
        for path, table in zip(paths, tables, strict=True):
            table.to_parquet(path)
    return [pd.read_parquet(path) for path in paths]


def playback_errors(folder: Path, fleet: str, seed: int) -> list[dict[str, float]]:
    """With the right records and no noise: RMS errors over the RMS swing, for each event."""
    file, options = SheetFile.read(folder / f"{fleet}.dyr"), CalibrationOptions()
    exact = {
        str(k): as_recording(e.filter(regex=PMU)) for k, e in enumerate(events(folder, fleet, seed))
    }
    rows = []
    for unit in Evidence.gathered(file, exact, None, Noise(sigma=None), options).machines:
        for event in (each for each in unit.all_events if each.starts_at_rest):
            played = play_unit(unit.sheet, unit.controls.parts, event, options)
            p, q = (
                np.linalg.norm(f(played.error)) / np.linalg.norm(f(played.swing))
                for f in (np.real, np.imag)
            )
            rows.append(
                {"p_pct": 100 * p, "q_pct": 100 * q, "fault": event.values[:, 0].min() < 0.9}
            )
    return rows


def trial(folder: Path, fleet: str, seed: int, wrong: str) -> pd.DataFrame:
    logging.disable(logging.WARNING)
    file, rng = SheetFile.read(folder / f"{fleet}.dyr"), np.random.default_rng(seed)
    sheets, controls, rows = file.sheets(), {}, {}
    for site, sheet in sheets.items():
        rows[site] = {"fleet": fleet, "seed": seed, "wrong": wrong}
        if wrong == "machine":
            sheets[site] = misjudged_sheet(sheet, 0.2, rng)
        elif wrong in PARTS:
            control = file.controls(site).parts[wrong][-1]
            true = control.values[gain := control.diagram.gains.split()[0]]
            controls[site] = [
                control.changed(**{gain: true * FACTOR ** float(rng.choice([-1, 1]))})
            ]
            rows[site] |= {"model": control.model, "gain": f"{wrong}.{gain}", "true": true}
    (path := folder / f"{fleet}_{seed}_{wrong}.dyr").write_bytes(file.edited(sheets, controls))
    noise, exact = WHITE if fleet in FLEETS else FIELD, enumerate(events(folder, fleet, seed))
    recordings = [sense(each, noise, seed, str(k)).filter(regex=PMU) for k, each in exact]
    started = time.process_time()
    verdicts, between = validate(path, recordings), time.process_time()
    found = calibrate(path, recordings).parameters.set_index(["site", "parameter"])
    seconds = np.diff([started, between, time.process_time()]) / len(rows)
    for site, row in rows.items():
        own, fitted = verdicts[verdicts.site == site], found.loc[site]
        row |= {p: (own[f"{p}_verdict"] == "misfit").sum() for p in ("machine", *PARTS)}
        row |= {"misfits": (own.verdict == "misfit").sum()}
        row |= {"confirmed": (own[[f"{p}_verdict" for p in PARTS]] == "fits").to_numpy().sum()}
        changed = fitted.index[fitted.estimate != fitted.sheet]
        row["changed"] = " ".join(name for name in changed if "." in name or wrong != "machine")
        if "gain" in row and row["gain"] in fitted.index and fitted.determined[row["gain"]]:
            error = fitted.estimate[row["gain"]] - row["true"]
            row |= {
                "error_pct": 100 * error / row["true"],
                "sigmas": error / fitted["std"][row["gain"]],
            }
        row |= {"validate_s": seconds[0], "calibrate_s": seconds[1]}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("site").reset_index()


def summary(table: pd.DataFrame) -> pd.Series:
    wrong, parts = table.name, table[["machine", *PARTS]] > 0
    others = parts.drop(columns=wrong, errors="ignore").any(axis=1)
    errors = table.error_pct.abs()
    return pd.Series(
        {
            "units": len(table),
            "named": (parts[wrong] & ~others).sum() if wrong in parts else np.nan,
            "another_named": others.sum(),
            "misfit_events_pct": 100 * table.misfits.sum() / (EVENTS * len(table)),
            "another_changed": (table.changed.ne("") & table.changed.ne(table.gain)).sum(),
            "determined": errors.count(),
            "median_error_pct": errors.median(),
            "worst_error_pct": errors.max(),
            "worst_sigmas": table.sigmas.abs().max(),
            "validate_s": table.validate_s.max(),
            "calibrate_s": table.calibrate_s.max(),
        }
    )


if __name__ == "__main__":
    folder, first, count = (
        Path(sys.argv[1]),
        *map(int, [*sys.argv[2:], *("11", "3")[len(sys.argv) - 2 :]]),
    )
    cases = [
        (folder, fleet, seed)
        for seed in range(first, first + count)
        for fleet in (*FLEETS, "field")
    ]
    with parallel_config(n_jobs=-1):
        for case in cases:
            write_fleet(case[1], folder)
            events(*case)
        played = pd.DataFrame([row for c in cases if c[1] in FLEETS for row in playback_errors(*c)])
        print(played.iloc[:, :2].describe(percentiles=[0.5, 0.9]).round(1))
        print(played.groupby("fault").agg(["median", "max"]).round(1))
        jobs = [partial(trial, *case, wrong) for case in cases for wrong in WRONG]
        table = pd.concat(parallel_map(jobs, "trials"))
    print(table.round(1).to_string(index=False))
    for _, group in table.groupby(table.fleet == "field"):
        print(group.groupby("wrong", sort=False).apply(summary, include_groups=False).T.round(1))
