"""`oscillations` on ANDES's two grids, beside the dissipating energy.

    python benchmarks/forced.py SCRATCH_FOLDER [FIRST_SEED [RUNS]]

Each run of 55 s forces one or two controls of a fleet of `fleets.py`: at a natural mode, with a
square wave, at any frequency, or two at once. It is scored with `noise=field` and sheets 20 % off,
with the controls' records and without them, and again with the source's PMU left out. Other runs
force a load, or ring down after a fault. An hour of ambient data is ANDES's response to a step of
each of two loads, convolved with their random wander. The transients are kept in the folder.
"""

import logging
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import PMU
from fleets import simulator_of, write_fleet
from joblib import parallel_config
from plants import FIELD
from scipy.signal import fftconvolve, lfilter

from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.recordings.recording import Recording
from phasorlens.data.simulation import andes_simulator
from phasorlens.data.simulation.events import Fault, Forcing, LoadChange
from phasorlens.data.simulation.field_plant import write_wrong_sheet
from phasorlens.data.simulation.sensors import sense
from phasorlens.models.machine.tracking.systematic import SHEET_ERROR
from phasorlens.models.oscillations.options import OscillationOptions
from phasorlens.models.parallel import parallel_map
from phasorlens.pipeline.forcing.api import findings_in
from phasorlens.pipeline.machine.sheet_fitting import AUTO

LOADS = {"a": ((4, 9), 0.05), "c": ((7, 8), 0.3)}  # each fleet's buses, and a small step in pu
KINDS = ("at a mode", "square", "any frequency", "two at once", "at a mode", "load", "ringdown")
SECONDS, RATE, DRAWS = 55, 60, 3


def simulated(folder: Path, fleet: str, name: str, events: list) -> pd.DataFrame | None:
    if not (path := folder / f"forced_{fleet}_{name}.parquet").exists():
        andes_simulator._STEP = 1 / RATE  # Nothing here is faster.
        simulator = simulator_of(fleet, folder / f"for_{name}")
        (result,) = simulator.simulate([(simulator.network, events)], SECONDS, RATE)
        (pd.DataFrame() if result.failure else result.recording).to_parquet(path)
    return table if len(table := pd.read_parquet(path)) else None


def load_steps(folder: Path, fleet: str) -> list[pd.DataFrame]:
    buses, size = LOADS[fleet]
    steps = [[LoadChange(time=0.5, bus=bus, p=size, q=size / 4)] for bus in buses]
    return [simulated(folder, fleet, f"step{k}", step) for k, step in enumerate(steps)]


def mode(folder: Path, fleet: str, site: str) -> float:
    """The frequency at which this machine swings most against the others, after a step."""
    speeds = load_steps(folder, fleet)[0].filter(like="omega")
    swing = np.diff(speeds[f"{site}.omega"] - speeds.mean(axis=1))
    spectrum, hertz = np.abs(np.fft.rfft(swing, 2**15)), np.fft.rfftfreq(2**15, 1 / RATE)
    return float(hertz[np.argmax(spectrum * (hertz < 2.5))])


def drawn(folder: Path, fleet: str, seed: int) -> tuple[str, list]:
    rng, kind = np.random.default_rng([seed, ord(fleet)]), KINDS[seed % len(KINDS)]
    sites, (buses, size) = list(SheetFile.read(folder / f"{fleet}.dyr").records), LOADS[fleet]
    start, hertz = rng.uniform(0, 12), np.exp(rng.uniform(np.log(0.15), np.log(2.5), 2))
    if kind == "ringdown":
        return kind, [Fault(time=start + 1, bus=rng.choice(buses), duration=0.08, reactance=0.1)]
    if kind == "load":
        period = 1 / rng.choice([mode(folder, fleet, rng.choice(sites)), hertz[0]])
        times = enumerate(np.arange(start, SECONDS, period / 2))
        return kind, [LoadChange(time=t, bus=buses[0], p=size * (-1) ** k) for k, t in times]
    events = []
    for site, frequency in zip(
        rng.permutation(sites)[: 1 + (kind == "two at once")], hertz, strict=False
    ):
        frequency = {
            "at a mode": mode(folder, fleet, rng.choice(sites)),
            "square": min(frequency, 0.3 + frequency / 5),
        }.get(kind, frequency)
        control = str(rng.choice(["governor", "exciter"]))
        # A control passes less of a faster swing.
        amplitude = (
            rng.uniform(0.5, 1.5)
            * (1 + 2 * frequency)
            * {"governor": 0.04, "exciter": 0.006}[control]
        )
        shape = "square" if kind == "square" else "sine"
        given = dict(machine=str(site), control=control, frequency=frequency, amplitude=amplitude)
        events.append(Forcing(time=start, shape=shape, **given))
    return kind, events


