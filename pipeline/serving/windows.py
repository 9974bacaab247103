"""Estimating a recording that arrives in windows, with the same result as estimating it whole."""

import base64
import binascii
import hashlib
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.files import limits
from ...data.recordings.recording import Recording
from ...data.recordings.timebase import frame_numbers
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.tracking.state import State
from ..machine.estimator import Estimator, advance, at_rate, for_sites, on_its_sites

Columns = dict[str, Array]

# The parts of the state that a token lacks: this release's, and those of formats 3, 2 and 1
_SINCE_FORMAT_3 = ("reading", "correlation", "usual", "blocks", "unread", "intact")
_SINCE_FORMAT_2 = (*_SINCE_FORMAT_3, "blind", "on_trial", "first", "doubt", "trend", "saturation")
_LACKED = ((), _SINCE_FORMAT_3, _SINCE_FORMAT_2, (*_SINCE_FORMAT_2, "inflation"))


@dataclass(frozen=True)
class Position:
    """How far a recording has been estimated, and by which machines' estimator at what rate."""

    estimator: Estimator
    state: State | None = None
    time: float | None = None
    origin: int | None = None  # of the first window, if that had dates


def begin(estimator: Estimator, window: Recording, frame_rate: float) -> Position:
    """The position before a first window, which is checked as a whole recording would be."""
    estimator, _ = for_sites(estimator, window)
    return Position(at_rate(estimator, frame_rate, window.source), origin=window.origin)


def go_on(position: Position, window: Recording, noise: Noise) -> tuple[pd.DataFrame, Position]:
    """A row for each frame from the one after `position` to the window's last."""
    columns, position = columns_after(position, window, noise)
    return pd.DataFrame(columns), position


def columns_after(position: Position, window: Recording, noise: Noise) -> tuple[Columns, Position]:
    """The same as arrays. For a single frame, a table would cost more than the filter does."""
    estimator, frames = position.estimator, on_its_sites(position.estimator, window).frames
    earlier = [] if position.time is None else [position.time]
    if (window.origin is None) != (position.origin is None):
        raise InputError(
            f"{window.source} tells the time in another way than the first window did; send"
            " stamps in all, or seconds in all"
        )
    shift = ((window.origin or 0) - (position.origin or 0)) / 1e9
    time = np.r_[earlier, frames["time"].to_numpy() + shift]
    if len(earlier) and time[1] <= time[0]:
        raise InputError(
            f"{window.source} begins at {time[1]:.12g} s, and the state is of {time[0]:.12g} s;"
            " send each frame once, in order, or start afresh with no state"
        )
    span = (time[-1] - time[0]) * estimator.frame_rate + 0.5 - len(earlier)
    limits.REQUEST_FRAMES.check(span, window.source)
    numbers = frame_numbers(time, estimator.frame_rate, window.source)
    wanted = np.arange(len(earlier), numbers[-1] + 1)
    values = np.full((frames.shape[1], len(wanted)), np.nan)
    values[:, numbers[len(earlier) :] - len(earlier)] = frames.to_numpy(float).T
    channels = dict(zip(frames.columns, values, strict=True))
    columns, state = advance(estimator, channels, position.state, noise, window.source)
    columns = {"time": np.interp(wanted, numbers, time), **columns}
    return columns, Position(estimator, state, float(time[-1]), position.origin)


def to_text(position: Position, model_id: str) -> str:
    """The position as a token for a client to keep. It is signed for one model, not secret."""
    state, estimator = position.state, position.estimator
    assert state is not None
    sites = [site.name for site in estimator.sites]
    finding_noise = state.noise is not None
    head = json.dumps([position.time, estimator.frame_rate, sites, finding_noise, position.origin])
    body = head.encode() + b"\n" + b"".join(a.astype("<f8").tobytes() for a in state.arrays())
    return base64.urlsafe_b64encode(_checksum(body, model_id) + body).decode()


def from_text(token: str, model: Estimator, model_id: str) -> Position:
    try:
        raw = base64.urlsafe_b64decode(token)
        checksum, body = raw[:16], raw[16:]
        if checksum != _checksum(body, model_id):
            raise ValueError("checksum")
        head, _, numbers = body.partition(b"\n")
        time, rate, sites, *later = json.loads(head)
        finding_noise, origin = [*later, None, None][:2]
        estimator = at_rate(model.only(tuple(sites)), float(rate), "the state")
        initial, values = estimator.initial(bool(finding_noise)), np.frombuffer(numbers, "<f8")
        sizes = {sum(a.size for a in initial.arrays(lacked)): lacked for lacked in _LACKED}
        if len(values) not in sizes:
            raise InputError("the state is from an earlier release; start afresh, with none")
        return Position(estimator, initial.filled(values, sizes[len(values)]), float(time), origin)
    except InputError:
        raise
    except (ValueError, TypeError, binascii.Error):
        raise InputError(
            "the state is damaged or another model's; send the last reply's unchanged, or none"
        ) from None


def _checksum(body: bytes, model_id: str) -> bytes:
    return hashlib.sha256(model_id.encode() + body).digest()[:16]
