"""What a study or a family hands to a command: work whose inputs have been checked."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from .reporting.mlflow_run import Run

if TYPE_CHECKING:
    from .reporting.report import Results


@dataclass(frozen=True)
class Plan:
    """A comparison of estimators.

    Attributes:
        summary: what is compared, for the head of the report.
        work: makes the metrics and the plots, given the output folder and the MLflow run.
        files: what it writes in that folder, beside the metrics and the report.
        models: the model folders that it writes there.
    """

    summary: str
    work: Callable[[Path, Run], "Results"]
    files: tuple[str, ...] = ()
    models: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimates:
    """The table of one recording's estimates, and what writes a page of it, if anything does."""

    table: pd.DataFrame
    write_page: Callable[[Path], None] | None = None
