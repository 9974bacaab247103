"""Both kinds of mistake in `validate` and `calibrate`, on whole units that are drawn at random.

    python benchmarks/units.py SCRATCH_FOLDER [FIRST_SEED [SEEDS]]

The truth is ANDES, with the controls of `fleets.py`, and the test bench, with machines that no
sheet describes. Each unit is tried with each of `ERRORS` in its records. Each trial draws its
noise, its channels and its errors. Six events of 10 s are given, and on the bench some trials get a
minute of ambient motion too. The transients are kept in the folder, with every trial's row.
"""

import logging
import re
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import EVENTS
from fleets import FLEETS, simulator_of, write_fleet
from joblib import parallel_config

from phasorlens.data import Noise
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_table
from phasorlens.data.simulation.events import SetPointChange, SourceChange
from phasorlens.data.simulation.field_plant import FieldPlant
from phasorlens.data.simulation.sensors import random_stream, sense
from phasorlens.data.simulation.training_set import training_set
from phasorlens.models.grid.transformer import behind_impedance
from phasorlens.models.parallel import parallel_map
from phasorlens.pipeline import calibrate, validate

ERRORS = ("nothing", "one", "several", "all", "mistake")
PARTS = ("machine", "exciter", "governor")
BENCHES = ("bench", "bench2")
CAUSES = {  # the words by which a reason names each
    "sign": "the sign of q is reversed",
    "base": "a wrong base",
    "transformer": "a transformer of",
    "skew": "a time skew",
    "frequency": "frequency= is",
}
FACTOR, OFF = 1.5, 0.2
MAIN = ("h", "xd", "xq", "xd1", "xq1", "xd2", "td1")
LAGS = ("tb", "te", "kir")  # of which the first that an exciter has can hide its gain


def events(folder: Path, fleet: str, seed: int) -> list[pd.DataFrame]:
    if fleet not in FLEETS:
        return list(_plant(folder, fleet, seed).events("event", EVENTS, 10).values())
    paths = [folder / f"{fleet}_{seed}_{k}.parquet" for k in range(EVENTS)]
    if not paths[-1].exists():
        tables = training_set(simulator_of(fleet, folder), [], EVENTS, 10, 60, seed)
        for path, table in zip(paths, tables, strict=True):
            table.to_parquet(path)
    return [pd.read_parquet(path) for path in paths]


def _plant(folder: Path, fleet: str, seed: int) -> FieldPlant:
    file = SheetFile.read(folder / f"{fleet}.dyr")
    return FieldPlant.like(file, file.sheets(), 60, seed + 1000 * BENCHES.index(fleet))


def ambient(plant: FieldPlant, site: str, rng: np.random.Generator) -> pd.DataFrame:
    """A minute in which the grid and the turbine wander, and forget in two seconds."""
    state, steps = np.zeros(3), []
    for moment in np.arange(0, 60, 0.1):
        step = -0.05 * state + np.sqrt(0.1) * rng.standard_normal(3) * [1e-3, 0.2, 2e-3]
        state += step
        steps.append(SourceChange(time=moment, voltage=step[0], angle=step[1], duration=0.1))
        steps.append(SetPointChange(time=moment, power=step[2], duration=0.1))
    sheet, own = plant.machines[site], plant.controls[site]
    return as_table({site: sheet}, simulate_trials(sheet, [Trial(steps)], 60, 60, 60, own), 60)


@dataclass
class Drawn:
    """One trial: the records as given, what is wrong in them, and the sensors."""

    path: Path
    true: dict[str, float]  # by the names of parameters.csv
    gross: list[str]  # the parameters that are 1.5 times off
    parts: set[str]  # that have a wrong parameter
    cause: str
    channels: list[str]
    noise: Noise


