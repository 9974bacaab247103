"""The script that MLflow runs to load a model. It runs alone, so its imports are by name.

An installed phasorlens serves the model if it can read it, so the names that are used here must
stay. Otherwise the folder's own copy does, and hides no other.
"""

import json
import shutil
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

if (_FOLDER := Path(__file__).parent).joinpath("MLmodel").exists():
    shutil.rmtree(_FOLDER / "__pycache__", ignore_errors=True)  # of this script, a moment old


def _own_copy(manifest: Path) -> str:
    """The name under which it can now be imported."""
    version = json.loads(manifest.read_bytes())["format_version"]
    name = f"phasorlens_format_{version}" if "phasorlens" in sys.modules else "phasorlens"
    package = ModuleType(name)
    package.__path__ = [str(manifest.parents[1] / "code" / "phasorlens")]
    sys.modules.setdefault(name, package)
    # Python and numba keep their caches beside the source, which here is in the model folder.
    sys.dont_write_bytecode = True
    config: Any = numba.config
    config.CACHE_LOCATOR_CLASSES = "UserProvidedCacheLocator,UserWideCacheLocator"
    return name


class PhasorlensModel(PythonModel):
    def load_context(self, context: Any) -> None:
        manifest = Path(context.artifacts["manifest.json"])
        try:
            self._load("phasorlens", manifest.parent)
        except (ImportError, ValueError):  # It is missing, or older than the model.
            self._load(_own_copy(manifest), manifest.parent)
        self.service.reply(self.service.example(), None)  # Compile now, not in a first request.

    def _load(self, package: str, folder: Path) -> None:
        estimator = import_module(f"{package}.pipeline.model_format").read_estimator(folder)
        scoring = import_module(f"{package}.pipeline.scoring_service")
        self.service = scoring.ScoringService(estimator)
        self.input_error = import_module(f"{package}.models").InputError

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        try:
            return self.service.reply(_as_table(model_input), params)
        except self.input_error as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None


def _as_table(frames: Any) -> pd.DataFrame:
    """MLflow hands `inputs` and `instances` on as columns, as records or as a single frame."""
    try:
        if isinstance(frames, dict) and not any(map(np.ndim, frames.values())):
            return pd.DataFrame({name: np.ravel(value) for name, value in frames.items()})
        return pd.DataFrame(frames)
    except (ValueError, TypeError) as error:
        raise MlflowException.invalid_parameter_value(
            f"the request is not a table of frames ({error}); send dataframe_split"
        ) from None


set_model(PhasorlensModel())
