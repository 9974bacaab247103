"""Each unit's calibrated records, and the tables and the model that come of them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...models.calibration.decisions.record import Estimate
from ...models.calibration.evidence.unknowns import MACHINE, label
from ...models.errors import InputError
from ...models.gp.predict import GaussianProcesses
from ...models.machine.tracking.systematic import PARAMETERS
from ...models.machine.tracking.tracker import MachineTracker
from ...models.parallel import parallel_map
from ...models.plant.controls.parameters import Parameter
from ...models.plant.described import DESCRIBED
from ...models.plant.sheet import FOLLOWS
from ..config import Config, default_config
from ..estimators import DEFAULT
from ..machine.estimator import Estimator, Fitted
from ..machine.sheet_fitting import fit_to_sheets, with_saturation
from .evidence import Evidence
from .outcome import Outcome, PlantOutcome, outcome_of
from .validation import playback_errors

log = logging.getLogger(__name__)

_COLUMNS = ["site", "parameter", "sheet", "estimate", "std", "determined", "changed", "unit"]
_COLUMNS += ["description", "usual_low", "usual_high"]


@dataclass(frozen=True)
class Calibration:
    """What recordings have shown of a DYR file's machines."""

    _evidence: Evidence
    _outcomes: list[Outcome]
    _plants: Sequence[PlantOutcome] = ()

    @property
    def parameters(self) -> pd.DataFrame:
        """The table of `parameters.csv`."""
        listed = {each.machine.site: _parameters(each) for each in self._outcomes}
        listed |= {each.metered.site: each.parameters() for each in self._plants}
        rows = []
        for site, parameters in listed.items():
            for name, old, new, (deviation, known), about in parameters:
                values = (old, new, abs(new) * deviation, known, new != old)
                rows.append(
                    (site, name, *values, about.unit, about.description, about.low, about.high)
                )
        return pd.DataFrame(rows, columns=_COLUMNS)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each site: what became of its records, and the playback's errors in pu."""
        rows = []
        for each in self._outcomes:
            outcomes, played = dict(each.record.outcomes), each.checked.playbacks
            before, after = playback_errors(played), playback_errors(each.after or played)
            row = {
                "site": each.machine.site,
                "outcome": outcomes.pop(MACHINE),
                "events": len(played),
            }
            for name in before:
                row[f"{name[0]}_rmse_before"] = before[name]
                row[f"{name[0]}_rmse_after"] = after[name]
            row |= outcomes
            for name, learned in zip(("gp_d", "gp_q"), each.band.saturation, strict=True):
                row[name] = learned.fate
                row[f"{name}_error_without"] = learned.error_without
                row[f"{name}_error_with"] = learned.error_with
            rows.append(row)
        for plant in self._plants:
            played = plant.checked.playbacks
            row = {"site": plant.metered.site, "events": len(played)} | dict(plant.outcomes)
            for when, own in (("before", played), ("after", plant.after or played)):
                row |= {f"{n[0]}_rmse_{when}": error for n, error in playback_errors(own).items()}
            rows.append(row)
        return pd.DataFrame(rows)

    @property
    def dyr(self) -> bytes:
        """The DYR or dyd file with the calibrated parameters, and every other byte as it was."""
        records = {each.machine.site: each.record for each in self._outcomes}
        sheets = {site: record.sheet for site, record in records.items()}
        controls = {
            site: [control for part in record.parts.values() for control in part]
            for site, record in records.items()
        }
        plants = {each.metered.site: each.written for each in self._plants if each.written}
        return self._evidence.file.edited(sheets, controls, plants)

    def train(self) -> Estimator:
        """`gp_ukf` of the calibrated machines, trained with the default options."""
        if not self._outcomes:
            raise InputError("no machine was calibrated, and an inverter has no rotor to estimate")
        error = self._evidence.machines[0].unit.instrument_error
        config = default_config().model_copy(update={"instrument_error": error})
        return trained(self, DEFAULT, config).estimator


