"""Estimation mathematics on arrays. Nothing here knows of grids, files or torch."""

import sys

from .gaussian import Gaussian, Map, linear_map
from .kalman import Filter, ekf, iekf, information_filter, ukf

__all__ = ["Filter", "Gaussian", "Map", "ekf", "iekf", "information_filter", "linear_map", "ukf"]

# MLflow puts an older model's own copy of phasorlens first on the path. Fixing the namespace now
# keeps the layers that are imported later from coming out of another release than this one.
_namespace = sys.modules[__name__.partition(".")[0]]
_namespace.__path__ = list(_namespace.__path__)
