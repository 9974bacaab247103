"""What the GP's kernel earns, and what bad data cost, on ANDES's saturated machines.

    python benchmarks/kernel.py SCRATCH_FOLDER

The folder is calibration.py's. Nothing is tuned on the events that are scored.
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import GRIDS, events
from joblib import parallel_config
from plants import WHITE, rms, scored, told
from pydantic import TypeAdapter

from phasorlens.data import Noise
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.recordings.recording import Recording
from phasorlens.data.simulation.andes_simulator import bundled_files
from phasorlens.data.simulation.sensor_faults import SensorFault, with_faults
from phasorlens.data.simulation.sensors import sense
from phasorlens.filters.gaussian import wrap
from phasorlens.pipeline.config import default_config
from phasorlens.pipeline.machine.fitting import FitJob, gp_ukf, linear_ukf
from phasorlens.pipeline.machine.sheet_fitting import fit_to_sheets
from phasorlens.pipeline.machine.training_data import training_data

TESTED, TRAINED = [5], [6, 7, 8, 9]  # the seeds of six events each
SPOILT = [dict(kind="spikes", share=0.01, sigmas=[20, 100]), dict(kind="dropped", share=0.05)]


def from_sheets(scratch: Path, grid: str) -> None:
    exact = [each for seed in TESTED for each in events(scratch, grid, seed)]
    sheets = SheetFile.read(bundled_files(*GRIDS[grid])[1]).sheets()
    read, rows = [sense(each, WHITE, 0, str(k)) for k, each in enumerate(exact)], {}
    for name in ("gp_ukf", "linear_ukf", "ukf"):
        model = fit_to_sheets(name, sheets, 60, 60, default_config()).estimator
        rows[name] = scored(told(model, 0, 0), exact, read)
    print(f"\n{grid}, from its sheets", pd.DataFrame(rows).T.round(3).to_string(), sep="\n")


def from_recordings(scratch: Path, noise: Noise) -> None:
    """Each row is a model's angle error on clean events, and its growth on spoilt ones."""
    config, faults = default_config(), TypeAdapter(list[SensorFault]).validate_python(SPOILT)
    training, exact = (
        [each for seed in seeds for each in events(scratch, "ieee14", seed)]
        for seeds in (TRAINED, TESTED)
    )
    noisy = [Recording(sense(each, noise, 1, str(k)), "") for k, each in enumerate(training)]
    data, rows = training_data(noisy, config.training, noise, 0), {}
    clean = [sense(each, noise, 0, str(k)) for k, each in enumerate(exact)]
    for build in (gp_ukf, linear_ukf):
        job = FitJob(build.__name__, config.training, data, config.training, config.model, 0)
        model = build(job).estimator

        def error(truth, read, model=model):
            angles = model.estimate(read, noise).filter(regex="delta$")
            return np.degrees(rms(wrap((angles - truth[angles.columns]).to_numpy()[30:])))

        plain = np.array([error(*pair) for pair in zip(exact, clean, strict=True)])
        spoilt = np.array(
            [
                [
                    error(exact[k], with_faults(each, faults, noise, seed, str(k)))
                    for k, each in enumerate(clean)
                ]
                for seed in range(5)
            ]
        )
        growth = spoilt / plain
        rows[build.__name__] = {
            "angle_deg": rms(plain),
            "spoilt_over_clean": rms(spoilt) / rms(plain),
            "median_event": np.median(growth),
            "worst_event": growth.max(),
        }
    print(
        f"\nieee14, from recordings at σ = {noise.sigma}",
        pd.DataFrame(rows).T.round(3).to_string(),
        sep="\n",
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with parallel_config(n_jobs=-1):
        for grid in GRIDS:
            from_sheets(Path(sys.argv[1]), grid)
        for noise in (Noise(), WHITE):
            from_recordings(Path(sys.argv[1]), noise)
