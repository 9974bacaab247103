"""The whole job on one plant: a wrong sheet, its validation and calibration, and the estimates.

No supported model describes the true machines. Everything else is given only a sheet with errors
in it, and what sensors record. So the learned model and the physics filter start from the same
knowledge. Each seed draws the machines, the sheet's errors, the events and the noise anew.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from ...data.cases.data_sheets import EXAMPLE, SheetFile
from ...data.files.output import write_table
from ...data.recordings.recording import Recording
from ...data.simulation.field_plant import FieldPlant, write_wrong_sheet
from ...data.simulation.sensors import random_stream, sense
from ...filters.gaussian import rms
from ...models.gp.predict import GaussianProcesses
from ...models.machine.layout import DELTA, OMEGA
from ...models.machine.tracking.tracker import MachineTracker
from ..calibration.calibration import Calibration, calibration_of, trained
from ..calibration.commands import calibration_files, write_calibration
from ..calibration.evidence import Evidence
from ..calibration.pages import calibration_sections
from ..calibration.validation import validation_of, verdicts_table
from ..config import Config
from ..estimators import DEFAULT, ESTIMATORS
from ..machine.estimator import Fitted
from ..machine.sheet_fitting import AUTO, error_sizes, fit_to_sheets, with_saturation
from ..machine.simulated_bench import SimulatedBench
from ..machine.train import keep_model
from ..plan import Plan
from ..reporting.figures import scenario_plots
from ..reporting.mlflow_run import Run
from ..reporting.report import Results, Section, formatted
from ..reporting.scoring import Trial, run_trial
from ..simulated_case import Test

_THREE_UNITS = EXAMPLE.with_name("three_units.dyr")
_EVENT_SECONDS, _SCORED_EVENTS = 10.0, 6


def field_study(config: Config) -> Plan:
    config = config.model_copy(update={"dynamics_file": config.dynamics_file or _THREE_UNITS})
    summary = (
        "Simulated machines that no supported model describes, with inertias and reactances"
        f" {100 * config.physics.parameter_error:g} % off on their sheets."
        f" {config.monte_carlo.events} events calibrate, and others score. The figures pool"
        f" {config.monte_carlo.seeds} seeds, and machines.csv has each machine alone."
        " The other files and the plots are of the first seed."
    )
    file = SimulatedBench(config).file
    tables = ("verdicts.csv", "validation.csv", "machines.csv")
    files = (f"sheet{file.suffix}", *tables, *calibration_files(file))
    return Plan(summary, partial(_work, config), files, ("model",))


def _work(config: Config, folder: Path, run: Run) -> Results:
    trials: dict[int, list[Trial]] = {}
    for seed in range(config.seed, config.seed + config.monte_carlo.seeds):
        case = SimulatedBench(config.model_copy(update={"seed": seed}))
        plant = FieldPlant.like(case.file, case.sheets, config.frame_rate, seed)
        with TemporaryDirectory() as scratch:
            path = Path(scratch if trials else folder) / f"sheet{case.file.suffix}"
            write_wrong_sheet(case.file, case.sheets, config.physics.parameter_error, seed, path)
            file = SheetFile.read(path, config.case_file, case.file.frequency)
            calibration, entrants = _calibrated(case.config, plant, file)
        tests = _tests(case, plant)
        by_test = {
            name: [
                run_trial(name, replace(each.estimator, name=label), test, config.smooth)[0]
                for label, each in entrants.items()
            ]
            for name, test in tests.items()
        }
        if not trials:
            sections = _written(calibration, folder)
            sections += [
                Section(name, [], scenario_plots(each, tests[name].events))
                for name, each in by_test.items()
            ]
            for name in config.estimator_names([DEFAULT]):
                if ESTIMATORS[name].model == "learned":
                    keep_model(entrants[f"{name}_shaft"], folder / "model", run, config)
        trials[seed] = [trial for each in by_test.values() for trial in each]
    write_table(machines := _by_machine(trials), folder / "machines.csv")
    print(machines.map(formatted).to_string(index=False))
    return _pooled([trial for each in trials.values() for trial in each]), sections


def _calibrated(
    config: Config, plant: FieldPlant, file: SheetFile
) -> tuple[Calibration, dict[str, Fitted]]:
    """With the shaft sensors; and each estimator at each stage."""
    exact = config.physics.model_copy(update={"parameter_error": 0.0})  # It is in the file.
    told = config.model_copy(update={"noise": AUTO, "physics": exact})
    events = plant.recorded(config.monte_carlo.events, _EVENT_SECONDS, config.noise)
    rng, shafts = random_stream(config.seed, "zeros"), [f"{s}.rotor_angle" for s in plant.machines]
    zeros = dict(
        zip(shafts, rng.normal(0, config.calibration.rotor_zero, len(shafts)), strict=True)
    )

    def calibrated(tables: Mapping[str, pd.DataFrame]) -> Calibration:
        recordings = {name: Recording(frames, name) for name, frames in tables.items()}
        settings = (config.calibration, config.oscillations, *error_sizes(config))
        return calibration_of(
            Evidence.gathered(file, recordings, list(plant.machines), AUTO, *settings)
        )

    from_pmus = calibrated({name: frames.drop(columns=shafts) for name, frames in events.items()})
    with_shaft = calibrated({name: t.assign(**(t[shafts] + zeros)) for name, t in events.items()})
    entrants = dict[str, Fitted]()
    for name in config.estimator_names([DEFAULT]):
        sheets = file.sheets(plant.machines)
        entrants |= {
            f"{name}_shaft": trained(with_shaft, name, told),
            f"{name}_calibrated": trained(from_pmus, name, told),
            f"{name}_sheet": fit_to_sheets(name, sheets, file.frequency, config.frame_rate, told),
        }
        if name == DEFAULT:
            entrants["linear_shaft"] = _with_linear_correction(
                entrants[f"{name}_shaft"], with_shaft
            )
    return with_shaft, entrants


def _with_linear_correction(fitted: Fitted, calibration: Calibration) -> Fitted:
    """In each GP's place, the plane that is nearest to it at the recorded loads."""
    axes, tracker = [], fitted.estimator.tracker
    assert isinstance(tracker, MachineTracker)
    for learned in zip(*(each.band.saturation for each in calibration._outcomes), strict=True):
        planes = []
        for each in learned:
            features = np.c_[each.points, np.ones(len(each.points))]
            weights = np.linalg.lstsq(features, each.values)[0][None, :, None]
            plane = GaussianProcesses.linear(weights[:, :-1], np.array([each.variance]))
            planes.append(replace(plane, bias=weights[:, -1]))
        axes.append(GaussianProcesses.joined(planes).padded(1))  # With no point, it has no mean.
    estimator = replace(fitted.estimator, tracker=with_saturation(tracker, *axes))
    return replace(fitted, estimator=estimator)


