"""The sources of error in a residual that is a playback's p or q, at their typical sizes."""

import numpy as np

from ....filters.gaussian import Array
from ..inference.error_model import FAST, LEVEL, SLOW, WHITE, ErrorModel
from .events import Stretch, lagged

ROW = 0.05  # s; a dip has only a few

_WANDERS = {"p": 2e-3, "q": 3e-4}  # pu/√s: the sun or the turbines, and the voltage's set-point
_UNREGULATED = 30.0  # times that in q, where what moves it has no record
_ACTING = 0.01  # of what the device does
_JOLTS = {WHITE: 0.2, FAST: 0.05, SLOW: 0.01, LEVEL: 0.02}  # of a jump of the voltage
_SLOWLY = 1.0  # s: a device acts on what differs from such a mean
_FORGETTING = {SLOW: 0.5, FAST: 0.04}  # s


def playback_errors(event: Stretch, test: str, noise: Array, is_regulated: bool) -> ErrorModel:
    """Of the sensors' `noise`, a wander, the model's error as it acts, and that at a switch."""
    recorded, step = event.values[:, 2 if test == "p" else 3], event.frames(ROW) * event.period
    transition, variances = np.zeros((WHITE, WHITE)), np.zeros((5, len(noise), WHITE + 1))
    fixed, sensors, wander, acting, rough = variances
    transition[LEVEL, LEVEL] = 1
    for state, lag in _FORGETTING.items():
        transition[state, state] = np.exp(-step / lag)
    sensors[:, WHITE] = np.median(np.diff(noise) ** 2) + 1e-10
    sensors[:, SLOW] = sensors[:, WHITE] * step / _FORGETTING[SLOW]
    factor = 1.0 if is_regulated or test == "p" else _UNREGULATED
    wander[:, LEVEL] = (factor * _WANDERS[test]) ** 2 * step
    change = recorded - recorded[0]
    activity = event.in_rows((change - lagged(change, _SLOWLY, event.period)) ** 2, ROW)
    acting[:, WHITE], acting[:, SLOW] = _ACTING**2 * activity, _ACTING**2 * activity * step
    jumps = np.sum(np.gradient(event.values[:, :2], axis=0) ** 2, axis=1) * event.switching
    for state, share in _JOLTS.items():
        rough[:, state] = share**2 * event.in_rows(jumps + event.bridged * np.var(recorded), ROW)
    fixed[0, LEVEL] = sensors[0, WHITE]
    fixed[0, SLOW] = 0.0 if event.starts_at_rest else np.var(recorded)
    return ErrorModel(transition, fixed, variances[1:])
