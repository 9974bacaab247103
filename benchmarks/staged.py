"""`validate` and `calibrate` on staged tests, whose set-points are not recorded.

    python benchmarks/staged.py SCRATCH_FOLDER [FIRST_SEED [SEEDS]]

Each unit has one of the exciters, with a governor, on the example's machines. For odd seeds the
true machine obeys its record's equations, and has white noise. For even seeds no sheet describes
it, and it has `noise=field`. One more fleet's steps are ANDES's. `vf` is recorded throughout.
"""

import logging
import sys
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from fleets import CONTROLS, simulator_of
from joblib import parallel_config
from plants import FIELD

from phasorlens.data import Noise
from phasorlens.data.cases.data_sheets import EXAMPLE, SheetFile
from phasorlens.data.simulation.bench import simulate_trials
from phasorlens.data.simulation.bench_trials import as_table
from phasorlens.data.simulation.events import Forcing
from phasorlens.data.simulation.field_plant import unmodelled
from phasorlens.data.simulation.sensors import random_stream, sense
from phasorlens.data.simulation.staged_tests import SECONDS, STAGED_TESTS
from phasorlens.models.calibration.decisions.next_test import open_questions
from phasorlens.models.parallel import parallel_map
from phasorlens.models.plant.controls.table import DIAGRAMS
from phasorlens.pipeline import calibrate, validate
from phasorlens.pipeline.calibration.advice import advice_on
from phasorlens.pipeline.calibration.api import AUTO, _evidence
from phasorlens.pipeline.calibration.validation import examined

EXCITERS = [model for model in CONTROLS if DIAGRAMS[model].role == "exciter"]
GOVERNORS = ("TGOV1", "HYGOV", "IEEEG1", "GAST", "IEESGO", "WSIEG1")
MAIN = ("h", "xd", "xd1", "td1")
CHANNELS = r"time|\.(v_mag|v_ang|p|q|vf)$"


class Unit:
    """One unit, its true record, and its tests as they are recorded."""

    def __init__(self, folder: Path, exciter: str, governor: str, seed: int) -> None:
        self.rng, self.seed = random_stream(seed, exciter), seed
        record = list(SheetFile.read(EXAMPLE).records.values())[governor == "HYGOV"]
        records = {record.model: " ".join(field.text for field in record.parameters)}
        records |= {model: CONTROLS[model] for model in (exciter, governor)}
        self.path = folder / f"staged_{exciter}_{seed}.dyr"
        self.path.write_text("".join(f"1 '{m}' 1 {t} /\n" for m, t in records.items()), "utf-8")
        self.file = SheetFile.read(self.path)
        self.true = sheet = self.file.sheets()["gen1"]
        self.noise = Noise(sigma=3e-4, quantities={"rotor_angle": 1e-3})
        if seed % 2 == 0:
            self.true, self.noise = unmodelled(sheet, self.rng), FIELD

    def recorded(self, test: str, reading: str = "") -> pd.DataFrame:
        parts, trial = self.file.controls("gen1").parts, STAGED_TESTS[test].trial
        runs = simulate_trials(self.true, [trial], SECONDS, 60, 60, parts)
        exact = as_table({"gen1": self.true}, runs, 60)
        slope = np.gradient(exact["gen1.eq1"], exact.time)
        noise = 3e-3 * self.rng.standard_normal(len(slope))
        read = {"ifd": exact["gen1.vf"] - self.true.values["td1"] * slope + noise}
        read["rotor_angle"] = exact["gen1.delta"]
        extra = {f"gen1.{reading}": read[reading]} if reading else {}
        return sense(exact.filter(regex=CHANNELS).assign(**extra), self.noise, self.seed, test)


def one_step(file: SheetFile, site: str, step: pd.DataFrame, rng: np.random.Generator) -> dict:
    """With the right record, and with its exciter's main gain 1.5 times off."""
    *_, exciter = file.controls(site).parts["exciter"]
    gain, path = exciter.diagram.of_kind("gain")[0], file.path.with_suffix(f".{site}.dyr")
    true, factor = exciter.values[gain], 1.5 ** float(rng.choice([-1, 1]))
    path.write_bytes(file.edited({}, {site: [exciter.changed(**{gain: factor * true})]}))
    right = validate(file.path, step, machines=site, pooled=True).set_index("part").verdict
    result = calibrate(path, step, machines=site)
    (outcome,) = result._outcomes
    found = result.parameters.set_index("parameter").estimate[f"exciter.{gain}"]
    row = {"exciter": exciter.model, "false_misfit": (right == "misfit").any()}
    row["false_in_a_control"] = (right[["exciter", "governor"]] == "misfit").any()
    row |= {kind: outcome.checked.verdicts["exciter"].kind == kind for kind in ("misfit", "fits")}
    return row | {"corrected": abs(found / true - 1) < 0.1}


