"""Telling a bad measurement at a machine's terminal from an event on the grid.

Both show as a jump. But a machine's flux cannot jump, so in an event its voltage and its power
move together, as the stator equations say; and the new values last.
"""

import numpy as np

from ...filters.gaussian import Array, Gaussian, wrap
from .settings import FilterSettings
from .terminal import (
    DELTA,
    INPUTS,
    LAYOUT,
    OMEGA,
    PM,
    V_MAG,
    P,
    TerminalModel,
    current_features,
    to_power,
)

_TERMINAL = slice(len(INPUTS), None)
_BELIEVED = np.r_[
    np.ones((1, 4)), 1 - np.eye(4)
]  # the terminal as read, then without each measurement
_NUDGE = 1e-4
_NUDGES = _NUDGE * np.r_[np.zeros((1, len(LAYOUT))), np.eye(2, len(LAYOUT), V_MAG)]  # none, V, θ


def screen(
    model: TerminalModel,
    last: Gaussian,
    rejected_jump: Array,
    activity: Array,
    measurements: Array,
    sigma: Array,
) -> tuple[Array, Array, Array]:
    """Which measurements (..., m, 6) to reject, and the next `rejected_jump` and `activity`.

    `rejected_jump` holds the jumps of the measurements rejected a frame ago, and else 0. `activity`
    is how much each channel has lately been moving beyond its noise.
    """
    settings, expected = model.settings, last.mean.copy()
    expected[..., V_MAG:] = model.expected_terminal(last.mean)
    expected[..., DELTA] += model.turn * (last.mean[..., OMEGA] - 1)
    jump = measurements - expected[..., PM:]
    jump[..., 3] = wrap(jump[..., 3])
    jump = np.nan_to_num(jump, posinf=1e9, neginf=-1e9)
    spread = np.sqrt(sigma**2 + last.std[..., PM:] ** 2 + settings.quiet_step**2)
    large = np.abs(jump) > settings.gate * spread + settings.activity_gate * activity

    ratio = jump / np.where(rejected_jump == 0, np.inf, rejected_jump)
    lasts = large & (ratio > settings.lasting_low) & (ratio < settings.lasting_high)
    rejected = large & ~lasts  # A lone jump is rejected once, and believed if it lasts.
    if large[..., _TERMINAL].any():
        terminal = large[..., _TERMINAL]
        mismatch = _mismatch(
            model,
            expected,
            jump[..., _TERMINAL],
            spread[..., _TERMINAL],
            np.isnan(measurements[..., _TERMINAL]),
        )
        count, lasting = terminal.sum(axis=-1), lasts[..., _TERMINAL].sum(axis=-1)
        event = (mismatch[..., 0] < settings.stator_chi2) & ((count > 1) | (lasting > 0)) | (
            lasting > 1
        )
        # An event and one bad measurement together need three jumps to be told from two bad
        # measurements.
        without = np.where(terminal, mismatch[..., 1:], np.inf)
        culprit = (without == without.min(axis=-1, keepdims=True)) & (
            without < settings.stator_chi2
        )
        explained = (count > 2) & culprit.any(axis=-1)
        rejected[..., _TERMINAL] = (
            np.where(explained[..., None], culprit, terminal) & ~event[..., None]
        )
        rejected[..., : len(INPUTS)] &= ~(event & (count > 0))[..., None]
    rejected |= dead_measurements(measurements, settings)
    moved = np.where(rejected, 0.0, np.abs(jump) - settings.noise_in_activity * spread)
    return rejected, jump * rejected, np.maximum(settings.activity_memory * activity, moved)


def dead_measurements(measurements: Array, settings: FilterSettings) -> Array:
    """The terminal measurements that come with no voltage at all."""
    dead = (measurements[..., len(INPUTS), None] < settings.dead_voltage) & ~np.isnan(measurements)
    dead[..., : len(INPUTS)] = False
    return dead


def _mismatch(
    model: TerminalModel, expected: Array, jump: Array, spread: Array, missing: Array
) -> Array:
    """χ² of the stator equations (..., m, 5): with all measurements, then without each in turn.

    A value that is missing or left out is free to take up what it can of the residual.
    """
    points = np.repeat(expected[..., None, :], 5, axis=-2)
    points[..., V_MAG:] += jump[..., None, :] * _BELIEVED
    probes = points[..., :, None, :] + _NUDGES
    features = current_features(probes.reshape(*points.shape[:-2], 15, -1))
    current, variance = model.dynamics.current(features)
    power = np.matvec(to_power(features[..., -2:]), current).reshape(*points.shape[:-1], 3, 2)
    residual = power[..., 0, :] - points[..., P:]
    by_voltage = (power[..., 1:, :] - power[..., :1, :]) / _NUDGE
    jacobian = np.concatenate([by_voltage, np.broadcast_to(np.eye(2), by_voltage.shape)], axis=-2)
    free = (_BELIEVED == 0) | missing[..., None, :]
    deviations = jacobian * np.where(free, 1.0, spread[..., None, :])[..., None]
    moved = np.linalg.norm(points[..., P:] - expected[..., None, P:], axis=-1)
    slack = (model.settings.flux_slack * moved) ** 2 + np.max(
        variance * model.scales[:, 2:3] ** 2, axis=-1
    )[..., None]
    cov = deviations.mT @ deviations + slack[..., None, None] * np.eye(2)
    return np.sum(residual * np.linalg.solve(cov, residual[..., None])[..., 0], axis=-1)
