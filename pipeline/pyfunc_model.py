"""The script that MLflow runs to load a model. It runs alone, so its imports are absolute."""

from pathlib import Path
from typing import Any

import mlflow.pyfunc
import pandas as pd

from phasorlens.pipeline.model_format import MANIFEST, read_estimator


class PhasorlensModel(mlflow.pyfunc.PythonModel):
    def load_context(self, context: Any) -> None:
        self.estimator = read_estimator(Path(context.artifacts[MANIFEST]).parent)

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        return self.estimator.estimate(model_input)


mlflow.models.set_model(PhasorlensModel())
