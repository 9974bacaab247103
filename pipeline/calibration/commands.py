"""The commands that hold a data sheet against recordings."""

import textwrap
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...data.files.atomic import atomically
from ...data.files.output import write_table
from ...models.errors import InputError
from ..config import Config
from ..destination import files_read, model_path, output_folder, results_in
from ..estimators import DEFAULT
from ..machine.sheet_fitting import AUTO, error_sizes
from ..machine.simulated_bench import SimulatedBench
from ..machine.train import keep_model
from ..reporting.mlflow_run import logged_run
from ..reporting.report import formatted
from .calibration import Calibration, calibration_of, outcomes_table, require_calibratable, trained
from .evidence import Evidence
from .pages import write_calibration_page, write_validation_page
from .validation import Checked, pooled_checks, validation_of, verdicts_table

_WIDTH = 100  # columns of a terminal


def validate(config: Config) -> None:
    evidence, names = _evidence(config), ("verdicts.csv", "validation.csv", "report.html")
    out = output_folder(config, names)
    with logged_run(config) as run, results_in(out) as folder:
        checks = pooled_checks(evidence, advises=True)
        write_table(verdicts := verdicts_table(checks), folder / "verdicts.csv")
        _show(verdicts)
        _show_advice(checks)
        write_table(table := validation_of(evidence, checks), folder / "validation.csv")
        write_validation_page(folder / "report.html", evidence, checks, table, files_read(config))
        run.log_results(table.drop(columns="reason"), ("recording", "site"))
        for name in names:
            run.log_output(folder / name)


def calibrate(config: Config) -> None:
    if config.estimator_names([DEFAULT]) != [DEFAULT]:
        raise InputError(f"calibrate trains {DEFAULT}; run any other on the calibrated.dyr")
    require_calibratable(evidence := _evidence(config))
    names = (*calibration_files(evidence.file), "report.html")
    model_path(out := output_folder(config, (*names, "model")), "model")
    with logged_run(config) as run, results_in(out) as folder:
        calibration = calibration_of(evidence, advises=True)
        write_calibration(calibration, folder)
        write_calibration_page(folder / "report.html", calibration, files_read(config))
        _show(outcomes_table(calibration))
        if len(changed := calibration.parameters.query("changed")):
            _show(changed.loc[:, :"description"].drop(columns="changed"))
        _show_advice({each.machine.site: each.checked for each in calibration._outcomes})
        run.log_results(calibration.summary, ("site",))
        for name in names:
            run.log_output(folder / name)
        if not evidence.machines:  # An inverter has no rotor to estimate.
            return
        fitted = trained(calibration, DEFAULT, config)
        run.log_curves({f"{name}_loss": curve for name, curve in fitted.curves.items()})
        keep_model(fitted, folder / "model", run, config)


def calibration_files(file: SheetFile) -> tuple[str, str]:
    """The records are written in the format in which they were read."""
    return f"calibrated{file.suffix}", "parameters.csv"


def write_calibration(calibration: Calibration, folder: Path) -> None:
    records, parameters = calibration_files(calibration._evidence.file)
    with atomically(folder / records) as draft:
        draft.write_bytes(calibration.dyr)
    table = calibration.parameters
    words = {
        name: table[name].map({True: "true", False: "false"}) for name in table.select_dtypes(bool)
    }
    write_table(table.assign(**words), folder / parameters)


def _evidence(config: Config) -> Evidence:
    file, noise = SimulatedBench(config).file, config.noise.or_else(AUTO)
    return Evidence.gathered(
        file,
        config.read_recordings(),
        config.machines,
        noise,
        config.calibration,
        config.oscillations,
        *error_sizes(config),
        channel_map.sites if (channel_map := config.read_channel_map()) else {},
    )


def _show_advice(checks: Mapping[str, Checked]) -> None:
    rows = [
        (site, f"to settle {questions}: {test}")
        for site, each in checks.items()
        for test, questions in each.advice.items()
    ]
    if rows:
        _show(pd.DataFrame(rows, columns=["site", "what to record next"]))


def _show(table: pd.DataFrame) -> None:
    """Its last column is wrapped."""
    rows = [list(table.columns), *table.map(formatted).to_numpy().tolist()]
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)][:-1]
    for *cells, last in rows:
        start = "".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True))
        print(textwrap.fill(last, _WIDTH, initial_indent=start, subsequent_indent=" " * len(start)))
    print()
