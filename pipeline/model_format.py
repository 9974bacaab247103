"""Stored models import these names from this path."""

from .serving.model_format import MANIFEST, read_estimator

__all__ = ["MANIFEST", "read_estimator"]