def _tests(case: SimulatedBench, plant: FieldPlant) -> dict[str, Test]:
    """The scenarios that were asked for, or else random events. No estimator is told the noise."""
    config = case.config
    if config.scenario or config.scenarios:
        tests = replace(case, true_machines=plant.machines).tests()
        return {name: replace(test, noise=None) for name, test in tests.items()}
    return {
        name: Test(Recording(sense(exact, config.noise, config.seed, name), name), None)
        for name, exact in plant.events("test", _SCORED_EVENTS, _EVENT_SECONDS).items()
    }


def _written(calibration: Calibration, folder: Path) -> list[Section]:
    write_calibration(calibration, folder)
    checks = {each.machine.site: each.checked for each in calibration._outcomes}
    write_table(verdicts_table(checks), folder / "verdicts.csv")
    write_table(validation_of(calibration._evidence, checks), folder / "validation.csv")
    return calibration_sections(calibration)


def _pooled(trials: Sequence[Trial]) -> pd.DataFrame:
    rows = pd.DataFrame([trial.metrics() for trial in trials])
    ways = dict.fromkeys(rows.columns[2:], "mean") | {"relative_error_max_pct": "max"}
    ways |= dict.fromkeys(rows.filter(like="rmse"), lambda each: float(rms(each.to_numpy())))
    return rows.groupby(["scenario", "estimator"], sort=False).agg(ways).reset_index()


def _by_machine(trials: Mapping[int, Sequence[Trial]]) -> pd.DataFrame:
    """Each machine of each seed alone, over all its tests."""
    rows = []
    for seed, each in trials.items():
        for m, site in enumerate(each[0].sites):
            for name in dict.fromkeys(trial.estimator for trial in each):
                own = [trial for trial in each if trial.estimator == name]
                errors = [trial.error[trial.scored, m] for trial in own]
                error = np.concatenate(errors)
                std = np.concatenate([trial.std[trial.scored, m, DELTA] for trial in own])
                rows.append(
                    {
                        "seed": seed,
                        "site": site,
                        "estimator": name,
                        "angle_rmse_deg": np.degrees(rms(error[:, DELTA])),
                        "worst_event_deg": np.degrees(max(rms(e[:, DELTA]) for e in errors)),
                        "angle_std_deg": np.degrees(np.median(std)),
                        "angle_coverage_95": np.mean(np.abs(error[:, DELTA]) <= 1.96 * std),
                        "speed_rmse_mhz": 1e3 * own[0].frequency * rms(error[:, OMEGA]),
                    }
                )
    return pd.DataFrame(rows)
