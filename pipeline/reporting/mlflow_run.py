"""MLflow: a run for each command, with a child run for each scenario and estimator."""

import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from ...models.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from ..config import Config

log = logging.getLogger(__name__)

_SQLITE = "sqlite:///"


def import_mlflow() -> Any:
    """MLflow takes seconds to import, and reads these settings as it does."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
    warnings.filterwarnings("ignore", module=r"mlflow\.")
    import mlflow

    return mlflow


def connect(uri: str | None, create: bool = True) -> Any:
    """A client of a store and its registry. With `create`, a missing SQLite store is made."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
    lock: AbstractContextManager[object] = nullcontext()
    if uri.startswith(_SQLITE):
        path = Path(uri.removeprefix(_SQLITE)).absolute()
        if not create and not path.exists():
            raise InputError(f"there is no MLflow store {path}; name yours with tracking.uri=")
        path.parent.mkdir(parents=True, exist_ok=True)
        # Two processes that create one store at once leave it broken.
        uri, lock = f"{_SQLITE}{path}", FileLock(f"{path}.lock") if create else lock
    mlflow = import_mlflow()
    with lock:
        client = mlflow.MlflowClient(uri, os.environ.get("MLFLOW_REGISTRY_URI") or uri)
        client.search_experiments(max_results=1)
    return client


@contextmanager
def mlflow_errors(doing: str) -> Iterator[None]:
    """Turn a failure of the store into one line."""
    from sqlalchemy.exc import SQLAlchemyError

    try:
        yield
    except (import_mlflow().MlflowException, SQLAlchemyError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(f"{doing} ({reason}); check it and tracking.uri") from None


@dataclass(frozen=True)
class Run:
    """An open MLflow run. With no client, tracking is off and every method does nothing."""

    client: Any = None
    experiment: str = ""
    id: str = ""

    def log_params(self, params: Mapping[str, object]) -> None:
        if self.client:
            entity = import_mlflow().entities.Param
            self.client.log_batch(self.id, params=[entity(k, str(v)) for k, v in params.items()])

    def log_curves(self, curves: Mapping[str, list[float]]) -> None:
        if self.client:
            entity, now = import_mlflow().entities.Metric, int(1000 * time.time())
            points = [(k, v, step) for k, curve in curves.items() for step, v in enumerate(curve)]
            metrics = [entity(k, v, now, step) for k, v, step in points if math.isfinite(v)]
            self.client.log_batch(self.id, metrics=metrics)

    def log_results(
        self, table: "pd.DataFrame", keys: Sequence[str] = ("scenario", "estimator")
    ) -> None:
        """A child run a row, named by its `keys`: text as parameters, and numbers as metrics."""
        for row in table.to_dict("records") if self.client else []:
            labels = {key: value for key, value in row.items() if isinstance(value, str)}
            tags = {"mlflow.parentRunId": self.id, **labels}
            with _open(
                self.client, self.experiment, "/".join(row[key] for key in keys), tags
            ) as child:
                child.log_params(labels)
                child.log_curves({key: [row[key]] for key in row if key not in labels})

    def register(self, name: str, alias: str | None) -> None:
        """Make the run's `model` the newest version of a registered model."""
        with mlflow_errors(f"cannot register {name}"):
            _unless_it_exists(lambda: self.client.create_registered_model(name))
            source = f"{self.client.get_run(self.id).info.artifact_uri}/model"
            version = self.client.create_model_version(name, source, self.id).version
            if alias:
                self.client.set_registered_model_alias(name, alias, version)
        log.info("registered as models:/%s%s", name, f"@{alias}" if alias else f"/{version}")

    def log_output(self, path: Path) -> None:
        if self.client:
            self.client.log_artifact(self.id, str(path))


@contextmanager
def logged_run(config: "Config") -> Iterator[Run]:
    """A run that holds the configuration, and ends as finished, failed or killed."""
    if not config.tracking.enabled:
        yield Run()
        return
    with mlflow_errors("cannot open the MLflow store"):
        client = connect(config.tracking.uri)
        experiment = _experiment(client, config.tracking.experiment)
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"MLflow's experiment {experiment.name} is deleted;"
                " restore it, or set another tracking.experiment="
            )
    with _open(client, experiment.experiment_id, config.command, {}) as run:
        # A tracking URI may hold a password.
        settings = config.model_dump(mode="json", by_alias=True, exclude={"tracking"})
        run.log_params(_flat(settings))
        client.log_dict(run.id, settings, "config.yaml")
        yield run
    log.info("MLflow run %s, in the experiment %s", run.id, experiment.name)


@contextmanager
def _open(client: Any, experiment: str, name: str, tags: Mapping[str, str]) -> Iterator[Run]:
    run = Run(
        client, experiment, client.create_run(experiment, tags=tags, run_name=name).info.run_id
    )
    status = "KILLED"
    try:
        yield run
        status = "FINISHED"
    except Exception:
        status = "FAILED"
        raise
    finally:
        client.set_terminated(run.id, status)


def _experiment(client: Any, name: str) -> Any:
    if client.get_experiment_by_name(name) is None:
        _unless_it_exists(lambda: client.create_experiment(name))
    return client.get_experiment_by_name(name)


def _unless_it_exists(create: Callable[[], object]) -> None:
    """Another job of a sweep may be first."""
    try:
        create()
    except import_mlflow().MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, object]:
    """Dotted keys, as on the command line. Keys that users choose stay inside a value."""
    flat: dict[str, object] = {}
    for key, value in settings.items():
        if isinstance(value, dict) and all(name.isidentifier() for name in value):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = str(value)[:6000]
    return flat
