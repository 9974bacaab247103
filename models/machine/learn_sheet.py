"""Learning a data sheet's machine, at the states that it reaches on the test bench."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...filters.gaussian import Array
from ..gp.fit import FitOptions, fit_gaussian_processes
from ..gp.predict import GaussianProcesses
from .learned import LearnedDynamics
from .physics import PhysicsDynamics, SteadyState
from .terminal import current_features, increment_features

# Along a transient, fluxes and voltages are all but collinear. A filter's estimates leave that
# path, so the examples are scattered about it, by this share of each feature's deviation.
_SCATTER = 0.1


def learn_sheet(
    physics: PhysicsDynamics,
    training: Array,
    validation: Array,
    options: FitOptions,
    rng: np.random.Generator,
) -> tuple[LearnedDynamics, dict[str, list[float]]]:
    """One machine's GPs, from tracks (trial, frames, 12). Also returns the training curves.

    Each frame is simulated again with the terminal held at its value in mid-frame, which is how
    the filter presents it. So the examples are free of noise, whenever in a frame a switch acted.
    """
    curves = {}

    def fit(
        name: str,
        features_of: Callable[[Array], Array],
        simulate: Callable[[Array], tuple[Array, Array]],
    ) -> GaussianProcesses:
        sets = []
        for tracks in (training, validation):
            features = np.concatenate(features_of(tracks))
            features += _SCATTER * features.std(axis=0) * rng.standard_normal(features.shape)
            targets, least_variance = simulate(features[None])
            sets.append([(features, targets[0])])
        gp, curves[name] = fit_gaussian_processes(sets[0], sets[1], options)
        return replace(gp, floor=np.maximum(gp.floor, least_variance))

    dynamics = LearnedDynamics(
        fit("increment", lambda t: increment_features(t[:, :-1], t[:, 1:], 0.5), physics.increment),
        fit("current", current_features, physics.current),
        SteadyState(physics.machines),
        physics.input_variance[None],
        physics.start_cov,
        physics.frequency,
        physics.frame_rate,
    )
    return dynamics, curves
