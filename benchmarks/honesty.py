"""Whether the bands hold, on random faults seen through random PMUs, with gaps and late starts.

    python benchmarks/honesty.py SCRATCH_FOLDER [SEED] [--ablation]

Each model has its right sheet, with both errors stated as 0. The truth is the test bench's and
ANDES's, which the folder keeps. Every figure is of one machine in one event. The filter's settings
were chosen on seeds 0 to 9.
"""

import logging
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from calibration import GRIDS
from plants import rms, told, trained, with_settings
from scipy.ndimage import convolve1d
from scipy.stats import gmean

from phasorlens.data.cases.data_sheets import EXAMPLE, SheetFile
from phasorlens.data.simulation.andes_simulator import AndesSimulator, bundled_files
from phasorlens.data.simulation.bench import in_step, simulate_trials
from phasorlens.data.simulation.bench_trials import as_columns, random_trial
from phasorlens.data.simulation.events import Fault, Switch
from phasorlens.data.simulation.sensors import coloured, random_stream
from phasorlens.filters.gaussian import wrap
from phasorlens.models.machine.layout import TERMINAL
from phasorlens.models.plant.sheet import Sheet
from phasorlens.pipeline import Estimator

SAMPLES, SECONDS = 480, 5.0  # a second, of the truth
# Hamming-windowed sincs like an M-class PMU's, by frame rate: half the length in s, and Hz
M_CLASS = {30: (308 / 1920, 4.02), 60: (164 / 1920, 8.19), 120: (70 / 1920, 16.25)}
SIGMA = 3e-4
# The value at which each setting of a sheet's model does nothing
OFF = dict(unseen_speed=0, unseen_flux=0, start_bands=0, fading_rate=0, recovery_vf=0)
OFF |= dict(jump_share=1e9, spike_share=0, joint_gate=1e300, quiet_sigmas=1e9, switch_seconds=0)
OFF |= dict(coloured_noise=False, colour_confidence=0, accelerating_frame=False, lookahead=0)
OFF |= dict(unread_power_gain=1, governor_noise=0, droop_noise=0, exciter_noise=0)
OFF |= dict(misfit_tolerance=2, least_inflation=1)


@dataclass(frozen=True)
class Case:
    """One machine in one fault. The columns of `exact` have no site."""

    name: str
    model: Estimator
    exact: pd.DataFrame
    fault: Fault


def random_fault(bus: int, least: float, most: float, rng: np.random.Generator) -> Fault:
    reactance = np.exp(rng.uniform(np.log(least), np.log(most)))
    return Fault(
        time=rng.uniform(1, 1.5), bus=bus, duration=rng.uniform(3, 7) / 60, reactance=reactance
    )


def case_of(name: str, model: Estimator, table: pd.DataFrame, site: str, fault: Fault) -> Case:
    exact = table.filter(like=f"{site}.").rename(columns=lambda column: column.split(".")[1])
    return Case(f"{name} {site}", model.only([site]), exact, fault)


def on_the_bench(
    sheets: dict[str, Sheet], model: Estimator, count: int, seed: int
) -> Iterator[Case]:
    """So many faults for each machine, at any load, on any grid and with any controls."""
    rng = random_stream(seed, "honesty/bench")
    for site, sheet in sheets.items():
        number = 0
        while number < count:
            fault = random_fault(0, 0.01, 0.5, rng)
            trip = [Switch(kind="open", time=fault.time + fault.duration, line="")] * rng.integers(
                2
            )
            trial = replace(random_trial(0, SECONDS, rng), events=[fault, *trip])
            (trajectory,) = simulate_trials(sheet, [trial], SECONDS, SAMPLES, 60)
            if in_step(trajectory):
                number += 1
                yield case_of(
                    f"bench {number}", model, as_columns(site, sheet, trajectory), site, fault
                )


def in_andes(folder: Path, grid: str, count: int, seed: int) -> Iterator[Case]:
    simulator, rng = AndesSimulator.bundled(*GRIDS[grid]), random_stream(seed, f"honesty/{grid}")
    model = told(trained(SheetFile.read(bundled_files(*GRIDS[grid])[1]).sheets()), 0, 0)
    for number in range(count):
        least = {"ieee14": 0.04, "kundur": 0.003}[grid]
        fault = random_fault(int(rng.choice(simulator.network.numbers)), least, 10 * least, rng)
        if not (path := folder / f"honesty_{grid}_{seed}_{number}.parquet").exists():
            (transient,) = simulator.simulate([(simulator.network, [fault])], SECONDS, SAMPLES)
            (pd.DataFrame() if transient.failure else transient.recording).to_parquet(path)
        table = pd.read_parquet(path)
        for site in simulator.sites * (not table.empty):
            yield case_of(f"{grid} {number}", model, table, site, fault)


