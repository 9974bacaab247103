"""Estimation mathematics on arrays. Nothing here knows of grids, files or torch."""

from .gaussian import Gaussian, Map, linear_map
from .kalman import Filter, ekf, iekf, information_filter, ukf

__all__ = ["Filter", "Gaussian", "Map", "ekf", "iekf", "information_filter", "linear_map", "ukf"]
