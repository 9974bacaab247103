"""The network estimators' part in the commands."""

import logging
from collections.abc import Mapping
from pathlib import Path

from ...data.files.output import write_table
from ...data.recordings.recording import Recording, load_recording
from ...models.errors import InputError
from ..config import Config
from ..destination import output_file
from ..estimators import builder
from ..plan import Estimates, Plan
from ..simulated_case import SimulatedCase
from .job import NetworkJob

log = logging.getLogger(__name__)


def estimate(config: Config, recording: Recording) -> Estimates:
    (job,) = _jobs(config, {"": recording}).values()
    table = builder(config.estimator_names(["wls"])[0])(job)
    log.info("estimated for the case %s", config.case_file or config.case.name)
    return Estimates(table)


def evaluate(config: Config, recordings: Mapping[str, Recording]) -> Plan:
    from .scoring import evaluate_network

    names, jobs = config.estimator_names(["wls"]), _jobs(config, recordings)
    summary = f"The recordings in {config.required('recordings')}."
    return Plan(summary, lambda *_: evaluate_network(names, jobs))


def simulate(config: Config) -> Path:
    from ..studies.load_study import drawn

    network, path = SimulatedCase(config).network, output_file(config, "recording.csv")
    write_table(drawn(network, config, 1, "test").recording(), path)
    return path


def _jobs(config: Config, recordings: Mapping[str, Recording]) -> dict[str, NetworkJob]:
    network, inputs = SimulatedCase(config).network, None
    if config.inputs:
        inputs, files = load_recording(config.inputs), (Path(r.source) for r in recordings.values())
        if any(file.exists() and config.inputs.samefile(file) for file in files):
            raise InputError(
                "inputs= is the recording, which would count twice; give a schedule, or none"
            )
    return {
        name: NetworkJob(network, each, config.noise, config.network, inputs, config.smooth)
        for name, each in recordings.items()
    }
