from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from phasorlens.models.gp.fit import FitOptions, fit_gaussian_processes


def examples(rng, count):
    x = rng.uniform(-2, 2, (count, 3))
    y = np.c_[np.sin(2 * x[:, 0]) + 3 * x[:, 1], x[:, 0] * x[:, 1]]
    return x, y + 0.03 * rng.normal(size=y.shape)


class Peer(gpytorch.models.ExactGP):
    """One output of a fitted GP, rebuilt in gpytorch."""

    def __init__(self, gp, output):
        x, weights = torch.tensor(gp.points[0]), torch.tensor(gp.weights[0, :, output])
        y = torch.tensor(gp.residuals[0, :, output]) + x @ weights + gp.bias[0, output]
        positive = gpytorch.constraints.Positive()
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive))
        self.mean = gpytorch.means.LinearMean(3)
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=3))
        self.double().eval()
        self.mean.initialize(weights=weights[:, None], bias=gp.bias[0, output])
        self.kernel.base_kernel.lengthscale = torch.tensor(gp.lengthscales[0, output])
        self.kernel.outputscale = torch.tensor(gp.signal[0, output])
        self.likelihood.noise = torch.tensor(gp.noise[0, output])

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.parametrize(("points", "steps", "second"), [(60, 40, 1), (60, 40, 1.5), (850, 8, 2)])
def test_cached_prediction_is_gpytorchs(points, steps, second):
    rng = np.random.default_rng(0)
    options = FitOptions([points], steps, seed=0)
    gp, _ = fit_gaussian_processes([examples(rng, 1000)], [examples(rng, 100)], options)
    gp = replace(gp, floor=0 * gp.floor, lengthscales=gp.lengthscales[:, :1] * [[1], [second]])
    assert gp.factors.points.shape[1] == (1 if second == 1 else 2)
    queries = rng.uniform(-4, 4, (40, 3))
    mean, variance = gp.predict(queries[:, None, None, :])
    for output in range(2):
        peer = Peer(gp, output)
        with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
            theirs = peer.likelihood(peer(torch.tensor((queries - gp.centre) / gp.scale)))
            assert_allclose(mean[:, 0, 0, output], theirs.mean, rtol=1e-6)
            assert_allclose(variance[:, 0, output], theirs.variance, rtol=1e-6)


def test_fit_finds_the_noise_the_idle_feature_and_enough_points():
    rng = np.random.default_rng(1)
    options = FitOptions([8, 150], 250, seed=0)
    gp, losses = fit_gaussian_processes([examples(rng, 1000)], [examples(rng, 200)], options)
    assert losses[-1] < losses[0]
    assert gp.points.shape[1] == 150
    assert_allclose(np.sqrt(gp.noise), 0.03, rtol=0.3)
    assert gp.lengthscales[0, 0, 2] > 10 * gp.lengthscales[0, 0, 0]
    _, variance = gp.predict(np.array([[[[0.0, 0, 0]]], [[[9.0, 9, 0]]]]))
    assert (variance[1] > 20 * variance[0]).all()
