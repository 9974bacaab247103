"""What every network estimator makes of a frame."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ...filters.bad_data import Residuals
from ...filters.gaussian import Array

Status = Literal["ok", "partial", "inconsistent", "no_readings", "not_converged"]
SMOOTHING_LAG = 25  # frames


@dataclass(frozen=True)
class NetworkEstimate:
    """One frame's (θ, V) for each bus in turn, with NaN for what is not known."""

    state: Array
    std: Array
    status: Status
    bad: list[int] = field(default_factory=list)  # the meters that were rejected
    critical: list[int] = field(default_factory=list)
    residuals: Residuals | None = None  # before any measurement was rejected
    chi2: float = np.inf  # after
    suspects: list[int] = field(default_factory=list)  # the branches whose status is wrong
    dead: list[int] = field(default_factory=list)  # buses
    reversed: list[int] = field(default_factory=list)  # the meters whose sign is wrong


def status_of(measurements: Array, state: Array, failing: bool) -> Status:
    if np.isnan(measurements).all():
        return "no_readings"
    return "inconsistent" if failing else "partial" if np.isnan(state).any() else "ok"
