"""Fitting Gaussian processes with gpytorch. This is the only module that imports torch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from sklearn.cluster import kmeans_plusplus
from sklearn.linear_model import Ridge

from ..filters.gaussian import Array
from .gp import GaussianProcesses
from .parallel import parallel_map

Examples = tuple[Array, Array]  # one group's features (rows, d) and targets (rows, o)

_RIDGE_PENALTIES = (1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)  # a row, on standardised features
_LEAST_SPREAD = 1e-9  # below this, a feature or a residual counts as constant
_LEAST_NOISE = 1e-5  # of the residuals' variance
_SHORTEST_LENGTHSCALE = 0.5  # standard deviations; any shorter and sensor noise is amplified
# More points must cut the validation error by this factor. A smaller gain is lost in the sensors'
# noise, while a frame's time grows with the points.
_WORTH_MORE_POINTS = 1.2


@dataclass(frozen=True)
class FitOptions:
    """The numbers of points to choose from, the optimiser's steps, and the seed."""

    points: Sequence[int]
    steps: int
    seed: int


def fit_gaussian_processes(
    training: Sequence[Examples], validation: Sequence[Examples], options: FitOptions
) -> tuple[GaussianProcesses, list[float]]:
    """Fit one group of GPs to each set of examples. Also returns the loss at each step.

    The linear mean sees every example. The kernel explains what is left at a few well-spread
    points, with hyperparameters by marginal likelihood. Validation chooses the ridge penalty and
    the number of points, and its errors become the floor of the variance.
    """
    most = min(max(options.points), *(len(features) for features, _ in training))
    groups = [
        _linear_part(*pair, most, options.seed) for pair in zip(training, validation, strict=True)
    ]
    centre, scale, weights, bias, points, residuals = map(np.stack, zip(*groups, strict=True))
    jobs = [
        partial(_fit_kernel, each, left, options.steps)
        for each, left in zip(points, residuals, strict=True)
    ]
    lengthscales, signal, noise, curves = map(
        np.stack, zip(*parallel_map(jobs, "fitting"), strict=True)
    )
    losses = curves.mean(axis=0).tolist()
    full = GaussianProcesses(
        centre,
        scale,
        weights,
        bias,
        points,
        residuals,
        lengthscales,
        signal,
        noise,
        np.zeros_like(bias),
    )
    # k-means++ draws its points in turn, so each first few are a well-spread set of their own.
    sizes = sorted({min(size, most) for size in options.points})
    candidates = [replace(full, points=points[:, :n], residuals=residuals[:, :n]) for n in sizes]
    errors = [_squared_errors(candidate, validation) for candidate in candidates]
    scores = np.array([np.exp(0.5 * np.log(error).mean()) for error in errors])
    best = int(np.argmax(scores <= _WORTH_MORE_POINTS * scores.min()))
    return replace(candidates[best], floor=errors[best]), losses


def _linear_part(
    training: Examples, validation: Examples, points: int, seed: int
) -> tuple[Array, ...]:
    features, targets = training
    centre, spread = features.mean(axis=0), features.std(axis=0)
    scale = np.where(spread > _LEAST_SPREAD, spread, 1.0)
    x, held_x = (features - centre) / scale, (validation[0] - centre) / scale
    fits = [Ridge(penalty * len(x), solver="svd").fit(x, targets) for penalty in _RIDGE_PENALTIES]
    errors = [((fit.predict(held_x) - validation[1]) ** 2).mean(axis=0) for fit in fits]
    chosen = [fits[index] for index in np.argmin(errors, axis=0)]
    weights = np.array([fit.coef_[output] for output, fit in enumerate(chosen)]).T
    bias = targets.mean(axis=0)
    _, rows = kmeans_plusplus(x, points, random_state=seed)
    return centre, scale, weights, bias, x[rows], targets[rows] - x[rows] @ weights - bias


class _ResidualGP(gpytorch.models.ExactGP):
    def __init__(self, points: torch.Tensor, residuals: torch.Tensor) -> None:
        batch = residuals.shape[:-1]
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            batch_shape=batch, noise_constraint=_above(_LEAST_NOISE)
        )
        super().__init__(points, residuals, likelihood)
        shape = gpytorch.kernels.RBFKernel(
            ard_num_dims=points.shape[-1],
            batch_shape=batch,
            lengthscale_constraint=_above(_SHORTEST_LENGTHSCALE),
        )
        self.kernel = gpytorch.kernels.ScaleKernel(
            shape, batch_shape=batch, outputscale_constraint=_above(0.0)
        )

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(
            torch.zeros_like(x[..., 0]), self.kernel(x)
        )


def _above(bound: float) -> GreaterThan:
    """A lower bound on a log scale, on which the optimiser crosses decades quickly."""
    return GreaterThan(bound, transform=torch.exp, inv_transform=torch.log)


def _fit_kernel(points: Array, residuals: Array, steps: int) -> tuple[Array, Array, Array, Array]:
    """One group's lengthscales, signal and noise variances, and the loss at each step."""
    spread = np.maximum(np.sqrt((residuals**2).mean(axis=0)), _LEAST_SPREAD)
    y = torch.tensor(residuals.mT / spread[..., None])
    x = torch.tensor(points).expand(*y.shape, points.shape[-1])
    model = _ResidualGP(x, y).double()
    model.kernel.base_kernel.lengthscale = 2.0 * points.shape[-1] ** 0.5
    model.likelihood.noise = 0.1
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.2, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps, eta_min=0.02)
    losses = []
    # Above 800 points gpytorch would turn to iterative solves, which spoil the variances.
    with gpytorch.settings.fast_computations(False, False, False):
        for _ in range(steps):
            optimiser.zero_grad()
            loss = -likelihood(model(x), y)
            loss.sum().backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.mean().item())
    lengthscales = model.kernel.base_kernel.lengthscale.detach().numpy()[..., 0, :]
    signal = model.kernel.outputscale.detach().numpy() * spread**2
    noise = model.likelihood.noise.detach().numpy()[..., 0] * spread**2
    return lengthscales, signal, noise, np.array(losses)


def _squared_errors(gp: GaussianProcesses, examples: Sequence[Examples]) -> Array:
    errors = [
        ((gp.select(np.array([group])).predict(features[None])[0][0] - targets) ** 2).mean(axis=0)
        for group, (features, targets) in enumerate(examples)
    ]
    return np.maximum(errors, _LEAST_SPREAD**2)
