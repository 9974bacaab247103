"""The stored form of a learned estimator: a JSON manifest and plain arrays. No pickle."""

import hashlib
import io
import zipfile
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat
from pydantic_core import from_json

from ...data.files import limits
from ...data.files.schema import Schema, validate
from ...data.files.text import read_text
from ...data.simulation.sensors import Noise
from ...filters.gaussian import Array
from ...filters.kalman import ukf
from ...models.errors import InputError
from ...models.gp.predict import GaussianProcesses
from ...models.machine.dynamics.constants import TerminalModel
from ...models.machine.dynamics.model import Dynamics
from ...models.machine.settings import FilterSettings
from ...models.machine.tracking.systematic import SystematicErrors
from ...models.machine.tracking.tracker import MachineTracker
from ...models.machine.tracking.whole_grid import WholeGridModel, WholeGridTracker
from ...models.plant.machines import Machines
from ...models.plant.sheet import Sheet
from ..machine.estimator import Estimator, Fitted, Site

FORMAT_VERSION = 4
MANIFEST, ARRAYS = "manifest.json", "arrays.npz"


class StoredSheet(Schema):
    model: str
    values: dict[str, float]
    assumed: tuple[str, ...]


class Manifest(Schema):
    """What an earlier format lacks has the default that its release used."""

    format_version: int
    estimator: str
    sites: tuple[Site, ...]
    channels: list[str]
    frame_rate: PositiveFloat
    nominal_frequency: PositiveFloat
    sigma_point_spread: float = Field(gt=0, le=1)
    training_range: dict[str, list[float]]
    arrays_sha256: str
    settings: FilterSettings = FilterSettings()
    noise: Noise = Noise()
    sheets: tuple[StoredSheet, ...] = ()  # one a site, or none
    instrument_error: NonNegativeFloat = 0.0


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
        settings=estimator.settings,
        noise=estimator.noise,
    )
    if errors := estimator.errors:
        sheets = [asdict(sheet) for sheet in errors.sheets]
        manifest |= dict(sheets=sheets, instrument_error=errors.instrument_error)
    text = Manifest.model_validate(manifest).model_dump_json(indent=1)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def read_estimator(folder: Path) -> Estimator:
    """The estimator whose manifest and arrays are in `folder`."""
    manifest = _read_manifest(folder / MANIFEST)
    arrays = _read_arrays(folder / ARRAYS, manifest.arrays_sha256)
    known = dict(frequency=manifest.nominal_frequency, frame_rate=manifest.frame_rate)
    kalman = ukf(manifest.sigma_point_spread)
    tracker: MachineTracker | WholeGridTracker
    sheets, errors = tuple(Sheet(**dict(sheet)) for sheet in manifest.sheets), None
    arrays |= dict.fromkeys(("machines", "saturation_d", "saturation_q"))
    arrays |= dict(on_equations=manifest.settings.mean == "equations")
    try:
        if sheets:
            errors = SystematicErrors(
                sheets, arrays["parameter_cov"], manifest.instrument_error, **known
            )
            arrays |= dict(start_gp=None, machines=Machines.of([s.parameters() for s in sheets]))
        if "start_cov" in arrays:
            dynamics = _unflatten(Dynamics, arrays | known)
            terminal = TerminalModel(dynamics, arrays["scales"], manifest.settings)
            tracker = MachineTracker(terminal, kalman)
        else:
            model = _unflatten(WholeGridModel, arrays | known)
            tracker = WholeGridTracker(model, arrays["scales"], kalman)
        fits = len(tracker.initial(()).memory) == len(manifest.sites)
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
        noise=manifest.noise,
        errors=errors,
    )


def identity(estimator: Estimator) -> str:
    """A digest that differs between any two trained models."""
    return hashlib.sha256(b"".join(a.tobytes() for a in _arrays(estimator).values())).hexdigest()


def _arrays(estimator: Estimator) -> dict[str, Array]:
    tracker: Any = estimator.tracker
    if isinstance(tracker, WholeGridTracker):
        return {"scales": tracker.scales, **_flatten(tracker.model)}
    errors = {"parameter_cov": estimator.errors.parameter_cov} if estimator.errors else {}
    return {"scales": tracker.model.scales, **_flatten(tracker.model.dynamics), **errors}


def _read_arrays(path: Path, sha256: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        limits.MODEL_BYTES.check(max(unpacked, path.stat().st_size), path)
        if hashlib.sha256(stored := path.read_bytes()).hexdigest() == sha256:
            return dict(np.load(io.BytesIO(stored), allow_pickle=False))
    except InputError:
        raise
    except (OSError, ValueError, MemoryError, zipfile.BadZipFile):
        pass
    raise InputError(f"{path} is missing or damaged; copy the model again")


def _read_manifest(path: Path) -> Manifest:
    try:
        content = from_json(read_text(path))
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
            _unflatten(GaussianProcesses, values, f"{field.name}.")
            if not prefix and f"{field.name}.centre" in values
            else values[prefix + field.name]
            for field in fields(kind)
        )
    )
