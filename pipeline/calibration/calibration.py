"""Each machine's calibrated sheet, and the table and the model that come of them."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...models.calibration.saturation import LearnedSaturation, given_the_angle
from ...models.errors import InputError
from ...models.gp.predict import GaussianProcesses
from ...models.machine.tracking.systematic import PARAMETERS
from ...models.machine.tracking.tracker import MachineTracker
from ...models.parallel import parallel_map
from ...models.plant.sheet import FOLLOWS
from ..config import Config, default_config
from ..estimators import DEFAULT
from ..machine.estimator import Estimator, Fitted
from ..machine.sheet_fitting import fit_to_sheets
from .evidence import Evidence
from .outcome import Outcome, add_controls, add_readings, of_events
from .validation import playback_errors

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Calibration:
    """What recordings have shown of a DYR file's machines."""

    _evidence: Evidence
    _outcomes: list[Outcome]
    _instrument_error: float

    @property
    def parameters(self) -> pd.DataFrame:
        """A row for each site and parameter: `sheet`, `estimate`, `std` and `determined`."""
        rows = []
        for each in self._outcomes:
            for name, value in each.machine.sheet.values.items():
                estimate, like = each.fit.sheet.values[name], FOLLOWS.get(name, name)
                if like in PARAMETERS:
                    std, determined = (
                        estimate * each.fit.deviation(like),
                        like in each.fit.determined,
                    )
                    rows.append((each.machine.site, name, value, estimate, std, determined))
            rows += [
                (
                    each.machine.site,
                    name,
                    e.recorded,
                    e.value,
                    abs(e.value) * e.deviation,
                    e.determined,
                )
                for part in each.parts.values()
                for name, e in part.estimates.items()
            ]
        return pd.DataFrame(
            rows, columns=["site", "parameter", "sheet", "estimate", "std", "determined"]
        )

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each site: what became of its sheet, and the playback's errors in pu."""
        rows = []
        for each in self._outcomes:
            before, after = map(playback_errors, each.playbacks)
            row = {
                "site": each.machine.site,
                "outcome": each.fit.outcome,
                "events": len(each.before),
            }
            for name in before:
                row |= {
                    f"{name[0]}_rmse_before": before[name],
                    f"{name[0]}_rmse_after": after[name],
                }
            row |= {part: own.outcome for part, own in each.parts.items()}
            for name, learned in zip(("gp_d", "gp_q"), each.saturation, strict=False):
                row |= {
                    name: learned.fate,
                    f"{name}_error_without": learned.error_without,
                    f"{name}_error_with": learned.error_with,
                }
            rows.append(row)
        return pd.DataFrame(rows)

    @property
    def dyr(self) -> bytes:
        """The DYR or dyd file with the calibrated parameters, and every other byte as it was."""
        sheets = {each.machine.site: each.fit.sheet for each in self._outcomes}
        controls = {
            each.machine.site: [control for part in each.controls.values() for control in part]
            for each in self._outcomes
        }
        return self._evidence.file.edited(sheets, controls)

    def train(self) -> Estimator:
        """`gp_ukf` of the calibrated sheets, trained with the default options."""
        config = default_config().model_copy(update={"instrument_error": self._instrument_error})
        return trained(self, DEFAULT, config).estimator


def require_calibratable(evidence: Evidence, sheet_error: float) -> None:
    if not sheet_error:
        raise InputError("sheet_error=0 says that the sheet is exact; give how far off it may be")
    if not any(machine.all_events or machine.all_readings for machine in evidence.machines):
        raise InputError(
            f"no recording holds an event at {evidence.machines[0].site}"
            f"{' or any other machine' * (len(evidence.machines) > 1)}; give recordings of"
            " disturbances, such as a fault, a trip or a voltage step, or with rotor_angle or ifd"
        )


def calibration_of(
    evidence: Evidence, sheet_error: float, instrument_error: float, seed: int
) -> Calibration:
    calibration = from_events(evidence, sheet_error, instrument_error, seed)
    calibration = with_controls(with_readings(calibration))
    for warning in warnings_of(calibration._outcomes):
        log.warning("%s", warning)
    return calibration


def from_events(
    evidence: Evidence, sheet_error: float, instrument_error: float, seed: int
) -> Calibration:
    """From the PMUs' channels and vf alone."""
    require_calibratable(evidence, sheet_error)
    given = (evidence.options, sheet_error, instrument_error, seed)
    jobs = [partial(of_events, machine, *given) for machine in evidence.machines]
    return Calibration(evidence, parallel_map(jobs, "calibrating"), instrument_error)


def with_readings(calibration: Calibration) -> Calibration:
    """With what any shaft sensor and field current add."""
    jobs = [
        partial(add_readings, each, calibration._evidence.options) for each in calibration._outcomes
    ]
    if not any(each.machine.all_readings for each in calibration._outcomes):
        return calibration
    return replace(calibration, _outcomes=parallel_map(jobs, "learning the saturation"))


def with_controls(calibration: Calibration) -> Calibration:
    options = calibration._evidence.options
    jobs = [partial(add_controls, each, options) for each in calibration._outcomes]
    return replace(calibration, _outcomes=parallel_map(jobs, "calibrating the controls"))


def warnings_of(outcomes: list[Outcome]) -> list[str]:
    return [f"{o.machine.site}: {text}" for o in outcomes for text in (o.warning, *o.notes) if text]


def trained(calibration: Calibration, name: str, config: Config) -> Fitted:
    """The named estimator of the calibrated sheets, whose bands hold what is still uncertain.

    Only a learned estimator takes the GPs' means, and only on top of the equations.
    """
    outcomes, evidence = calibration._outcomes, calibration._evidence
    sheets = {each.machine.site: each.fit.sheet for each in outcomes}
    fitted = fit_to_sheets(name, sheets, evidence.file.frequency, config.frame_rate, config)
    estimator, unknown = fitted.estimator, [LearnedSaturation.unknown(evidence.options)] * 2
    if not (estimator.errors and isinstance(tracker := estimator.tracker, MachineTracker)):
        return fitted  # It has no model whose errors could be carried.
    learns = estimator.learned and tracker.model.dynamics.on_equations
    axes = list(zip(*(each.saturation or unknown for each in outcomes), strict=True))
    d_axis, q_axis = (
        GaussianProcesses.joined([each.gp if learns else each.without_mean for each in axis])
        for axis in axes
    )
    dynamics = replace(tracker.model.dynamics, saturation_d=d_axis, saturation_q=q_axis)
    tracker = replace(tracker, model=replace(tracker.model, dynamics=dynamics))
    cov = np.array(
        [
            given_the_angle(each.fit, each.machine.all_readings)
            if each.reads_angle
            else each.fit.cov
            for each in outcomes
        ]
    )
    estimator = replace(
        estimator, tracker=tracker, errors=replace(estimator.errors, parameter_cov=cov)
    )
    curves = {
        f"{each.machine.site}/saturation_{axis}": list(learned.curve)
        for each in outcomes
        for axis, learned in zip("dq", each.saturation, strict=False)
        if learned.curve
    }
    return replace(fitted, estimator=estimator, curves=fitted.curves | curves)
