"""The tests that are staged on a unit, for the bench. The least disturbing come first."""

from typing import NamedTuple

from .bench import Trial
from .events import Rejection, SetPointChange

SECONDS = 12.0
_MOMENT = 1.51  # s


class StagedTest(NamedTuple):
    description: str
    trial: Trial


STAGED_TESTS = {
    "voltage_step": StagedTest(
        "a step of 2 % in the voltage's set-point, on line",
        Trial([SetPointChange(time=_MOMENT, voltage=0.02)]),
    ),
    "governor_step": StagedTest(
        "a step of 0.05 pu in the governor's set-point",
        Trial([SetPointChange(time=_MOMENT, power=0.05)]),
    ),
    "open_circuit_step": StagedTest(
        "a step of 2 % in the voltage's set-point, on open circuit",
        Trial([Rejection(time=0), SetPointChange(time=_MOMENT, voltage=0.02)], v=1.0),
    ),
    "reactive_rejection": StagedTest(
        "a rejection of 0.15 pu of absorbed reactive load at no power, under manual control",
        Trial([Rejection(time=_MOMENT, q=-0.15, manual=True)]),
    ),
    "load_rejection": StagedTest(
        "a rejection of 0.15 pu of active load", Trial([Rejection(time=_MOMENT, p=0.15)])
    ),
}
