"""The network and wide-area estimators for Python programs."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..data.cases import load_case
from ..data.files.schema import validate
from ..data.recordings.recording import as_recording
from ..data.simulation.sensors import Noise
from ..models.errors import InputError
from .config import default_config
from .estimators import ESTIMATORS, Family, builder
from .network.job import NetworkJob
from .wide_area.estimators import WideAreaJob


def estimate_voltages(
    recording: pd.DataFrame,
    case: str | Path,
    estimator: str = "wls",
    *,
    noise: Noise | None = None,
    inputs: pd.DataFrame | None = None,
    smooth: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Bus voltages, as `phasorlens estimate` writes them.

    `case` is a built-in case's name or a file, `inputs` a schedule of injections, and `options`
    are the keys under `network` on the command line.
    """
    chosen = _options(estimator, "network", options)
    given, schedule = as_recording(recording), None
    if inputs is not None:
        schedule = as_recording(inputs, "the inputs")
    (noise := noise or Noise()).require_sites_in(given.frames.columns, given.source)
    job = NetworkJob(load_case(case).network, given, noise, chosen, schedule, smooth)
    return builder(estimator)(job)


def estimate_rotors(
    recording: pd.DataFrame,
    case: str | Path,
    estimator: str = "two_stage_innova",
    *,
    noise: Noise | None = None,
    smooth: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """All rotors of a case from PMUs at its buses. `options` are the keys under `wide_area`."""
    chosen, given = _options(estimator, "wide_area", options), as_recording(recording)
    (noise := noise or Noise()).require_sites_in(given.frames.columns, given.source)
    return WideAreaJob(load_case(case), given, noise, chosen, smooth).estimate(estimator)


def _options(estimator: str, family: Family, changes: dict[str, Any]) -> Any:
    names = [name for name, row in ESTIMATORS.items() if row.family == family]
    if estimator not in names:
        raise InputError(f"the estimator is {estimator!r}; use one of {', '.join(names)}")
    usual = default_config().options_of(estimator)
    return validate(type(usual), usual.model_dump() | changes, f"{estimator}'s options")
