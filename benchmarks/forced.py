"""`oscillations` on ANDES's two grids, beside the dissipating energy.

    python benchmarks/forced.py SCRATCH_FOLDER [FIRST_SEED [RUNS]]

Each run of 55 s forces one or two controls of a fleet of `fleets.py`: at a natural mode, with a
square wave, at any frequency, or two at once. It is scored with `noise=field` and sheets 20 % off,
under each of the `CONDITIONS`, and again with the source's PMU left out. Other runs force a load,
or ring down after a fault. An hour of ambient data is ANDES's response to a step of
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
from phasorlens.models.grid.transformer import behind_impedance
from phasorlens.models.machine.tracking.systematic import SHEET_ERROR
from phasorlens.models.oscillations.detection import sustained
from phasorlens.models.oscillations.options import OscillationOptions
from phasorlens.models.parallel import parallel_map
from phasorlens.pipeline.forcing.api import findings_in
from phasorlens.pipeline.machine.sheet_fitting import AUTO

LOADS = {"a": ((4, 9), 0.05), "c": ((7, 8), 0.3)}  # each fleet's buses, and a small step in pu
KINDS = ("at a mode", "square", "any frequency", "two at once", "at a mode", "load", "ringdown")
CONDITIONS = ("records", "machines only", "no file")
CONDITIONS += ("no stabiliser", "inertia", "transformer", "reversed")  # each with the other records
SECONDS, RATE, CROP = 55, 60, 30
OPTIONS = OscillationOptions()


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


def spoilt(
    true: SheetFile, frames: pd.DataFrame, condition: str, seed: int, path: Path
) -> tuple[SheetFile | None, pd.DataFrame]:
    """The records and the recording. A transformer or a sign is wrong at one unit."""
    rng = np.random.default_rng([seed, CONDITIONS.index(condition)])
    write_wrong_sheet(true, true.sheets(), 0.2, seed, path)
    if condition == "inertia":
        sheets = {s: x.scaled({"h": 1 + rng.choice([-1, 1]) / 3}) for s, x in true.sheets().items()}
        path.write_bytes(true.edited(sheets))
    if left_out := {"machines only": "(?!GEN)[A-Z]", "no stabiliser": "IEEEST"}.get(condition):
        path.write_text(re.sub(f".*'{left_out}.*\n", "", path.read_text("utf-8")), "utf-8")
    site, frames = rng.choice(list(true.records)), frames.copy()
    names = [f"{site}.{quantity}" for quantity in ("v_mag", "v_ang", "p", "q")]
    v, angle, p, q = frames[names].to_numpy().T
    if condition == "transformer":
        frames[names] = np.transpose(behind_impedance(v, angle, p + 1j * q, -0.12j))
    if condition == "reversed":
        frames[names[2:]] *= -1
    return None if condition == "no file" else SheetFile.read(path), frames


def found_in_crops(frames: pd.DataFrame, start: float) -> float:
    """The share of the crops after the start that show an oscillation."""
    firsts = np.linspace(start, frames.time.max() - CROP, 4)
    crops = [frames[frames.time.between(first, first + CROP)] for first in firsts]
    powers = [list(crop.filter(regex=r"\.[pq]$").to_numpy().T) for crop in crops]
    found = map(sustained, [crop.time.to_numpy() for crop in crops], powers, [OPTIONS] * len(crops))
    return float(np.mean(list(map(bool, found))))


def scored(
    folder: Path, fleet: str, seed: int, kind: str, exact: pd.DataFrame, events: list
) -> list[dict]:
    logging.disable(logging.WARNING)
    true = {each.machine: each.control for each in events if isinstance(each, Forcing)}
    file, frames = SheetFile.read(folder / f"{fleet}.dyr"), exact.filter(regex=PMU)
    frames, rows = sense(frames, FIELD, seed, kind), []
    crops = found_in_crops(frames, events[0].time) if events else np.nan
    for condition in CONDITIONS if true or kind == "load" else CONDITIONS[:1]:
        given, table = spoilt(file, frames, condition, seed, folder / f"{fleet}_{seed}_{kind}.dyr")
        views = [(kind, table, true)]
        if true:
            hidden = [name for name in table if name.split(".")[0] in true]
            views.append(("source not recorded", table.drop(columns=hidden), {}))
        for case, seen, wanted in views:
            found = findings_in(given, Recording(seen, case), None, AUTO, SHEET_ERROR, OPTIONS).each
            named = {s.site: each.control_of(s) for each in found for s in each.sources}
            controls = {site: part for site, part in named.items() if part != "unknown"}
            by_energy = {site for each in found for site in list(each.energies())[:1]}
            row = dict(fleet=fleet, seed=seed, case=case, condition=condition, crops=crops)
            row |= dict(has_source=bool(wanted), found=bool(found), right=set(named) == set(wanted))
            row |= dict(energy_right=by_energy == set(wanted), innocent=bool({*named} - {*wanted}))
            row |= dict(control_named=bool(wanted) and set(controls) >= set(wanted))
            row["control_wrong"] = any(wanted.get(s, part) != part for s, part in controls.items())
            rows.append(row | dict(wanted=wanted, named=named))
    return rows


def show(table: pd.DataFrame) -> None:
    print(table[table.innocent | table.control_wrong].to_string())
    scores = ["found", "right", "energy_right", "innocent", "control_named", "control_wrong"]
    for keys in (["has_source", "condition"], ["case"], ["has_source", "fleet"]):
        groups = table.groupby(keys)[scores]
        print(groups.sum().assign(of=groups.size()).to_string())
    print(table.query("condition == 'records'").groupby("case")[["crops", "right"]].mean())


def trial(folder: Path, fleet: str, seed: int, is_ambient: bool) -> list[dict]:
    if is_ambient:
        exact = ambient(folder, fleet, np.random.default_rng(seed))
        return scored(folder, fleet, seed, "ambient", exact, [])
    kind, events = drawn(folder, fleet, seed)
    if (exact := simulated(folder, fleet, str(seed), events)) is None:
        return []
    return scored(folder, fleet, seed, kind, exact, events)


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
    table.to_csv(folder / f"forced_{first}.csv", index=False)
    show(table)
