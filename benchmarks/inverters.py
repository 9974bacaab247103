"""`validate` and `calibrate` on simulated solar plants, through a PMU's window.

    python benchmarks/inverters.py SCRATCH_FOLDER [FIRST_SEED [SEEDS]]

The true plant obeys these equations, so this measures the inference, and not the model. Each seed
draws a plant, its loads and seven events. Its sunshine wanders in every second seed.
"""

import logging
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import parallel_config

from phasorlens.data import Noise
from phasorlens.data.cases.data_sheets import SOLAR, SheetFile
from phasorlens.data.simulation.bench import Trial
from phasorlens.data.simulation.events import Fault, SetPointChange, SourceChange
from phasorlens.data.simulation.inverter_bench import simulate_plant
from phasorlens.data.simulation.sensors import sense
from phasorlens.models.inverter.equations import KNOTS
from phasorlens.models.inverter.records import DELAY, Plant
from phasorlens.models.parallel import parallel_map
from phasorlens.pipeline import calibrate, validate

FILE, NOISE = SheetFile.read(SOLAR), Noise(sigma=3e-4, window=0.0333)
GAINS = ["inverter.rrpwr", "inverter.kqv"]
GAINS += [f"plant_controller.{name}" for name in ("ddn", "ki", "kp", "kc")]
FLAGS = ["inverter.pqflag", "plant_controller.refflag", "plant_controller.fflag"]
VOLT_VAR = -3 * (KNOTS - KNOTS.clip(1.0, 1.04))
SECONDS, START, CEASING = 8, 1.5, 0.35


def recorded(plant: Plant, seed: int, has_extras: bool = False) -> list[pd.DataFrame]:
    """Three faults, two steps of the voltage, and a rise and a fall of the frequency."""
    rng, tables, frames = np.random.default_rng(seed), [], np.arange(SECONDS * 60 + 1) / 60
    events = [
        Fault(time=START + rng.uniform(0, 0.02), bus=0, duration=0.15, reactance=x)
        for x in np.array([0.08, 0.3, 0.6]) * rng.uniform(0.8, 1.2, 3)
    ]
    events += [SourceChange(time=START, voltage=way * rng.uniform(0.03, 0.05)) for way in (1, -1)]
    events += [SourceChange(time=START, frequency=way * 0.3, duration=2) for way in (1, -1)]
    for k, event in enumerate(events):
        steps = enumerate(rng.normal(0, 0.001, 4 * SECONDS * (seed % 2)))
        wander = [SetPointChange(time=i / 4, power=size, duration=0.25) for i, size in steps]
        trial = Trial([event, *wander], p=rng.uniform(0.6, 0.85), q=rng.uniform(-0.1, 0.15))
        extras = {}
        if has_extras:
            absent = (frames > START) * (1 - (frames - START - 0.8).clip(0, 1)) * (k < 2)
            extras = dict(running=1 - CEASING * absent, curve=VOLT_VAR)
        exact = simulate_plant("inv3", plant, trial, SECONDS, 60, 60, **extras)
        tables.append(sense(exact, NOISE, seed, str(k)))
    return tables


def written(plant: Plant, path: Path) -> Path:
    path.write_bytes(FILE.edited({}, {}, {"inv3": plant}))
    return path


def trial(folder: Path, seed: int) -> dict:
    logging.disable(logging.WARNING)
    rng, path, usual = (
        np.random.default_rng([seed, 1]),
        folder / f"inv_{seed}.dyr",
        FILE.plant("inv3"),
    )
    true = usual.changed({n: round(usual.values[n] * rng.uniform(0.7, 1.4), 3) for n in GAINS})
    events, started = recorded(true, seed), time.process_time()
    row = {"right": validate(written(true, path), events, pooled=True).verdict.iloc[-1]}
    row["validate_s"] = time.process_time() - started
    played = calibrate(path, events)._plants[0].checked.playbacks
    for name, part in (("p", np.real), ("q", np.imag)):
        shares = [
            np.std(part(x.modelled - x.event.power)) / np.ptp(part(x.event.power)) for x in played
        ]
        row[f"{name}_%"] = 100 * max(
            s for s, x in zip(shares, played, strict=True) if np.ptp(part(x.event.power)) > 0.05
        )
    wrong = true.changed({n: true.values[n] * 1.5 ** rng.choice([-1, 1]) for n in GAINS})
    started, values = time.process_time(), pd.Series({n: true.values[n] for n in GAINS})
    found = calibrate(written(wrong, path), events).parameters.set_index("parameter").reindex(GAINS)
    row["false_flag"] = found.estimate.isna().any()  # A flag has switched a gain off.
    row["calibrate_s"] = time.process_time() - started
    row |= dict((100 * (found.estimate / values - 1).abs()).rename(lambda n: n.partition(".")[2]))
    row["sigmas"] = ((found.estimate - values).abs() / found["std"]).max()
    flag = FLAGS[seed % len(FLAGS)]
    turned = written(true.changed({flag: 1 - true.values[flag]}), path)
    row["flag"] = f"{flag} should be" in " ".join(validate(turned, events, pooled=True).reason)
    result = calibrate(written(true, path), recorded(true.changed({DELAY: 0.25}), seed, True))
    reasons = " ".join(each.reason for each in result._plants[0].checked.verdicts.values())
    row |= {
        name: f"it has a {name}" in reasons.replace("perhaps it", "")
        for name in ("delay", "volt-var")
    }
    row["ceased"] = float(pd.Series(reasons).str.extract(r"(\d+) % of the inv")[0][0])
    found = result.parameters.set_index("parameter").reindex(GAINS)
    is_wrong = found.determined.eq(True) & ((found.estimate / values - 1).abs() > 0.15)
    return row | {"wrongly_determined": int(is_wrong.sum())}


def main(folder: Path, first: int = 101, count: int = 12) -> None:
    jobs = [partial(trial, folder, seed) for seed in range(first, first + count)]
    table = pd.DataFrame(parallel_map(jobs, "plants"))
    print(
        table.round(1).to_string(),
        table.describe().round(1).loc[["50%", "max"]].to_string(),
        sep="\n",
    )


if __name__ == "__main__":
    with parallel_config(n_jobs=-1):
        main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
