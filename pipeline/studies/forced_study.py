"""`experiment=forced_oscillation`: who is named, beside who gives the most dissipating energy."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from ...data.cases.data_sheets import SheetFile
from ...data.simulation.events import Forcing
from ...data.simulation.field_plant import write_wrong_sheet
from ...models.errors import InputError
from ..config import Config
from ..forcing.api import findings_in
from ..forcing.page import sections
from ..machine.sheet_fitting import AUTO, error_sizes
from ..plan import Plan
from ..reporting.report import Results
from ..simulated_case import SimulatedCase


def forced_study(config: Config) -> Plan:
    case = SimulatedCase(config)
    if case.has_parameters:
        raise InputError("this needs records; give case=andes14, or a RAW case_file= and its DYR")
    summary = (
        f"Simulated PMUs, and sheets {100 * config.physics.parameter_error:g} % off."
        " The baseline names the machine that gives the most dissipating energy, and no control."
    )
    return Plan(summary, partial(_work, case))


def _work(case: SimulatedCase, *_: object) -> Results:
    config, (raw, dyr), rows, shown = case.config, case.files, [], []
    with TemporaryDirectory() as scratch:
        true, path = SheetFile.read(dyr, raw), Path(scratch) / dyr.name
        sheets = true.sheets(case.simulator.sites)
        write_wrong_sheet(true, sheets, config.physics.parameter_error, config.seed, path)
        file = SheetFile.read(path, raw)
    for name, test in case.tests().items():
        given = (config.machines, AUTO, error_sizes(config)[0], config.oscillations)
        findings = findings_in(file, test.recording, *given)
        forced = {(each.machine, each.control) for each in test.events if isinstance(each, Forcing)}
        named = {(s.site, each.control_of(s)) for each in findings.each for s in each.sources}
        givers = {site for each in findings.each for site in list(each.energies())[:1]}
        for estimator, found, is_right in (
            ("oscillations", map(" ".join, named), named == forced),
            ("dissipating_energy", givers, givers == set(dict(forced))),
        ):
            row = {"scenario": name, "estimator": estimator}
            row |= {"source": ", ".join(sorted(map(" ".join, forced))) or "none"}
            row |= {"named": ", ".join(sorted(found)) or "nobody"}
            rows.append(row | {"right": "yes" if is_right else "no"})
        shown += sections(findings, config.oscillations, f"{name}: ")
    return pd.DataFrame(rows), shown