def drawn(folder: Path, fleet: str, seed: int, site: str, errors: str) -> Drawn:
    file, rng = SheetFile.read(folder / f"{fleet}.dyr"), random_stream(seed, fleet + site + errors)
    sheet, parts = file.sheets([site])[site], file.controls(site).parts
    controls = {control.diagram.role: control for part in parts.values() for control in part}
    true = dict(sheet.values)
    true |= {f"{role}.{n}": v for role, c in controls.items() for n, v in c.values.items()}
    gains = [f"{part}.{controls[part].diagram.of_kind('gain')[0]}" for part in PARTS[1:]]
    count = {"one": 1, "several": rng.integers(2, 4)}.get(errors, 0)
    gross = rng.permutation(["h", *gains])[:count].tolist()
    factors = {name: FACTOR ** float(rng.choice([-1, 1])) for name in gross}
    lags = [f"exciter.{name}" for name in LAGS if true.get(f"exciter.{name}")]
    if errors == "several" and gains[0] in factors:
        factors[lags[0]] = factors[gains[0]]
    wrong = sheet.scaled({"h": factors.get("h", 1.0)})
    while errors == "all" and (not factors or any(wrong.faults())):
        factors = {name: 1 + OFF * float(rng.choice([-1, 1])) for name in (*MAIN, *gains)}
        wrong = sheet.scaled(factors | {"xl": factors["xd2"]})
    changed = [
        control.changed(**{n: v * factors.get(f"{role}.{n}", 1) for n, v in control.values.items()})
        for role, control in controls.items()
    ]
    path = folder / f"{fleet}_{seed}_{site}_{errors}.dyr"
    path.write_bytes(file.edited({site: wrong}, {site: changed}))
    sigma = float(np.exp(rng.uniform(np.log(1e-4), np.log(1e-3))))
    field = {} if fleet in FLEETS else dict(correlation=0.5, window=0.0333, instrument_class=0.003)
    return Drawn(
        path,
        true,
        gross,
        {name.partition(".")[0] if "." in name else "machine" for name in factors},
        str(rng.choice(list(CAUSES))) if errors == "mistake" else "",
        [name for name in ("vf", "ifd", "rotor_angle") if rng.random() < 0.4],
        Noise(sigma=sigma, quantities={"rotor_angle": 1e-3}, **field),
    )


def recorded(exact: pd.DataFrame, site: str, trial: Drawn, seed: int, name: str) -> pd.DataFrame:
    own = exact.filter(like=f"{site}.").rename(columns=lambda column: column.partition(".")[2])
    rng = random_stream(seed, name + site)
    own["ifd"] = own.vf - trial.true["td1"] * np.gradient(own.eq1, exact.time)
    own["ifd"] = 900 * (own.ifd + 10 * trial.noise.sigma * rng.standard_normal(len(own)))
    own["rotor_angle"] = own.delta + random_stream(seed, f"zero/{site}").normal(0, 0.003)
    if trial.cause == "transformer":
        v, angle, p, q = own[["v_mag", "v_ang", "p", "q"]].to_numpy().T
        high = behind_impedance(v, angle, p + 1j * q, -0.12j)
        own[["v_mag", "v_ang", "p", "q"]] = np.transpose(high)
    elif trial.cause == "skew":
        own[["p", "q"]] = own[["p", "q"]].shift(2).bfill()
    elif trial.cause:
        own[["p", "q"]] *= {"sign": [1, -1], "base": [0.5, 0.5]}.get(trial.cause, [1, 1])
    table = own[["v_mag", "v_ang", "p", "q", *trial.channels]].add_prefix(f"{site}.")
    return sense(pd.concat([exact.time, table], axis=1), trial.noise, seed, name)


def recordings_of(folder: Path, fleet: str, seed: int, site: str, trial: Drawn) -> list:
    exact = events(folder, fleet, seed)
    if fleet in BENCHES and (rng := random_stream(seed, trial.path.name)).random() < 0.5:
        exact.append(ambient(_plant(folder, fleet, seed), site, rng))
    return [recorded(each, site, trial, seed, str(k)) for k, each in enumerate(exact)]


def partner_of(seed: int) -> int:
    """That whose events a calibrated record has not seen, and must play back."""
    return seed + 1 if seed % 2 else seed - 1


def q_error(path: Path, recordings: list[pd.DataFrame]) -> float:
    return float(np.sqrt(np.nanmean(validate(path, recordings).q_rmse_pu ** 2)))


