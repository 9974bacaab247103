"""The script that MLflow runs to load a model. It runs alone, so its imports are absolute."""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

from phasorlens.pipeline.model_format import MANIFEST, read_estimator


class PhasorlensModel(PythonModel):
    def load_context(self, context: Any) -> None:
        self.estimator = read_estimator(Path(context.artifacts[MANIFEST]).parent)

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        return self.estimator.estimate(model_input)


set_model(PhasorlensModel())
