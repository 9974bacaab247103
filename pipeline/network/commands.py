"""The commands, as they go for the network estimators."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ...data.files.output import write_table
from ...data.recordings.recording import Recording, load_recording
from ...models.errors import InputError
from ..config import Config
from ..destination import output_file, output_folder
from ..estimators import ESTIMATORS, builder, imported
from ..reporting.tracking import tracked
from ..study import Study
from .job import NetworkJob

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    from ..reporting.publish import publish
    from ..studies.bus_study import bus_study
    from ..studies.detector_study import detector_study

    names = config.estimator_names([])
    passes = {case: count for case, count in config.monte_carlo.cases.items() if count}
    studies = [ESTIMATORS[name].study or "" for name in names]
    if not all(studies):
        raise InputError("bus_dynamics has its own study; use experiment=published_bus_dynamics")
    if config.study and not passes:
        raise InputError("monte_carlo.cases skips every case; give one its number of passes")
    network, folder = Study(config).network, output_folder(config)
    with tracked(config) as tracker:
        if config.study == "bus_dynamics":
            summary = "The bus-dynamics estimators. Σ 1/σ² and tr(Y) are means from 80 s to 150 s."
            results = bus_study(passes, config.seed)
        elif config.study == "bad_data":
            summary = "Bad-data detectors on the bus-dynamics model, at normal stepwise load."
            results = detector_study(passes, config.network.false_alarm, config.seed)
        else:
            summary = f"A changing load on {config.case_file or config.case.name}."
            results = imported(studies[0])(network, names, config)
        publish(config, folder, summary, results, tracker)


def simulate(config: Config) -> None:
    from ..studies.load_study import Passes

    network, path = Study(config).network, output_file(config, "recording.csv")
    write_table(Passes.drawn(network, config, 1, "test").recording(), path)
    log.info("wrote %s", path)


def evaluate(config: Config) -> None:
    from ..reporting.publish import publish
    from .scoring import evaluate_network

    path = config.required("recordings")
    recordings = config.read_recordings()
    jobs = dict(zip(recordings, _jobs(config, list(recordings.values())), strict=True))
    folder, results = output_folder(config), evaluate_network(config.estimator_names(["wls"]), jobs)
    with tracked(config) as tracker:
        publish(config, folder, f"The recordings in {path}.", results, tracker)


def estimate(config: Config) -> None:
    (job,) = _jobs(config, [config.read_recording()])
    path = output_file(config, "estimates.csv")
    write_table(builder(config.estimator_names(["wls"])[0])(job), path)
    log.info("wrote %s, for the case %s", path, config.case_file or config.case.name)


def _jobs(config: Config, recordings: Sequence[Recording]) -> list[NetworkJob]:
    network, inputs = (
        Study(config).network,
        load_recording(config.inputs) if config.inputs else None,
    )
    if config.inputs and any(
        config.inputs.samefile(each.source) for each in recordings if Path(each.source).exists()
    ):
        raise InputError(
            "inputs= is the recording, which would count twice; give a schedule, or none"
        )
    return [
        NetworkJob(network, each, config.noise, config.network, inputs, config.smooth)
        for each in recordings
    ]


COMMANDS = {command.__name__: command for command in (run, simulate, evaluate, estimate)}
