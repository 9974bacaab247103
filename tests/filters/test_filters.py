import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, unscented_transform
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from phasorlens.filters import Gaussian, Map, ekf, iekf, information_filter, linear_map, ukf

FILTERS = {
    "ekf": ekf(),
    "iekf": iekf(),
    "ukf": ukf(),
    "narrow_ukf": ukf(0.1),
    "information": information_filter(),
}
every_filter = pytest.mark.parametrize("kalman", FILTERS.values(), ids=FILTERS)


def random_cov(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + 0.1 * np.eye(n)


@every_filter
@pytest.mark.parametrize("analytic", [True, False])
def test_linear_model_gives_filterpys_kalman_filter(kalman, analytic):
    rng = np.random.default_rng(0)
    peer = KalmanFilter(4, 3)
    peer.F, peer.H = 0.4 * rng.normal(size=(4, 4)), rng.normal(size=(3, 4))
    peer.Q, peer.R, peer.P = random_cov(rng, 4), random_cov(rng, 3), random_cov(rng, 4)
    peer.x = rng.normal(size=4)
    maps = [linear_map(peer.F, peer.Q), linear_map(peer.H, peer.R)]
    transition, observation = maps if analytic else [Map(each.function) for each in maps]
    belief = Gaussian(peer.x.copy(), peer.P.copy())
    for measurements in rng.normal(size=(50, 3)):
        peer.predict()
        peer.update(measurements)
        belief = kalman.update(kalman.predict(belief, transition), observation, measurements)
        assert_allclose(belief.mean, peer.x, atol=1e-9, rtol=0)
        assert_allclose(belief.cov, peer.P, atol=1e-9, rtol=0)


def bent(x):
    return np.stack([np.hypot(x[..., 0], x[..., 1]), np.arctan2(x[..., 1], x[..., 0])], axis=-1)


@pytest.mark.parametrize("spread", [0.1, 0.5, 1.0])
def test_unscented_transform_is_filterpys(spread):
    belief = Gaussian(np.array([2.0, 1.0]), np.array([[0.3, 0.1], [0.1, 0.2]]))
    points = MerweScaledSigmaPoints(2, alpha=spread, beta=2, kappa=0)
    mapped = bent(points.sigma_points(belief.mean, belief.cov))
    mean, cov = unscented_transform(mapped, points.Wm, points.Wc, 0.01 * np.eye(2))
    ours = ukf(spread).predict(belief, Map(lambda x: (bent(x), 0.01 * np.eye(2))))
    assert_allclose(ours.mean, mean, atol=1e-12)
    assert_allclose(ours.cov, cov, atol=1e-12)


def test_iterated_update_finds_the_most_probable_state():
    belief, measurements = Gaussian(np.array([2.0, 1.0]), 0.25 * np.eye(2)), np.array([1.5, 1.1])
    fit = least_squares(
        lambda x: np.r_[(x - belief.mean) / 0.5, (bent(x) - measurements) / 0.1],
        belief.mean,
        xtol=1e-14,
        ftol=1e-14,
    )
    ours = iekf(50).update(belief, Map(lambda x: (bent(x), 0.01 * np.eye(2))), measurements)
    assert_allclose(ours.mean, fit.x, atol=1e-6)
    assert_allclose(ours.cov, np.linalg.inv(fit.jac.T @ fit.jac), atol=1e-6)


@every_filter
@pytest.mark.parametrize("seed", range(3))
def test_a_missing_measurement_is_one_never_taken(kalman, seed):
    rng = np.random.default_rng(seed)
    matrix, cov, measurements = rng.normal(size=(5, 3)), random_cov(rng, 5), rng.normal(size=(8, 5))
    measurements[rng.random((8, 5)) < 0.4] = np.nan
    measurements[0] = np.nan
    prior = Gaussian(rng.normal(size=(8, 3)), np.stack([random_cov(rng, 3) for _ in range(8)]))
    batch = kalman.update(prior, linear_map(matrix, cov), measurements)
    for k, row in enumerate(measurements):
        kept = ~np.isnan(row)
        rows, before = matrix[kept], prior.cov[k]
        gain = before @ rows.T @ np.linalg.inv(rows @ before @ rows.T + cov[np.ix_(kept, kept)])
        mean = prior.mean[k] + gain @ (row[kept] - rows @ prior.mean[k])
        assert_allclose(batch.mean[k], mean, atol=1e-9)
        assert_allclose(batch.cov[k], before - gain @ rows @ before, atol=1e-9)


@every_filter
def test_angles_meet_the_short_way_round(kalman):
    observation = Map(lambda x: (x, np.eye(1) * 0.01), angles=np.array([True]))
    belief = Gaussian(np.array([np.pi - 0.1]), np.eye(1) * 0.01)
    assert kalman.update(belief, observation, np.array([0.1 - np.pi])).mean == pytest.approx(np.pi)


@every_filter
def test_noise_in_the_sigma_points_and_a_singular_belief(kalman):
    transition = Map(lambda x: (x[..., :2] + 3 * x[..., 2:], np.zeros((2, 2))), noises=1)
    after = kalman.predict(Gaussian(np.zeros(2), np.diag([1.0, 0.0])), transition)
    assert_allclose(after.cov, [[10, 9], [9, 9]], atol=1e-9)


@pytest.mark.parametrize("name", ["ukf", "information"])  # both linearisers, and both solvers
def test_covariance_stays_positive_definite_for_twenty_minutes(name):
    def swing(x):
        speed = x[..., 1] - 0.01 * np.sin(x[..., 0])
        return np.stack([x[..., 0] + speed, speed], axis=-1), noise

    kalman, noise = FILTERS[name], np.diag([0, 1e-14])
    observation = linear_map(np.array([[1.0, 0.0]]), np.eye(1) * 1e-10)
    belief, covs = Gaussian(np.zeros(2), np.eye(2)), []
    for measurement in 1e-5 * np.random.default_rng(0).normal(size=(1200 * 60, 1)):
        belief = kalman.update(kalman.predict(belief, Map(swing)), observation, measurement)
        covs.append(belief.cov)
    assert np.array_equal(covs, np.array(covs).mT)
    assert np.linalg.eigvalsh(covs).min() > 0
