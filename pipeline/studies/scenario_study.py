"""The machine estimators, trained or tuned on simulated transients and scored on the scenarios."""

import logging
from pathlib import Path

from ...models.errors import InputError
from ..config import Config
from ..estimators import ABLATION, BASELINE, DEFAULT, names_of
from ..machine.family import simulated, summary_of
from ..machine.simulated_bench import SimulatedBench
from ..machine.stages import compare, fit, fit_on_bench, simulated_data
from ..machine.train import keep_model, model_folders
from ..plan import Plan
from ..reporting.mlflow_run import Run
from ..reporting.report import Results

log = logging.getLogger(__name__)


def scenario_study(config: Config) -> Plan:
    case = simulated(config)
    physics = names_of("physics")
    if not (case.has_parameters or config.estimator_names([])):
        try:
            case.machines  # noqa: B018
        except InputError as error:
            log.warning("no physics filter is run: %s", error)
            physics = []
    names = config.estimator_names([DEFAULT, ABLATION, *physics, BASELINE])
    models = model_folders(config.estimator_names([DEFAULT]))
    log.info("scenarios: %s", ", ".join(scenario.name for scenario in case.scenarios))

    def work(folder: Path, run: Run) -> Results:
        tests = case.tests()
        if isinstance(case, SimulatedBench):
            fitted = fit_on_bench(names, case, config.frame_rate, run)
        else:
            fitted = fit(names, simulated_data(case, config.frame_rate), case, run)
        for name, model in models.items():
            keep_model(fitted[name], folder / model, run, config)
        return compare([each.estimator for each in fitted.values()], tests, config)

    source = f"Simulated transients of {config.case_file or config.case.name}"
    if isinstance(case, SimulatedBench):
        source = f"Each machine of {config.dynamics_file} on a test bench"
    return Plan(summary_of(config, config.noise, source), work, models=tuple(models.values()))