def tried(folder: Path, fleet: str, seed: int, site: str, errors: str) -> dict[str, object]:
    logging.disable(logging.WARNING)
    trial = drawn(folder, fleet, seed, site, errors)
    recordings = recordings_of(folder, fleet, seed, site, trial)
    frequency, started = 50 if trial.cause == "frequency" else 60, time.process_time()
    verdicts = validate(trial.path, recordings, frequency=frequency, pooled=True).set_index("part")
    seconds, reasons = time.process_time() - started, "; ".join(verdicts.reason)
    misfits = {part for part in PARTS if verdicts.verdict[part] == "misfit"}
    fitting = {part for part in PARTS if verdicts.verdict[part] == "fits"}
    gross = {name.partition(".")[0] if "." in name else "machine" for name in trial.gross}
    confirmed = re.split("[, ]+", " ".join(re.findall(r"confirms ([\w., ]+)", reasons)))
    named = {cause for cause, words in CAUSES.items() if words in reasons}
    # A machine that no sheet describes may rightly misfit, whatever its record.
    innocent = (
        set(PARTS[fleet in BENCHES :]) - trial.parts - ({"machine"} if trial.cause else {*()})
    )
    row = {"fleet": fleet, "seed": seed, "site": site, "errors": errors, "seconds": seconds}
    row |= {"channels": " ".join(trial.channels), "wrong": " ".join(trial.gross) or trial.cause}
    row |= verdicts.verdict.to_dict()
    row["false_fits"] = bool(gross & fitting) or (errors != "nothing" and row["unit"] == "fits")
    row["false_confirmation"] = bool(set(trial.gross) & set(confirmed))
    row["false_misfit"] = bool(innocent & misfits)
    row["false_misfit"] |= errors == "nothing" and fleet in FLEETS and row["unit"] == "misfit"
    row["false_cause"] = bool(named - {trial.cause})
    row["named"] = trial.cause in named if trial.cause else gross <= misfits if gross else np.nan
    if not trial.cause:
        row |= calibrated(folder, fleet, seed, site, errors, trial, recordings)
    return row | {"reasons": reasons}


def calibrated(
    folder: Path, fleet: str, seed: int, site: str, errors: str, trial: Drawn, recordings: list
) -> dict[str, object]:
    result = calibrate(trial.path, recordings)
    found = result.parameters.set_index("parameter").query("sheet != 0")
    sigmas = (found.estimate - [trial.true[name] for name in found.index]).abs() / found["std"]
    row = {"parameters": len(found), "beyond_3": (sigmas > 3).sum(), "worst_sigmas": sigmas.max()}
    row |= {"worst": sigmas.idxmax(), "changed": (found.estimate != found.sheet).sum()}
    if errors == "all":
        others = enumerate(events(folder, fleet, partner_of(seed))[:3] if fleet in FLEETS else [])
        if unseen := [recorded(each, site, trial, seed, f"unseen{k}") for k, each in others]:
            (path := trial.path.with_suffix(".calibrated.dyr")).write_bytes(result.dyr)
            row["q_ratio"] = q_error(path, unseen) / q_error(folder / f"{fleet}.dyr", unseen)
    return row


def summary(table: pd.DataFrame) -> pd.Series:
    counts = table.filter(like="false_").sum().to_dict()
    return pd.Series(
        {"units": len(table), **counts}
        | {"named": table.named.sum(), "unit_fits": (table.unit == "fits").sum()}
        | {"unit_misfits": (table.unit == "misfit").sum(), "changed": (table.changed > 0).sum()}
        | table[["parameters", "beyond_3"]].sum().to_dict()
        | {"worst_sigmas": table.worst_sigmas.dropna().max()}
        | {"q_ratio": table.q_ratio.dropna().median(), "worst_q_ratio": table.q_ratio.max()}
        | {"seconds": table.seconds.median(), "worst_seconds": table.seconds.max()}
    )


def main(folder: Path, first: int = 101, count: int = 2) -> None:
    jobs = []
    for fleet in (*FLEETS, *BENCHES):
        sites = SheetFile.read(write_fleet(fleet, folder)).records
        for seed in range(first, first + count):
            for each in (seed, partner_of(seed)):  # They are simulated here, and not in each job.
                events(folder, fleet, each)
            jobs += [partial(tried, folder, fleet, seed, s, e) for s in sites for e in ERRORS]
    table = pd.DataFrame(parallel_map(jobs, "trials"))
    table.to_csv(folder / f"units_{first}.csv", index=False)
    for on_bench, group in table.groupby(table.fleet.isin(BENCHES)):
        print("\nMachines that no sheet describes" if on_bench else "\nANDES")
        print(group.groupby("errors", sort=False).apply(summary, include_groups=False).T.round(2))


if __name__ == "__main__":
    with parallel_config(n_jobs=-1):
        main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
