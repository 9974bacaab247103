"""A model folder: the stored estimator, wrapped as an MLflow model that brings its own code."""

import re
import shutil
import tempfile
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

import yaml

from ...data.files.atomic import atomically
from ...models.errors import InputError
from ..cache import layer_folders
from ..machine.estimator import Estimator, Fitted
from ..reporting.mlflow_run import connect, import_mlflow, mlflow_errors
from .model_format import ARRAYS, MANIFEST, read_estimator, write_estimator
from .scoring_service import Parameters, ScoringService

# All that estimating imports. Fitting needs more, torch above all.
_REQUIREMENTS = ["filelock", "mlflow", "numba", "numpy", "pandas", "pyarrow"]
_REQUIREMENTS += ["pydantic", "pyyaml", "scipy", "tqdm"]


def load_model(uri: str | Path, tracking_uri: str | None = None) -> Estimator:
    """The estimator in a model folder, at `runs:/ID/model` or at `models:/NAME@ALIAS`.

    Only its manifest and arrays are read: no code in the folder is run.
    """
    if ":/" not in str(uri)[2:] or Path(uri).exists():
        return _read_folder(Path(uri).expanduser())
    with tempfile.TemporaryDirectory() as scratch, mlflow_errors(f"cannot fetch {uri}"):
        client = connect(tracking_uri, create=False)
        download = import_mlflow().artifacts.download_artifacts
        source = _registered_source(client, str(uri))
        return _read_folder(
            Path(download(source, dst_path=scratch, tracking_uri=client.tracking_uri))
        )


def _registered_source(client: Any, uri: str) -> str:
    """Where a registered model's files are. MLflow itself would ask its default registry."""
    if not (match := re.fullmatch(r"models:/([^/@]+)(?:@([^/]+)|/(\d+|latest))/?", uri)):
        return uri
    name, alias, version = match.groups()
    if alias:
        version = client.get_model_version_by_alias(name, alias).version
    elif version == "latest":
        versions = client.get_registered_model(name).latest_versions
        version = max((int(each.version) for each in versions), default=1)
    return client.get_model_version_download_uri(name, str(version))


def save_model(fitted: Fitted, folder: Path) -> None:
    mlflow, service = import_mlflow(), ScoringService(fitted.estimator)
    with tempfile.TemporaryDirectory() as name, atomically(folder) as draft:
        scratch = Path(name)
        write_estimator(fitted, scratch)
        for layer in layer_folders():
            skip = shutil.ignore_patterns("__pycache__", "*.yaml", "*.dyr", "*.html")
            shutil.copytree(layer, scratch / "phasorlens" / layer.name, ignore=skip)
        mlflow.pyfunc.save_model(
            str(draft),
            python_model=str(Path(__file__).with_name("pyfunc_model.py")),
            artifacts={name: str(scratch / name) for name in (MANIFEST, ARRAYS)},
            code_paths=[str(scratch / "phasorlens")],
            signature=_signature(service),
            input_example=service.example(),
            pip_requirements=[f"{name}=={metadata.version(name)}" for name in _REQUIREMENTS],
        )
        make_paths_relative(draft / "MLmodel")


def make_paths_relative(description: Path) -> None:
    """MLflow records the trainer's own paths, and on Linux cannot take a Windows path apart.

    It would also put the folder's code before an installed phasorlens.
    """
    content = yaml.safe_load(description.read_text(encoding="utf-8"))
    flavor = content["flavors"]["python_function"]
    flavor["code"] = None
    flavor["model_code_path"] = PureWindowsPath(flavor["model_code_path"]).name  # either slash
    for artifact in flavor["artifacts"].values():
        artifact["path"] = artifact["uri"] = PureWindowsPath(artifact["path"]).as_posix()
    description.write_text(yaml.safe_dump(content), encoding="utf-8")


def is_model_folder(folder: Path) -> bool:
    return (folder / "artifacts" / MANIFEST).is_file()


def _signature(service: ScoringService) -> Any:
    """It lists no inputs, since MLflow would drop every column that is spelt in another way."""
    mlflow = import_mlflow()
    types = mlflow.types
    kinds = {"f": "double", "b": "boolean"}
    reply = service.reply(service.example(), None)
    outputs = [
        types.ColSpec(kinds.get(t.kind, "string"), n, False) for n, t in reply.dtypes.items()
    ]
    parameters = [
        types.ParamSpec(name, "string" if isinstance(default, str) else "double", default)
        for name, default in Parameters()
    ]
    return mlflow.models.ModelSignature(None, types.Schema(outputs), types.ParamSchema(parameters))


def _read_folder(folder: Path) -> Estimator:
    if not (folder / "artifacts").is_dir():
        inside = is_model_folder(folder / "model")
        remedy = f"use {folder / 'model'}" if inside else "give the model/ folder that train wrote"
        raise InputError(f"{folder} is not a phasorlens model; {remedy}")
    return read_estimator(folder / "artifacts")
