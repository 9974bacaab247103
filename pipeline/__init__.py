"""Named estimators, the stages that make and score them, and the command line.

The public names load on first use, which keeps `phasorlens --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .. import models  # noqa: F401  It holds the layers to one release.

if TYPE_CHECKING:
    from .machine.estimator import Estimator
    from .serving.model_folder import load_model

__all__ = ["Estimator", "load_model"]

_HOMES = {"Estimator": "machine.estimator", "load_model": "serving.model_folder"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
