"""The part of the two-stage filters and ReMeDySE in the commands."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from ...data.recordings.recording import Recording
from ..config import Config
from ..machine.family import simulate  # noqa: F401  Their transients are the machines'.
from ..plan import Estimates, Plan
from ..simulated_case import SimulatedCase
from .estimators import WideAreaJob

if TYPE_CHECKING:
    from ..reporting.report import Results


def estimate(config: Config, recording: Recording) -> Estimates:
    return Estimates(_job(config, recording).estimate(config.estimator_names([])[0]))


def evaluate(config: Config, recordings: Mapping[str, Recording]) -> Plan:
    from .scoring import outcome, section

    jobs = {scenario: _job(config, recording) for scenario, recording in recordings.items()}

    def work(*_: object) -> "Results":
        rows, sections = [], []
        for scenario, job in jobs.items():
            outcomes = [outcome(scenario, name, job) for name in config.estimator_names([])]
            rows += [each.row for each in outcomes]
            sections.append(section(scenario, outcomes, []))
        return pd.DataFrame(rows), sections

    return Plan(f"The recordings in {config.required('recordings')}.", work)


def _job(config: Config, recording: Recording) -> WideAreaJob:
    grid = SimulatedCase(config).grid
    return WideAreaJob(grid, recording, config.noise, config.wide_area, config.smooth)
