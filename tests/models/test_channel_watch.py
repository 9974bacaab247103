"""Finding a channel's noise, and finding that it is frozen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from phasorlens.filters.gaussian import wrap
from phasorlens.models.machine.sensors.channel_noise import Finding, NoiseMemory, found_noise
from phasorlens.models.machine.sensors.frozen import frozen, no_repeats

TIME = np.arange(900)[:, None] / 60
SWING = (TIME > 2) * 0.2 * np.exp(-0.4 * (TIME - 2)) * np.cos(8 * TIME)


def white(sigma, channels=40):
    return sigma * np.random.default_rng(0).standard_normal((len(TIME), channels))


def found(values):
    return found_noise(values, NoiseMemory.empty(values.shape[1]))[0]


@pytest.mark.parametrize("sigma", [1e-4, 5e-3])
def test_white_noise_is_found_under_a_swing_spikes_gaps_and_wrapping(sigma):
    rng = np.random.default_rng(1)
    values = SWING + 3 * TIME + white(sigma) + (rng.random((900, 40)) < 0.004)
    values[rng.random(values.shape) < 0.03] = np.nan
    assert_allclose(np.median(found(wrap(values))[[100, 300, -1]], axis=1), sigma, rtol=0.15)


@pytest.mark.parametrize("correlation", [0.5, 0.8])
def test_coloured_noise_counts_as_its_strength_at_low_frequencies(correlation):
    values = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white(1e-3), axis=0)
    at_rest = 1e-3 * np.sqrt((1 + correlation) / (1 - correlation))
    assert 0.6 * at_rest < np.median(found(values)[-1]) < 1.2 * at_rest


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_a_pmus_colour_is_found_through_spikes_and_dropped_frames(correlation):
    rng = np.random.default_rng(2)
    values = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white(1e-3, 60), axis=0)
    values += 0.05 * (rng.random(values.shape) < 0.01)
    values[rng.random(len(values)) < 0.05] = np.nan
    found = found_noise(values, NoiseMemory.empty(60), Finding(0.9))[1][-1]
    assert correlation - 0.05 <= np.median(found.reshape(10, 6)[:, 2]) <= correlation + 0.2


def test_a_channel_that_moves_in_steps_has_their_noise():
    values = 0.0019 * np.rint((0.846 + 3e-4 * TIME + white(1e-4)) / 0.0019)
    assert_allclose(found(values)[-1], 0.0019 / np.sqrt(12), rtol=0.3)


def test_noise_found_in_pieces_is_that_of_the_whole():
    values, memory, pieces = SWING + white(3e-4, 2), NoiseMemory.empty(2), []
    for piece in np.split(values, [1, 7, 130, 131]):
        sigma, _, memory = found_noise(piece, memory)
        pieces.append(sigma)
    assert_array_equal(np.concatenate(pieces), found(values))


def test_a_frozen_channel_is_found_within_five_frames_and_released_at_once():
    values = SWING + white(3e-4, 2)
    values[300:600, 0] = values[300, 0]
    flags, _ = frozen(values, no_repeats(2), 1e-7)
    assert_array_equal(np.flatnonzero(flags[:, 0]), np.arange(304, 600))
    assert not flags[:, 1].any()


@pytest.mark.parametrize(
    "values",
    [
        np.round(SWING + white(3e-4), 3),
        np.repeat((SWING + white(3e-4))[::4], 4, axis=0),
        np.round(SWING * np.exp(-TIME), 6),
        1 + 1e-7 * np.round(white(3) * (TIME < 1)),
    ],
    ids=["quantised", "held by a historian", "exact and rounded", "a solver's jitter"],
)
def test_channels_that_repeat_by_nature_are_not_frozen(values):
    assert not frozen(values, no_repeats(values.shape[1]), 1e-7)[0].any()
