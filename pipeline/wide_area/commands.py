"""The commands, as they go for the two-stage filters and ReMeDySE."""

import logging

import pandas as pd

from ...data.files.output import write_table
from ...data.recordings.recording import Recording
from ..config import Config
from ..destination import output_file, output_folder
from ..estimators import ESTIMATORS, imported
from ..reporting.tracking import tracked
from ..study import Study
from .estimators import WideAreaJob

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    from ..reporting.publish import publish

    study, names = (
        Study(config.model_copy(update={"pmus": config.pmus or "all"})),
        config.estimator_names([]),
    )
    passes, scenarios, folder = config.monte_carlo.seeds, study.scenarios, output_folder(config)
    summary = f"{len(scenarios)} scenarios, as means over {passes} draws of the noise."
    with tracked(config) as tracker:
        # Estimators whose studies differ meet in the first of the table, which takes any.
        first = next(row.study for name, row in ESTIMATORS.items() if name in names and row.study)
        results = imported(first)(study, names, passes)
        publish(config, folder, summary, results, tracker)


def evaluate(config: Config) -> None:
    from ..reporting.publish import publish
    from ..studies.two_stage_study import outcome, section

    path, rows, sections = config.required("recordings"), [], []
    recordings, folder = config.read_recordings(), output_folder(config)
    for scenario, recording in recordings.items():
        outcomes = [
            outcome(scenario, n, _job(config, recording)) for n in config.estimator_names([])
        ]
        rows += [each.row for each in outcomes]
        sections.append(section(scenario, outcomes, []))
    with tracked(config) as tracker:
        publish(
            config, folder, f"The recordings in {path}.", (pd.DataFrame(rows), sections), tracker
        )


def estimate(config: Config) -> None:
    job = _job(config, config.read_recording())
    path = output_file(config, "estimates.csv")
    write_table(job.estimate(config.estimator_names([])[0]), path)
    log.info("wrote %s", path)


def _job(config: Config, recording: Recording) -> WideAreaJob:
    return WideAreaJob(Study(config).grid, recording, config.noise, config.wide_area, config.smooth)


COMMANDS = {command.__name__: command for command in (run, evaluate, estimate)}
