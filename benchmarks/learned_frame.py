"""One frame of `gp_ukf`, with screening on."""

import tracemalloc
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import pandas as pd
import torch
from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform
from measure import phasorlens, report, times_ms
from scipy.linalg import block_diag

from phasorlens.data import read_recording
from phasorlens.data.simulation.andes_simulator import bundled_files
from phasorlens.filters import Gaussian, Map
from phasorlens.filters.gaussian import Array
from phasorlens.filters.kalman import Prediction
from phasorlens.models.gp.predict import GaussianProcesses
from phasorlens.pipeline import Estimator, load_model


class BatchedGpytorch(gpytorch.models.ExactGP):
    """All machines' GPs of one kind, in one call, with gpytorch's own caches."""

    def __init__(self, gp: GaussianProcesses) -> None:
        y = torch.tensor(gp.residuals.mT)
        x, batch = torch.tensor(gp.points)[:, None].expand(*y.shape, -1), y.shape[:2]
        noise = gpytorch.constraints.Positive()
        super().__init__(
            x, y, gpytorch.likelihoods.GaussianLikelihood(None, noise, batch_shape=batch)
        )
        self.gp, self.kernel = (
            gp,
            gpytorch.kernels.RBFKernel(ard_num_dims=x.shape[-1], batch_shape=batch),
        )
        self.double().eval()
        self.kernel.lengthscale = torch.tensor(gp.lengthscales)[:, :, None]
        self.likelihood.noise = torch.tensor(gp.noise / gp.signal)[..., None]

    def forward(self, x: torch.Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(
            torch.zeros_like(x[..., 0]), self.kernel(x)
        )

    def predict(self, features: Array) -> tuple[Array, Array]:
        gp, x = self.gp, (features - self.gp.centre[:, None]) / self.gp.scale[:, None]
        with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
            result = self(torch.tensor(x)[:, None])
            mean, variance = result.mean.numpy().mT, result.variance.numpy()[..., 0]
        return mean + x @ gp.weights + gp.bias[:, None], np.maximum(
            variance * gp.signal + gp.noise, gp.floor
        )


@dataclass(frozen=True)
class FilterpyUKF:
    """filterpy's sigma points and transform, with all points of all machines in one model call."""

    spread: float

    def predict(self, belief: Gaussian, model: Map) -> Prediction:
        mean, cov, cross = self._transform(belief, model)
        return Prediction(mean, cov, cross)

    def update(self, belief: Gaussian, model: Map, measurements: Array) -> Gaussian:
        mean, cov, cross = self._transform(belief, model)
        gain = cross @ np.linalg.inv(cov)
        step = np.matvec(gain, np.nan_to_num(measurements - mean))
        return Gaussian(belief.mean + step, belief.cov - gain @ cov @ gain.mT)

    def _transform(self, belief: Gaussian, model: Map) -> tuple[Array, ...]:
        n, extra = belief.mean.shape[-1], model.noises
        rule = MerweScaledSigmaPoints(n + extra, self.spread, 2, 0)
        pairs = zip(belief.mean, belief.cov, strict=True)
        points = np.array(
            [
                rule.sigma_points(np.r_[x, np.zeros(extra)], block_diag(p, np.eye(extra)))
                for x, p in pairs
            ]
        )
        mapped, noise = model.function(points)
        moments = [
            unscented_transform(y, rule.Wm, rule.Wc, q) for y, q in zip(mapped, noise, strict=True)
        ]
        mean, cov = map(np.array, zip(*moments, strict=True))
        return mean, cov, (points - points[:, :1])[..., :n].mT * rule.Wc @ (mapped - mean[:, None])


def stepped(model: Estimator, recording: pd.DataFrame) -> tuple[Array, float]:
    """The time of each `step`, and the rotor angles' RMS error in degrees."""
    state, rows, angles = None, [], itemgetter(*(f"{site.name}.delta" for site in model.sites))

    def step(frame: dict[str, float]) -> None:
        nonlocal state
        row, state = model.step(frame, state)
        rows.append(angles(row))

    times = times_ms(step, recording[model.channels].to_dict("records"))
    error = (np.array(rows) - recording.filter(like=".delta").to_numpy())[30:]
    return times, float(np.degrees(np.sqrt(np.mean(error**2))))


def beside_gpytorch() -> None:
    phasorlens("simulate", "scenario=topology", "out=20s.csv")
    model, recording = load_model("default/model"), read_recording("20s.csv")
    plain, dynamics = model.tracker.plain(), model.tracker.model.dynamics
    gps = {
        name: BatchedGpytorch(getattr(dynamics, name)) for name in ("increment_gp", "current_gp")
    }
    theirs = replace(
        plain,
        model=replace(plain.model, dynamics=replace(dynamics, **gps)),
        filter=FilterpyUKF(model.tracker.spread),
    )
    (ours, error), (peer, peer_error) = (
        stepped(model, recording),
        stepped(replace(model, tracker=theirs), recording),
    )
    middle, peer_ms = np.median(ours), np.median(peer)
    report(
        "gp_ukf frame", ms=middle, p99_over_median=np.percentile(ours, 99) / middle, angle_deg=error
    )
    report("  gpytorch and filterpy", ms=peer_ms, ratio=peer_ms / middle, angle_deg=peer_error)


def over_machines() -> None:
    phasorlens("simulate", "scenario=topology", "scenario.duration=5", "out=5s.csv")
    model, recording = load_model("default/model"), read_recording("5s.csv")
    raw = bundled_files("npcc/npcc", "npcc/npcc_full")
    grids = {"ieee68": ["case=ieee68"], "npcc": [f"case_file={raw[0]}", f"dynamics_file={raw[1]}"]}
    stepped(load_model("default/model"), recording)  # Loading the compiled code takes memory too.
    runs = [(model, recording)]
    for name, case in grids.items():
        options = ("training=quick", "training.points=[64]", "tracking.enabled=false")
        phasorlens("simulate", *case, *options, "training.transients=17", f"out={name}")
        unseen = Path(name, "transient_016.csv").rename(f"{name}.csv")
        phasorlens("train", *options, f"recordings={name}", f"out={name}_model")
        runs.append((load_model(f"{name}_model/model"), read_recording(unseen)))
    for model, recording in [*runs, _copies(*runs[0], 40), _copies(*runs[0], 100)]:
        tracemalloc.start()
        stepped(model, recording[:33])
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        times, error = stepped(model, recording)
        middle, count = np.median(times), len(model.sites)
        report(
            f"{count} machines",
            ms=middle,
            machines_at_60_fps=count * 1000 / 60 / middle,
            peak_mb=peak,
            angle_deg=error,
        )


def _copies(
    model: Estimator, recording: pd.DataFrame, count: int
) -> tuple[Estimator, pd.DataFrame]:
    sites = tuple(
        replace(site, name=f"{k}{site.name}") for k in range(count) for site in model.sites
    )
    ranges = {f"{k}{name}": limits for k in range(count) for name, limits in model.ranges.items()}
    tracker = model.tracker.select(np.tile(np.arange(len(model.sites)), count))
    wide = pd.concat([recording.add_prefix(str(k)) for k in range(count)], axis=1)
    return replace(model, sites=sites, ranges=ranges, tracker=tracker), wide
