"""The commands. Each checks its inputs and its destination before it starts any long work.

The stages are imported late, so that `estimate` does not wait for libraries that it never uses.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ...data.files.output import atomically, write_table
from ...data.recordings.channels import split
from ...data.recordings.machine_channels import true_states
from ...data.recordings.recording import Recording
from ...data.simulation.sensors import Noise, sense
from ...models.errors import InputError
from ...models.progress import progress
from ..config import Config
from ..destination import model_path, output_file, output_folder, recordings_folder, report_file
from ..estimators import BASELINE, DEFAULT, names_of
from ..reporting.tracking import Run, tracked
from ..serving.configured import configured_model
from ..serving.model_folder import save_model
from ..study import Study, Test
from .bench_study import BenchStudy
from .estimator import Estimator, Fitted, estimate_recording, matched

log = logging.getLogger(__name__)


def run(config: Config) -> None:
    from ..reporting.publish import publish
    from .stages import compare, fit, fit_on_bench, simulated_data

    study = _study(config)
    physics = names_of("physics") if study.has_parameters else []
    names = config.estimator_names([DEFAULT, *physics, BASELINE])
    log.info("scenarios: %s", ", ".join(scenario.name for scenario in study.scenarios))
    folder = output_folder(config)
    models = _model_paths(folder, names)
    with tracked(config) as tracker:
        tests = study.tests()
        if isinstance(study, BenchStudy):
            fitted = fit_on_bench(names, study, config.frame_rate, tracker)
            source = f"Each machine of {config.dynamics_file} on a test bench"
        else:
            fitted = fit(names, simulated_data(study, config.frame_rate), study, tracker)
            source = f"Simulated transients of {config.case_file or config.case.name}"
        for name, path in models.items():
            keep_model(fitted[name], path, tracker, config)
        results = compare([each.estimator for each in fitted.values()], tests, config)
        publish(config, folder, _summary(config, config.noise, source), results, tracker)


def simulate(config: Config) -> None:
    study = _study(config)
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
    from .stages import fit, fit_on_bench
    from .training_data import training_data

    names = config.estimator_names([DEFAULT])
    if not set(names) <= set(names_of("learned")):
        raise InputError("train fits learned models; use estimator=gp_ukf or gp_ukf_network")
    recordings = (
        [*config.read_recordings().values()] if config.recordings or config.recording else []
    )
    labelled = any(split(name)[1] == "delta" for each in recordings for name in each.frames)
    if config.dynamics_file and not labelled:  # Any recordings only say which machines.
        study = BenchStudy(config, recordings)
        log.info("machines: %s", ", ".join(study.sheets))
        fitting = partial(fit_on_bench, names, study, config.frame_rate)
    else:
        config.required("recordings")
        _without_a_sheet(config, "the recordings' true states are learned from")
        data = training_data(recordings, config.training, config.noise, config.seed)
        fitting = partial(fit, names, data, Study(config))
    models = _model_paths(output_folder(config), names)
    with tracked(config) as tracker:
        for name, fitted in fitting(tracker).items():
            keep_model(fitted, models[name], tracker, config)
            print(f"{name}, for {fitted.estimator.frequency:.3g} Hz, on the validation transients:")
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
        results = compare(estimators, {n: Test(r, None) for n, r in recordings.items()}, config)
        summary = _summary(config, estimators[0].noise, f"The recordings in {path}")
        publish(config, folder, summary, results, tracker)


def estimate(config: Config) -> None:
    recording = config.read_recording()
    path, page = output_file(config, "estimates.csv"), report_file(config)
    (estimator,) = _estimators(config, recording)
    estimator = estimator if config.screening else estimator.unscreened()
    estimates = estimate_recording(estimator, recording, estimator.noise, config.smooth)
    write_table(estimates, path)
    log.info("wrote %s", path)
    if page:
        from ..reporting.estimate_page import write_estimate_page

        write_estimate_page(page, *matched(estimator, recording), estimates, config.smooth)
        log.info("wrote %s", page)


COMMANDS: dict[str, Callable[[Config], None]] = {
    command.__name__: command for command in (run, simulate, train, evaluate, estimate)
}


def _without_a_sheet(config: Config, reason: str) -> None:
    for key in ("machines", "frequency", "sheet_error", "instrument_error"):
        if getattr(config, key) is not None:
            raise InputError(f"{key}= goes with a data sheet, and {reason}; drop it")
    if config.dynamics_file and not config.case_file:
        log.warning("%s is not used, since %s", config.dynamics_file, reason)


def _study(config: Config) -> Study:
    if config.dynamics_file and not config.case_file:
        return BenchStudy(config)
    _without_a_sheet(config, "a whole case is simulated")
    return Study(config)


def _estimators(config: Config, recording: Recording) -> list[Estimator]:
    """The stored model, and any baselines, which are tuned on simulations of the case."""
    model = configured_model(config) if config.model_uri else None
    names = config.estimator_names([model.name if model else DEFAULT])
    ready = {model.name: model} if model else {}
    if model and model.name not in names:
        raise InputError(f"{config.model_uri} is a {model.name} model; drop it or estimator=")
    if unfitted := [name for name in names if name not in ready]:
        if set(unfitted) & set(names_of("learned")):
            raise InputError(f"{config.command} needs model_uri=, or a physics estimator=; add one")
        from .stages import baselines

        ready |= baselines(unfitted, Study(config), recording)
    elif config.dynamics_file:
        log.warning("%s is not used; the model keeps what it was trained on", config.dynamics_file)
    return [ready[name] for name in names]


def _model_paths(folder: Path, names: Sequence[str]) -> dict[str, Path]:
    """The first learned model goes to model/, and another to a folder of its name."""
    learned = [name for name in names if name in names_of("learned")]
    return {n: model_path(folder, f"model_{n}" if k else "model") for k, n in enumerate(learned)}


def keep_model(fitted: Fitted, path: Path, tracker: Run, config: Config) -> None:
    save_model(fitted, path)
    tracker.log_output(path)
    log.info("wrote %s", path)
    if config.register_as and path.name == "model":
        tracker.register(config.register_as, config.alias)


def _summary(config: Config, noise: Noise, source: str) -> str:
    text = f"{source}, with sensor noise σ = {noise.sigma or 0} and seed {config.seed}."
    if error := config.physics.parameter_error:
        text += f" The physics filters' reactances and inertias are {100 * error:g} % off."
    return text + " Errors pool all machines and skip the first 0.5 s."
