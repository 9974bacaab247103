"""MLflow: a run for each command, with a child run for each scenario and estimator."""

import logging
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from filelock import FileLock

from ...models.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from ..config import Config

log = logging.getLogger(__name__)

_SQLITE = "sqlite:///"

T = TypeVar("T")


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


@dataclass
class Store:
    """A tracking store's client. The work matters more than its record, so a store that fails
    is given up with one warning. With no client, tracking is off.
    """

    client: Any = None

    def attempt(self, write: Callable[[Any], T]) -> T | None:
        if self.client is None:
            return None
        from sqlalchemy.exc import SQLAlchemyError

        try:
            return write(self.client)
        except (import_mlflow().MlflowException, SQLAlchemyError, OSError) as error:
            reason = (str(error) or repr(error)).splitlines()[0][:200]
            log.warning("MLflow's store failed (%s); the results go to out= alone", reason)
            self.client = None
            return None


@dataclass(frozen=True)
class Run:
    """An open MLflow run."""

    store: Store = field(default_factory=Store)
    experiment: str = ""
    id: str = ""

    def log_params(self, params: Mapping[str, object]) -> None:
        def write(client: Any) -> None:
            entity = import_mlflow().entities.Param
            client.log_batch(self.id, params=[entity(k, str(v)) for k, v in params.items()])

        self.store.attempt(write)

    def log_curves(self, curves: Mapping[str, list[float]]) -> None:
        def write(client: Any) -> None:
            entity, now = import_mlflow().entities.Metric, int(1000 * time.time())
            points = [(k, v, step) for k, curve in curves.items() for step, v in enumerate(curve)]
            metrics = [entity(k, v, now, step) for k, v, step in points if math.isfinite(v)]
            client.log_batch(self.id, metrics=metrics)

        self.store.attempt(write)

    def log_results(
        self, table: "pd.DataFrame", keys: Sequence[str] = ("scenario", "estimator")
    ) -> None:
        """A child run a row, named by its `keys`: text as parameters, and numbers as metrics."""
        for row in table.to_dict("records") if self.store.client else []:
            labels = {key: value for key, value in row.items() if isinstance(value, str)}
            name, tags = (
                "/".join(row[key] for key in keys),
                {"mlflow.parentRunId": self.id, **labels},
            )
            with _open(self.store, self.experiment, name, tags) as child:
                child.log_params(labels)
                child.log_curves({key: [row[key]] for key in row if key not in labels})

    def register(self, name: str, alias: str | None) -> None:
        """Make the run's `model` the newest version of a registered model."""

        def write(client: Any) -> str:
            _unless_it_exists(lambda: client.create_registered_model(name))
            source = f"{client.get_run(self.id).info.artifact_uri}/model"
            version = client.create_model_version(name, source, self.id).version
            if alias:
                client.set_registered_model_alias(name, alias, version)
            return f"@{alias}" if alias else f"/{version}"

        if which := self.store.attempt(write):
            log.info("registered as models:/%s%s", name, which)

    def log_output(self, path: Path) -> None:
        self.store.attempt(lambda client: client.log_artifact(self.id, str(path)))


@contextmanager
def logged_run(config: "Config") -> Iterator[Run]:
    """A run that holds the configuration, and ends as finished, failed or killed."""
    if not config.tracking.enabled:
        yield Run()
        return
    with mlflow_errors("cannot open the MLflow store"):
        store = Store(connect(config.tracking.uri))
        experiment = _experiment(store.client, config.tracking.experiment)
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"MLflow's experiment {experiment.name} is deleted;"
                " restore it, or set another tracking.experiment="
            )
    with _open(store, experiment.experiment_id, config.command, {}) as run:
        # A tracking URI may hold a password.
        settings = config.model_dump(mode="json", by_alias=True, exclude={"tracking"})
        run.log_params(_flat(settings))
        store.attempt(lambda client: client.log_dict(run.id, settings, "config.yaml"))
        yield run
    if store.client:
        log.info("MLflow run %s, in the experiment %s", run.id, experiment.name)
    elif config.register_as:
        raise InputError(
            f"the results are saved, but {config.register_as} may not be registered;"
            " run this again when the store is back"
        )


@contextmanager
def _open(store: Store, experiment: str, name: str, tags: Mapping[str, str]) -> Iterator[Run]:
    made = store.attempt(lambda client: client.create_run(experiment, tags=tags, run_name=name))
    run, status = Run(store, experiment, made.info.run_id if made else ""), "KILLED"
    try:
        yield run
        status = "FINISHED"
    except Exception:
        status = "FAILED"
        raise
    finally:
        store.attempt(lambda client: client.set_terminated(run.id, status))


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
