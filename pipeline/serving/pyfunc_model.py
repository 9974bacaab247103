"""The script that MLflow runs to load a model. It runs alone, so its imports are absolute.

A stored copy may meet a later phasorlens, so the names that it imports must stay.
"""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

from phasorlens.models import InputError
from phasorlens.pipeline.model_format import MANIFEST, read_estimator
from phasorlens.pipeline.scoring_service import ScoringService


class PhasorlensModel(PythonModel):
    def load_context(self, context: Any) -> None:
        self.service = ScoringService(read_estimator(Path(context.artifacts[MANIFEST]).parent))
        self.service.reply(self.service.example(), None)  # Compile now, not in a first request.

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        try:
            return self.service.reply(model_input, params)
        except InputError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None


set_model(PhasorlensModel())
