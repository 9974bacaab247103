"""The commands. Each checks its inputs and its destination before it starts any long work.

The stages are imported late, so that `estimate` does not wait for libraries that it never uses.
"""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from ...data.files.output import atomically, write_table
from ...data.recordings.machine_channels import true_states
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import sense
from ...models.errors import InputError
from ...models.progress import progress
from ..config import Config
from ..destination import model_path, output_file, output_folder, recordings_folder
from ..estimators import BASELINE, DEFAULT, names_of
from ..reporting.tracking import Run, tracked
from ..serving.model_folder import load_model, save_model
from ..study import Study, Test
from .estimator import Estimator, Fitted, estimate_recording, matched

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    from ..reporting.publish import publish
    from .stages import compare, fit, simulated_data

    study = Study(config)
    physics = names_of("physics") if study.has_parameters else []
    names = config.estimator_names([DEFAULT, *physics, BASELINE])
    log.info("scenarios: %s", ", ".join(scenario.name for scenario in study.scenarios))
    folder = output_folder(config)
    models = _model_paths(folder, names)
    with tracked(config) as tracker:
        tests = study.tests()
        fitted = fit(names, simulated_data(study, config.frame_rate), study, tracker)
        for name, path in models.items():
            _keep(fitted[name], path, tracker, config)
        results = compare([each.estimator for each in fitted.values()], tests, config)
        source = f"Simulated transients of {config.case_file or config.case.name}"
        publish(config, folder, _summary(config, source), results, tracker)


def simulate(config: Config) -> None:
    study = Study(config)
    if config.scenario:
        (scenario,), path = study.scenarios, output_file(config, "recording.csv")
        write_table(study.tests()[scenario.name].recording.frames, path)
    else:
        path = recordings_folder(config)
        recordings = study.training_recordings(config.frame_rate)
        with atomically(path) as draft:
            for each in progress(recordings, "writing"):
                noisy = sense(each.frames, config.noise, config.seed, each.source)
                write_table(noisy, draft / f"{each.source}.csv")
    log.info("wrote %s", path)


def train(config: Config) -> None:
    from .stages import fit
    from .training_data import training_data

    names = config.estimator_names([DEFAULT])
    if not set(names) <= set(names_of("learned")):
        raise InputError("train fits learned models; use estimator=gp_ukf or gp_ukf_network")
    recordings = config.read_recordings()
    data = training_data(list(recordings.values()), config.training, config.noise, config.seed)
    models = _model_paths(output_folder(config), names)
    with tracked(config) as tracker:
        for name, fitted in fit(names, data, Study(config), tracker).items():
            _keep(fitted, models[name], tracker, config)
            print(f"{name}, for {data.frequency:.3g} Hz, on the validation transients:")
            print(fitted.scores.round(3).to_string(index=False))


def evaluate(config: Config) -> None:
    from ..reporting.publish import publish
    from .stages import compare

    path = config.required("recordings")
    recordings = config.read_recordings()
    for recording in recordings.values():
        true_states(recording, recording.machines[:1])
    folder = output_folder(config)
    estimators = _estimators(config, next(iter(recordings.values())))
    for recording in recordings.values():
        matched(estimators[0], recording)
    with tracked(config) as tracker:
        results = compare(
            estimators, {n: Test(r, config.noise) for n, r in recordings.items()}, config
        )
        publish(config, folder, _summary(config, f"The recordings in {path}"), results, tracker)


def estimate(config: Config) -> None:
    recording = config.read_recording()
    path = output_file(config, "estimates.csv")
    (estimator,) = _estimators(config, recording)
    estimator = estimator if config.screening else estimator.unscreened()
    write_table(estimate_recording(estimator, recording, config.noise, config.smooth), path)
    log.info("wrote %s", path)


COMMANDS: dict[str, Callable[[Config], None]] = {
    command.__name__: command for command in (run, simulate, train, evaluate, estimate)
}


def _estimators(config: Config, recording: Recording) -> list[Estimator]:
    """The stored model, and any baselines, which are tuned on simulations of the case."""
    model = load_model(config.model_uri, config.tracking.uri) if config.model_uri else None
    names = config.estimator_names([model.name if model else DEFAULT])
    ready = {model.name: model} if model else {}
    if model and model.name not in names:
        raise InputError(f"{config.model_uri} is a {model.name} model; drop it or estimator=")
    if unfitted := [name for name in names if name not in ready]:
        if set(unfitted) & set(names_of("learned")):
            raise InputError(f"{config.command} needs model_uri=, or a physics estimator=; add one")
        from .stages import baselines

        ready |= baselines(unfitted, Study(config), recording)
    return [ready[name] for name in names]


def _model_paths(folder: Path, names: Sequence[str]) -> dict[str, Path]:
    """The first learned model goes to model/, and another to a folder of its name."""
    learned = [name for name in names if name in names_of("learned")]
    return {n: model_path(folder, f"model_{n}" if k else "model") for k, n in enumerate(learned)}


def _keep(fitted: Fitted, path: Path, tracker: Run, config: Config) -> None:
    save_model(fitted, path)
    tracker.log_output(path)
    log.info("wrote %s", path)
    if config.register_as and path.name == "model":
        tracker.register(config.register_as, config.alias)


def _summary(config: Config, source: str) -> str:
    text = f"{source}, with sensor noise σ = {config.noise.sigma or 0:g} and seed {config.seed}."
    if error := config.physics.parameter_error:
        text += f" The physics filters' reactances and inertias are {100 * error:g} % off."
    return text + " Errors pool all machines and skip the first 0.5 s."