def ambient(folder: Path, fleet: str, rng: np.random.Generator) -> pd.DataFrame:
    """Each load wanders by a fifth of its small step, and forgets in 5 s."""
    steps, frames, kept = load_steps(folder, fleet), 3600 * RATE, np.exp(-1 / (5 * RATE))
    steps = [step.filter(regex=PMU) for step in steps]
    table = pd.DataFrame(np.tile(steps[0].iloc[0], (frames, 1)), columns=steps[0].columns)
    for step in steps:
        load = lfilter([0.2 * np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(frames))
        for name in table.columns[1:]:
            values = step[name].to_numpy()
            if name.endswith("v_ang"):  # It goes on turning, so its rate is what settles.
                table[name] += np.cumsum(fftconvolve(load, np.diff(values, 2))[:frames])
            else:
                table[name] += fftconvolve(load, np.diff(values))[:frames]
    return table.assign(time=np.arange(frames) / RATE)


def scored(
    folder: Path, fleet: str, seed: int, kind: str, exact: pd.DataFrame, true: set
) -> list[dict]:
    logging.disable(logging.WARNING)
    file, rows = SheetFile.read(folder / f"{fleet}.dyr"), []
    for draw in range(DRAWS * seed, DRAWS * seed + (1 if kind == "ambient" else DRAWS)):
        write_wrong_sheet(
            file, file.sheets(), 0.2, draw, sheet := folder / f"{fleet}_{draw}_{kind}.dyr"
        )
        bare = sheet.with_suffix(".bare.dyr")
        bare.write_text("".join(re.findall(".*'GEN.*\n", sheet.read_text("utf-8"))), "utf-8")
        frames = sense(exact.filter(regex=PMU), FIELD, draw, kind)
        hidden = [name for name in frames if name.split(".")[0] in dict(true)]
        views = [
            (kind, frames, true),
            *[("source not recorded", frames.drop(columns=hidden), set())] * bool(true),
        ]
        for (case, table, wanted), path in (
            (view, path) for view in views for path in (sheet, bare)
        ):
            given = (SheetFile.read(path), Recording(table, case), None, AUTO, SHEET_ERROR)
            found = findings_in(*given, OscillationOptions()).each
            named = {(source.site, source.control) for each in found for source in each.sources}
            by_energy = {site for each in found for site in list(each.energies)[:1]}
            rows.append(
                dict(fleet=fleet, seed=seed, case=case, records=path == sheet, found=len(found) > 0)
                | dict(
                    right=named == wanted,
                    accuses_an_innocent=bool(set(dict(named)) - set(dict(wanted))),
                )
                | dict(
                    energy_right=by_energy == set(dict(wanted)),
                    wanted=sorted(wanted),
                    named=sorted(named),
                )
            )
    return rows


def trial(folder: Path, fleet: str, seed: int, is_ambient: bool) -> list[dict]:
    if is_ambient:
        exact = ambient(folder, fleet, np.random.default_rng(seed))
        return scored(folder, fleet, seed, "ambient", exact, set())
    kind, events = drawn(folder, fleet, seed)
    if (exact := simulated(folder, fleet, str(seed), events)) is None:
        return []
    true = {(each.machine, each.control) for each in events if isinstance(each, Forcing)}
    return scored(folder, fleet, seed, kind, exact, true)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    first, count = map(int, [*sys.argv[2:], *("1400", "21")[len(sys.argv) - 2 :]])
    for fleet in LOADS:
        write_fleet(fleet, folder)
        load_steps(folder, fleet)
    runs = [(seed, False) for seed in range(first, first + count)]
    runs += [(seed, True) for seed in range(first, first + max(count // 4, 1))]
    with parallel_config(n_jobs=-1):
        jobs = [partial(trial, folder, fleet, *run) for run in runs for fleet in LOADS]
        table = pd.DataFrame([row for rows in parallel_map(jobs, "trials") for row in rows])
    print(table[~table.right].to_string())
    scores = ["found", "right", "accuses_an_innocent", "energy_right"]
    for keys in (["records", "case"], ["records", table.wanted.map(bool), "fleet"]):
        groups = table.groupby(keys)[scores]
        print(groups.sum().assign(of=groups.size()).to_string())
