"""A machine's verdict and its written record, from events that are given as arrays."""

from typing import NamedTuple

import numpy as np

from phasorlens.models.calibration.decisions.finding import Finding
from phasorlens.models.calibration.decisions.record import Record, record_of
from phasorlens.models.calibration.decisions.verdicts import Verdict, verdicts_of
from phasorlens.models.calibration.evidence.events import Stretch, find_events
from phasorlens.models.calibration.evidence.unit import Unit
from phasorlens.models.calibration.options import CalibrationOptions
from phasorlens.models.plant.unit import Controls

OPTIONS = CalibrationOptions()


class Examined(NamedTuple):
    verdict: Verdict
    record: Record
    finding: Finding

    @property
    def determined(self):
        return {name for name, each in self.record.estimates.items() if each.is_determined}

    def deviations_from(self, true):
        written = self.record.sheet.values
        return {
            name: abs(np.log(written[name] / true.values[name])) / each.deviation
            for name, each in self.record.estimates.items()
        }


def examined(sheet, events):
    finding = Finding(Unit(sheet, {}, OPTIONS, 0.1, 0.005).fit(events))
    verdicts = verdicts_of(finding, Controls({}, {}, ()))
    return Examined(verdicts["machine"], record_of(finding, verdicts), finding)


def stretch(values, sigma=3e-4, seed=0):
    """Of V, θ, p, q and perhaps vf, at 60 frames/s."""
    values = np.c_[values, np.full(len(values), np.nan)][:, :5]
    noise = np.r_[[sigma] * 4, 0] * np.random.default_rng(seed).standard_normal(values.shape)
    time, none = np.arange(len(values)) / 60, np.zeros(len(values), bool)
    return Stretch(str(seed), time, values + noise, np.full(4, max(sigma, 5e-5)), 60, none)


def events_in(trajectories, vf=np.nan):
    """Those of the test bench. `vf` is the scale at which that is recorded."""
    wholes = [stretch(np.c_[t[:, 8:], vf * t[:, 7]], seed=k) for k, t in enumerate(trajectories)]
    return [event for whole in wholes for event in find_events(whole, OPTIONS)]