def steps(unit: Unit) -> list[dict]:
    return [
        {"table": test} | one_step(unit.file, "gen1", unit.recorded(test), unit.rng)
        for test in ("voltage_step", "open_circuit_step")
    ]


def whole_set(unit: Unit) -> list[dict]:
    tests, sheet = list(map(unit.recorded, STAGED_TESTS)), unit.file.sheets()["gen1"]
    right, wrong = validate(unit.path, tests, pooled=True).set_index("part").verdict, None
    while not wrong or any(wrong.faults()):
        factors = {name: 1 + 0.2 * unit.rng.choice([-1, 1]) for name in (*MAIN, "xq")}
        wrong = sheet.scaled(factors)
    (path := unit.path.with_suffix(".wrong.dyr")).write_bytes(unit.file.edited({"gen1": wrong}))
    found = calibrate(path, tests).parameters.set_index("parameter").loc[list(MAIN)]
    true = np.array([sheet.values[name] for name in MAIN])
    row = {"table": "set", "exciter": unit.path.stem, "false_misfit": (right == "misfit").any()}
    row["false_in_a_control"] = (right[["exciter", "governor"]] == "misfit").any()
    errors = (found.estimate - true).abs()
    row |= {"corrected": (errors < 0.05 * true).all(), "sigmas": (errors / found["std"]).max()}
    return [row | dict(100 * errors / true)]


def advised(unit: Unit) -> list[dict]:
    """After one test, whether each that is advised settles what it should."""
    first = [unit.recorded(list(STAGED_TESTS)[unit.rng.integers(3)])]

    def finding(recordings: list[pd.DataFrame]) -> tuple:
        (machine,) = _evidence(unit.path, recordings, None, 60, AUTO).machines
        return machine, examined(machine)[1]

    advice, rows, unit.seed = advice_on(*finding(first)), [], unit.seed + 1000
    for tests in set(advice.values()) - {()}:
        left = open_questions(finding([*first, *(unit.recorded(*each) for each in tests)])[1])
        asked = [question for question in advice if advice[question] == tests]
        rows += [{"table": "advice", "exciter": q, "settled": q not in left} for q in asked]
    return rows


def in_andes(folder: Path, site: str, seed: int) -> list[dict]:
    logging.disable(logging.WARNING)
    simulator = simulator_of("a", own := folder / f"staged_{site}")
    given = dict(machine=site, control="exciter", frequency=0.01, amplitude=0.02, shape="square")
    (run,) = simulator.simulate([(simulator.network, [Forcing(time=1.5, **given)])], SECONDS, 60)
    step = sense(run.require(site).filter(regex=CHANNELS), Noise(sigma=3e-4), seed, site)
    row = one_step(SheetFile.read(own / "a.dyr"), site, step, random_stream(seed, site))
    return [row | {"table": "voltage_step", "truth": "ANDES"}]


def on_the_bench(folder: Path, exciter: str, governor: str, seed: int) -> list[dict]:
    """A third of the units get the whole set, and another third advice."""
    logging.disable(logging.WARNING)
    unit, turn = Unit(folder, exciter, governor, seed), (EXCITERS.index(exciter) + seed) % 3
    rows = steps(unit) + (whole_set(unit) if turn == 0 else advised(unit) if turn == 1 else [])
    return [row | {"truth": "its equations" if seed % 2 else "no sheet"} for row in rows]


def main(folder: Path, first: int = 101, count: int = 2) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [
        partial(on_the_bench, folder, exciter, governor, seed)
        for seed in range(first, first + count)
        for exciter, governor in zip(EXCITERS, cycle(GOVERNORS))
    ]
    jobs += [partial(in_andes, folder, f"gen{bus}", first) for bus in (1, 2, 3, 6, 8)]
    table = pd.DataFrame([row for rows in parallel_map(jobs, "units") for row in rows])
    table.to_csv(folder / f"staged_{first}.csv", index=False)
    groups = table.set_index(["table", "truth", "exciter"]).astype(float).groupby(level=[0, 1])
    counts = groups[
        ["false_misfit", "false_in_a_control", "misfit", "fits", "corrected", "settled"]
    ]
    print(counts.sum().astype(int).assign(of=groups.size()).to_string())
    sets = table.query("table == 'set'").groupby("truth")[[*MAIN, "sigmas"]]
    print(sets.agg(["median", "max"]).round(1).to_string())


if __name__ == "__main__":
    with parallel_config(n_jobs=-1):
        main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
