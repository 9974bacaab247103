"""The stored form of a learned estimator: a JSON manifest and plain arrays. No pickle."""

import hashlib
import io
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat
from pydantic_core import from_json

from ...data.files.schema import Schema, validate
from ...filters.gaussian import Array
from ...filters.kalman import ukf
from ...models.errors import InputError
from ...models.gp.predict import GaussianProcesses
from ...models.machine.compiled_tracker import CompiledTracker
from ...models.machine.learned import LearnedDynamics
from ...models.machine.settings import FilterSettings
from ...models.machine.terminal import TerminalModel
from ...models.machine.tracker import MachineTracker
from ...models.machine.whole_grid import WholeGridModel, WholeGridTracker
from ..machine.estimator import Estimator, Fitted, Site

FORMAT_VERSION = 1
MANIFEST, ARRAYS = "manifest.json", "arrays.npz"


class Manifest(Schema):
    format_version: int
    estimator: str
    sites: tuple[Site, ...]
    channels: list[str]
    frame_rate: PositiveFloat
    nominal_frequency: PositiveFloat
    sigma_point_spread: float = Field(gt=0, le=1)
    training_range: dict[str, list[float]]
    arrays_sha256: str


def write_estimator(fitted: Fitted, folder: Path) -> None:
    """Write the manifest and the arrays into `folder`."""
    estimator = fitted.estimator
    np.savez_compressed(folder / ARRAYS, allow_pickle=False, **_arrays(estimator))
    manifest = dict(
        format_version=FORMAT_VERSION,
        estimator=estimator.name,
        sites=estimator.sites,
        channels=estimator.channels,
        frame_rate=estimator.frame_rate,
        nominal_frequency=estimator.frequency,
        sigma_point_spread=fitted.spread,
        training_range=estimator.ranges,
        arrays_sha256=hashlib.sha256((folder / ARRAYS).read_bytes()).hexdigest(),
    )
    text = Manifest.model_validate(manifest).model_dump_json(indent=1)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def read_estimator(folder: Path) -> Estimator:
    """The estimator whose manifest and arrays are in `folder`."""
    manifest = _read_manifest(folder / MANIFEST)
    stored = (folder / ARRAYS).read_bytes() if (folder / ARRAYS).is_file() else b""
    if hashlib.sha256(stored).hexdigest() != manifest.arrays_sha256:
        raise InputError(f"{folder / ARRAYS} is missing or damaged; copy the model again")
    arrays = dict(np.load(io.BytesIO(stored), allow_pickle=False))
    known = dict(frequency=manifest.nominal_frequency, frame_rate=manifest.frame_rate)
    kalman = ukf(manifest.sigma_point_spread)
    tracker: MachineTracker | WholeGridTracker
    try:
        if "start_cov" in arrays:
            dynamics = _unflatten(LearnedDynamics, arrays | known)
            terminal = TerminalModel(dynamics, arrays["scales"], FilterSettings())
            tracker = CompiledTracker(terminal, kalman, spread=manifest.sigma_point_spread)
        else:
            model = _unflatten(WholeGridModel, arrays | known)
            tracker = WholeGridTracker(model, arrays["scales"], kalman)
        fits = len(tracker.states(tracker.initial(()).belief)[0]) == len(manifest.sites)
    except KeyError:
        fits = False
    if not fits:
        raise InputError(f"{folder / MANIFEST} does not fit its arrays; copy the model again")
    return Estimator(
        manifest.estimator,
        manifest.sites,
        manifest.frame_rate,
        manifest.nominal_frequency,
        tracker,
        manifest.training_range,
        learned=True,
    )


def identity(estimator: Estimator) -> str:
    """A digest that differs between any two trained models."""
    return hashlib.sha256(b"".join(a.tobytes() for a in _arrays(estimator).values())).hexdigest()


def _arrays(estimator: Estimator) -> dict[str, Array]:
    tracker: Any = estimator.tracker
    if isinstance(tracker, WholeGridTracker):
        return {"scales": tracker.scales, **_flatten(tracker.model)}
    return {"scales": tracker.model.scales, **_flatten(tracker.model.dynamics)}


def _read_manifest(path: Path) -> Manifest:
    try:
        content = from_json(path.read_text(encoding="utf-8-sig"))
        newer = content["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is missing or damaged; copy the model again") from None
    if newer:
        raise InputError(
            f"{path} has format {content['format_version']}, and this phasorlens reads up to"
            f" {FORMAT_VERSION}; upgrade phasorlens"
        )
    return validate(Manifest, content, str(path))


def _flatten(model: Any, prefix: str = "") -> dict[str, Array]:
    """A dataclass's arrays by their dotted field names, which are thus part of the format."""
    arrays: dict[str, Array] = {}
    for field in fields(model):
        value = getattr(model, field.name)
        if isinstance(value, GaussianProcesses):
            arrays |= _flatten(value, f"{field.name}.")
        elif isinstance(value, np.ndarray):
            arrays[prefix + field.name] = value
    return arrays


def _unflatten(kind: Any, values: dict[str, Any], prefix: str = "") -> Any:
    return kind(
        *(
            _unflatten(field.type, values, f"{field.name}.")
            if field.type is GaussianProcesses
            else values[prefix + field.name]
            for field in fields(kind)
        )
    )