def through_a_pmu(
    exact: pd.DataFrame, window: str, rate: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Frames from any first sample, with the voltage's and the current's phasors filtered."""
    half, corner = M_CLASS[rate] if window == "M" else (1 / 60, 0)
    moments = np.arange(-(reach := round(half * SAMPLES)), reach + 1) / SAMPLES
    weights = {
        "none": np.ones(1),
        "P": 1 - np.abs(moments) / half,
        "M": np.sinc(4 * corner * moments) * np.hamming(len(moments)),
    }[window]
    voltage = (exact.v_mag * np.exp(1j * exact.v_ang)).to_numpy()
    current = np.conj((exact.p + 1j * exact.q).to_numpy() / voltage)
    voltage, current = (
        convolve1d(x, weights / weights.sum(), mode="nearest") for x in (voltage, current)
    )
    power = voltage * current.conj()
    table = exact.assign(v_mag=np.abs(voltage), v_ang=np.angle(voltage), p=power.real, q=power.imag)
    table, step = table.assign(time=exact.index / SAMPLES), SAMPLES // rate
    return table[rng.integers(step) : len(table) - reach : step].reset_index(drop=True)


def with_noise(
    table: pd.DataFrame, sigma: float, correlation: float, rng: np.random.Generator
) -> pd.DataFrame:
    noise = sigma * coloured(rng.standard_normal((len(table), len(TERMINAL))), correlation)
    return table.assign(**(table[list(TERMINAL)] + noise))


def troubled(
    table: pd.DataFrame, trouble: str, fault: Fault, rng: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """The recording with this trouble, and the time of its first good frame after it."""
    table, time, channels = table.copy(), table.time.to_numpy(), list(TERMINAL)
    onset, cleared = np.searchsorted(time, [fault.time, fault.time + fault.duration])
    if trouble.startswith("start"):
        first = (
            rng.integers(onset, cleared)
            if "fault" in trouble
            else np.searchsorted(time, time[cleared] + rng.random())
        )
        return table[first:].reset_index(drop=True), time[first]
    if trouble.startswith("lost"):
        count = rng.integers(3, 31)
        first = (
            onset + rng.integers(-min(count - 1, 6), 2)
            if "fault" in trouble
            else rng.integers(20, len(time) // 2)
        )
        table.loc[first : first + count - 1, channels] = np.nan
        return table, time[first + count]
    if trouble == "spikes":
        shape = (len(table), len(channels))
        sizes = SIGMA * rng.uniform(20, 100, shape) * rng.choice([-1, 1], shape)
        table[channels] += sizes * (rng.random(shape) < 0.01)
        table.loc[rng.random(len(table)) < 0.05, channels] = np.nan
    return table, 0.5


def scored(case: Case, table: pd.DataFrame, since: float, smooth: bool = False) -> dict[str, float]:
    site, time = case.model.sites[0].name, table.time.to_numpy()
    recording = table[list(TERMINAL)].add_prefix(f"{site}.").assign(time=time)
    estimates, states = case.model.estimate(recording, smooth=smooth), ["delta", "omega"]
    error = np.abs(
        wrap(estimates[[f"{site}.{s}" for s in states]].to_numpy() - table[states].to_numpy())
    )
    sigmas = error / estimates[[f"{site}.{s}_std" for s in states]].to_numpy()
    good = (time >= since) & table.p.notna().to_numpy()
    return {
        "worst_sigmas": np.nanmax(sigmas[good, 0]),
        "speed_sigmas": np.nanmax(sigmas[good, 1]),
        "worst_deg": np.degrees(np.nanmax(error[good, 0])),
        "later_deg": np.degrees(np.nanmax(error[time >= since + 1, 0], initial=0)),
        "coverage": np.mean(sigmas[~np.isnan(sigmas)] < 1.96),
        "angle_deg": np.degrees(rms(error[time >= since, 0])),
        "speed_mhz": 6e4 * rms(error[time >= since, 1]),
        "rejected": (estimates.bad_data != "").sum(),
    }


TROUBLES = (
    "none",
    "lost in the fault",
    "start in the fault",
    "start in the swing",
    "lost anywhere",
)


def each_trouble(
    cases: list[Case], seed: int, troubles: tuple[str, ...] = TROUBLES, smooth: bool = False
) -> pd.DataFrame:
    """At 60 frames/s and σ = 3e-4, through each kind of window in turn."""
    rows = []
    for number, case in enumerate(cases):
        rng, window = random_stream(seed, case.name), ("none", "P", "M")[number % 3]
        table = with_noise(through_a_pmu(case.exact, window, 60, rng), SIGMA, 0, rng)
        for trouble in troubles:
            given = troubled(table, trouble, case.fault, random_stream(seed, case.name + trouble))
            rows.append(
                {"case": case.name, "window": window, "trouble": trouble}
                | scored(case, *given, smooth)
            )
    return pd.DataFrame(rows)


def at_random(
    cases: list[Case], seed: int, correlations: tuple[float, ...] = (0, 0, 0.5, 0.9)
) -> pd.DataFrame:
    """With the window, the rate, the noise and the trouble all drawn."""
    rows = []
    for case in cases:
        rng = random_stream(seed, f"drawn/{case.name}")
        drawn = {
            "window": rng.choice(["none", "P", "M"]),
            "rate": rng.choice(list(M_CLASS)),
            "sigma": np.exp(rng.uniform(np.log(1e-4), np.log(5.6e-3))),
            "correlation": rng.choice(correlations),
            "trouble": rng.choice(TROUBLES),
        }
        table = through_a_pmu(case.exact, drawn["window"], drawn["rate"], rng)
        table = with_noise(table, drawn["sigma"], drawn["correlation"], rng)
        rows.append(
            {"case": case.name}
            | drawn
            | scored(case, *troubled(table, drawn["trouble"], case.fault, rng))
        )
    return pd.DataFrame(rows)


def all_cases(folder: Path, seed: int) -> list[Case]:
    sheets = SheetFile.read(EXAMPLE).sheets()
    cases = list(on_the_bench(sheets, told(trained(sheets), 0, 0), 64, seed))
    return cases + [case for grid in GRIDS for case in in_andes(folder, grid, 8, seed)]


def summary(table: pd.DataFrame, by: str | list[str]) -> str:
    figures = table.groupby(by).agg(
        cases=("case", "size"),
        worst_sigmas=("worst_sigmas", "max"),
        over_5=("worst_sigmas", lambda x: (x > 5).sum()),
        speed_sigmas=("speed_sigmas", "max"),
        worst_deg=("worst_deg", "max"),
        over_half_deg=("worst_deg", lambda x: (x > 0.5).sum()),
        later_deg=("later_deg", "max"),
        later_over_1=("later_deg", lambda x: (x > 1).sum()),
        median_deg=("angle_deg", "median"),
        least_coverage=("coverage", "min"),
        covered=("coverage", lambda x: (x >= 0.85).mean()),
        with_rejections=("rejected", np.count_nonzero),
    )
    return figures.round(3).to_string()


def spoilt_over_clean(cases: list[Case], seed: int) -> pd.DataFrame:
    table = each_trouble(cases, seed, ("none", "spikes")).set_index(["trouble", "case"])
    clean, spoilt = (
        table.loc[trouble, ["angle_deg", "speed_mhz"]] for trouble in ("none", "spikes")
    )
    growth = spoilt / clean
    return pd.DataFrame(
        {
            "all": spoilt.apply(rms) / clean.apply(rms),
            "median": growth.median(),
            "worst": growth.max(),
        }
    )


def ablation(cases: list[Case], seed: int) -> str:
    """With each setting switched off in turn, over troubles that are fixed, drawn and smoothed."""
    rows = {}
    for name, value in {"nothing": None, **OFF}.items():
        change = {} if value is None else {name: value}
        others = [replace(case, model=with_settings(case.model, **change)) for case in cases[::2]]
        fixed = each_trouble(others, seed, (*TROUBLES[:3], "spikes"))
        table = pd.concat([fixed, at_random(others, seed)])
        smoothed = each_trouble(others[::4], seed, TROUBLES[:1], smooth=True)
        rows[name] = {
            "angle_deg": gmean(table.angle_deg),
            "speed_mhz": gmean(table.speed_mhz),
            "with_spikes": gmean(fixed.query("trouble == 'spikes'").angle_deg),
            "smoothed": gmean(smoothed.speed_mhz),
            "covered": (table.coverage >= 0.85).mean(),
        } | dict(fixed[["worst_sigmas", "speed_sigmas"]].max())
    return pd.DataFrame(rows).T.rename_axis("without").round(3).to_string()


def main(folder: Path, seed: int) -> None:
    cases = all_cases(folder, seed)
    fixed, drawn = each_trouble(cases, seed), at_random(cases, seed)
    print(summary(fixed, "trouble"), summary(fixed[fixed.trouble == "none"], "window"), sep="\n\n")
    print(
        "\nSmoothed:",
        summary(each_trouble(cases, seed, TROUBLES[1:3], smooth=True), "trouble"),
        sep="\n",
    )
    print(
        "\nDrawn at random:",
        summary(drawn.assign(of="all"), "of"),
        summary(drawn, "correlation"),
        sep="\n",
    )
    print(
        "\nEvery case at a correlation of 0.9:",
        summary(at_random(cases, seed, (0.9,)), "correlation"),
        sep="\n",
    )
    print(
        "\nSpikes and dropped frames, over clean:",
        spoilt_over_clean(cases, seed).round(2),
        sep="\n",
    )
    if "--ablation" in sys.argv:
        print(ablation(cases, seed))
    pd.concat([fixed, drawn]).to_csv(folder / f"honesty_{seed}.csv", index=False)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(Path(sys.argv[1]), int(next(filter(str.isdigit, sys.argv[2:]), 100)))