def _parameters(outcome: Outcome) -> Iterator[tuple[str, float, float, Estimate, Parameter]]:
    """Each one's name, its value as given and as written, what is known of it, and what it is."""
    unit, record = outcome.machine.unit, outcome.record
    for name, value in unit.sheet.values.items():
        if (leader := FOLLOWS.get(name, name)) in PARAMETERS:
            found = record.estimates.get(name) or record.estimates.get(leader)
            found = found or Estimate(unit.sheet_error, False)
            yield name, value, record.sheet.values[name], found, DESCRIBED[name]
    for part, controls in unit.parts.items():
        for old, new in zip(controls, record.parts[part], strict=True):
            for name, value in old.values.items():
                if found := record.estimates.get(label(old, name)):
                    yield (
                        label(old, name),
                        value,
                        new.values[name],
                        found,
                        old.diagram.described[name],
                    )


def outcomes_table(calibration: Calibration) -> pd.DataFrame:
    """What became of each part's record, beside the verdict on it as it was given."""
    rows = [
        (each.machine.site, part, each.checked.verdicts[part].kind, outcome)
        for each in calibration._outcomes
        for part, outcome in each.record.outcomes.items()
    ]
    rows += [
        (each.metered.site, part, each.checked.by_part[part].kind, outcome)
        for each in calibration._plants
        for part, outcome in each.outcomes.items()
    ]
    return pd.DataFrame(rows, columns=["site", "part", "verdict", "outcome"])


def require_calibratable(evidence: Evidence) -> None:
    if evidence.machines and not evidence.machines[0].unit.sheet_error:
        raise InputError("sheet_error=0 says that the sheet is exact; give how far off it may be")
    if not any(machine.all_events for machine in evidence.sites):
        others = " or any other machine" if len(evidence.sites) > 1 else ""
        raise InputError(
            f"no recording holds an event at {evidence.sites[0].site}{others}; give recordings"
            " of disturbances, such as a fault, a trip or a voltage step, or with rotor_angle or"
            " ifd"
        )


def calibration_of(evidence: Evidence, advises: bool = False) -> Calibration:
    require_calibratable(evidence)
    jobs = [partial(outcome_of, machine, advises) for machine in evidence.machines]
    plants = parallel_map([partial(PlantOutcome.of, each) for each in evidence.plants], "plants")
    calibration = Calibration(evidence, parallel_map(jobs, "calibrating"), plants)
    for warning in warnings_of(calibration):
        log.warning("%s", warning)
    return calibration


def warnings_of(calibration: Calibration) -> list[str]:
    return [f"{o.machine.site}: {text}" for o in calibration._outcomes for text in o.warnings]


def trained(calibration: Calibration, name: str, config: Config) -> Fitted:
    """The named estimator of the posterior's machines, whose bands hold what is still uncertain.

    Only a learned estimator takes the GPs' means, and only on top of the equations.
    """
    bands = {each.machine.site: each.band for each in calibration._outcomes}
    sheets, frequency = (
        {site: b.sheet for site, b in bands.items()},
        calibration._evidence.file.frequency,
    )
    fitted = fit_to_sheets(name, sheets, frequency, config.frame_rate, config)
    estimator, curves, axes = fitted.estimator, dict(fitted.curves), []
    if not (estimator.errors and isinstance(tracker := estimator.tracker, MachineTracker)):
        return fitted  # It has no model whose errors could be carried.
    learns = estimator.learned and tracker.model.dynamics.on_equations
    for k, axis in enumerate("dq"):
        gps = {site: band.saturation[k].gp(learns) for site, band in bands.items()}
        curves |= {f"{site}/saturation_{axis}": curve for site, (_, curve) in gps.items() if curve}
        axes.append(GaussianProcesses.joined([gp for gp, _ in gps.values()]))
    errors = replace(estimator.errors, parameter_cov=np.array([b.cov for b in bands.values()]))
    estimator = replace(estimator, tracker=with_saturation(tracker, *axes), errors=errors)
    return replace(fitted, estimator=estimator, curves=curves)
