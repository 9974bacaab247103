"""A stored model, with whatever the command line says in the place of what it remembers."""

import logging
from dataclasses import replace

import numpy as np

from ...models.errors import InputError
from ...models.machine.tracking.systematic import SystematicErrors
from ...models.machine.tracking.tracker import MachineTracker
from ..config import Config
from ..machine.estimator import Estimator
from ..machine.sheet_fitting import with_exact_saturation
from .model_folder import load_model

log = logging.getLogger(__name__)


def configured_model(config: Config) -> Estimator:
    assert config.model_uri
    model = load_model(config.model_uri, config.tracking.uri)
    model, errors = replace(model, noise=config.noise.or_else(model.noise)), model.errors
    if config.frequency not in (None, model.frequency):
        raise InputError(
            f"{config.model_uri} is for {model.frequency:g} Hz; train it with"
            f" frequency={config.frequency:g}"
        )
    if errors is None and (config.sheet_error or config.instrument_error):
        raise InputError(
            f"{config.model_uri} was not made from a data sheet; drop sheet_error= and"
            " instrument_error=, or train with dynamics_file="
        )
    if errors and config.instrument_error is not None:
        errors = replace(errors, instrument_error=config.instrument_error)
    if errors and config.sheet_error is not None:
        if np.triu(errors.parameter_cov, 1).any():
            log.warning(
                "%s is calibrated, and sheet_error= replaces the deviations that were found;"
                " drop it to keep them",
                config.model_uri,
            )
        sizes = (config.sheet_error, errors.instrument_error, errors.frequency, errors.frame_rate)
        errors = SystematicErrors.of(errors.sheets, *sizes)
    if isinstance(tracker := model.tracker, MachineTracker):
        settings = config.filter_settings(model.settings)
        if settings.mean != model.settings.mean:
            raise InputError(
                f"{config.model_uri} has model.mean={model.settings.mean}; train another"
            )
        tracker = replace(tracker, model=replace(tracker.model, settings=settings))
        if config.sheet_error == 0:
            tracker = with_exact_saturation(tracker)
    model = replace(model, tracker=tracker, errors=errors)
    if not config.machines:
        return model
    known = {site.name.casefold(): site.name for site in model.sites}
    if absent := [name for name in config.machines if name.casefold() not in known]:
        raise InputError(f"{config.model_uri} has no {absent[0]}; use {', '.join(known.values())}")
    return model.only([known[name.casefold()] for name in config.machines])
