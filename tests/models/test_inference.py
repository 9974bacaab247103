"""The statistics behind calibration, against dense algebra and against sampling."""

import numpy as np
import pytest
from examining import stretch
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from phasorlens.models.calibration.inference.error_model import (
    FAST,
    LEVEL,
    SLOW,
    WHITE,
    ErrorModel,
)
from phasorlens.models.calibration.inference.likelihood import Residual, likelihood_of, pooled
from phasorlens.models.calibration.inference.posterior import Hypothesis, Posterior, Prior


def errors_of(rows, *places):
    """Each source has a variance of 1 in its own place. The level is a random walk."""
    sources = np.zeros((len(places), rows, WHITE + 1))
    sources[range(len(places)), :, places] = 1.0
    return ErrorModel(np.diag([1.0, 0, 0, 0, 0]), np.zeros((rows, WHITE + 1)), sources)


@pytest.mark.parametrize("seed", range(3))
def test_whitening_is_by_the_cholesky_factor_of_the_whole_covariance(seed):
    rng, rows = np.random.default_rng(seed), 12
    transition, variances = np.triu(rng.uniform(0, 1, (5, 5))), rng.uniform(0.1, 1, (2, rows, 6))
    total, seen = variances[0] + 4 * variances[1], np.isin(range(5), (LEVEL, SLOW, FAST))
    cov = np.diag(total[:, WHITE])
    for start in range(rows):
        powers = [np.linalg.matrix_power(transition, k) for k in range(rows - start)]
        effect = np.r_[np.zeros((start, 5)), seen @ powers]
        cov += effect * total[start, :WHITE] @ effect.T
    columns, factor = rng.standard_normal((rows, 3)), np.linalg.cholesky(cov)
    model = ErrorModel(transition, variances[0], variances[1:])
    white, log_variance = model.whitened(columns, np.log([2.0]))
    assert_allclose(white, np.linalg.solve(factor, columns), atol=1e-9)
    assert_allclose(log_variance, 2 * np.log(factor.diagonal()), atol=1e-9)


def test_a_residual_gives_the_sizes_of_its_own_errors():
    white, steps = np.random.default_rng(0).standard_normal((2, 3000))
    residual = 1.3 * white + 0.2 * steps.cumsum()
    found = errors_of(3000, WHITE, LEVEL).most_probable(residual[:, None], np.zeros(2), 20)
    assert np.exp(found) == pytest.approx([1.3, 0.2], rel=0.1)


def test_noise_in_a_derivative_does_not_shrink_the_estimate():
    """y = 0.8·u, and u is read with as much noise as it has signal. Least squares gives 0.4."""
    u, in_u, in_y, probe = np.random.default_rng(0).standard_normal((4, 4000))
    table, noise = np.c_[0.8 * u + in_y, -u - in_u], np.c_[0 * u, probe]
    residual = Residual(table, noise, np.array([0.8]), errors_of(len(u), WHITE), np.zeros(1))
    ((y, slope),) = likelihood_of([residual], 0.0)
    assert -y / slope == pytest.approx(0.8, abs=0.06)


def test_a_models_error_does_not_average_out_and_the_sensors_noise_does():
    def deviation(rows, model_error):
        table, errors = np.c_[np.zeros(rows), np.ones(rows)], errors_of(rows, WHITE, LEVEL, WHITE)
        log_scales = np.log([1, 1e-12, model_error])
        residual = Residual(table, 1e-6 + 0 * table, np.zeros(1), errors, log_scales)
        return 1 / abs(likelihood_of([residual], 0.3)[0, 1])

    assert deviation(10_000, 1e-6) == pytest.approx(1 / np.sqrt(10_000), rel=0.01)
    assert deviation(10_000, 5.0) == pytest.approx(0.3 * 5.0, rel=0.01)


def test_the_probe_passes_through_a_filter_as_white_noise_is_expected_to():
    probe = stretch(np.zeros((1200, 4)), sigma=0).with_probe()
    passed = lfilter([0.5], [1, -0.5], probe.values[:, :4] / probe.sigma, axis=0)
    assert_allclose(np.cov(passed.T), np.eye(4) / 3, atol=0.01)


@pytest.fixture
def posterior():
    rng = np.random.default_rng(0)
    slopes, axes = rng.standard_normal((6, 3)), np.eye(3)
    likelihood = np.c_[rng.standard_normal(6) - slopes[:, 0], slopes]
    hypotheses = [Hypothesis(str(k), 0.3, 0.2 * k * axes[k], axes[:, [k]]) for k in range(3)]
    return Posterior.of(Prior(np.full(3, 0.1), hypotheses), pooled([likelihood]), [], 8), likelihood


def test_the_posterior_equals_its_sum_over_every_set(posterior):
    (found, likelihood), terms = posterior, []
    slopes = likelihood[:, 1:]
    for holds in map(np.array, np.ndindex(2, 2, 2)):
        variances, centre = 0.01 + holds, 0.2 * np.arange(3) * holds
        cov, data = slopes * variances @ slopes.T + np.eye(6), -likelihood @ np.r_[1, centre]
        density = np.exp(-data @ np.linalg.solve(cov, data) / 2) / np.sqrt(np.linalg.det(cov))
        mean = centre + variances * (slopes.T @ np.linalg.solve(cov, data))
        terms.append(density * 0.3 ** holds.sum() * np.r_[1, holds[0], mean])
    total = np.sum(terms, axis=0)
    assert np.r_[found.chance_of(["0"]), found.mean] == pytest.approx(total[1:] / total[0], 0.01)


@pytest.mark.parametrize(("rows", "most"), [(1, 0.005), (3, 0.04)])
def test_the_chance_of_being_beyond_a_tolerance_is_that_of_samples(posterior, rows, most):
    found, rng = posterior[0], np.random.default_rng(1)
    measure = 1.5 * np.eye(rows, 3)
    for chance, mean, cov in zip(found.beyond(measure), *found.components, strict=True):
        sizes = np.linalg.norm(rng.multivariate_normal(mean, cov, 100_000) @ measure.T, axis=1)
        assert chance == pytest.approx(np.mean(sizes > 1), abs=most)
