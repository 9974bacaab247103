"""The physics filters on 68 buses, and the simulator."""

import time

import numpy as np
import pandas as pd
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from measure import median_ms, phasorlens, report

from phasorlens.data.cases import load_case
from phasorlens.data.simulation.andes_simulator import AndesSimulator
from phasorlens.data.simulation.grid_simulator import GridSimulator
from phasorlens.data.simulation.training_set import training_set
from phasorlens.filters import Gaussian, ekf, ukf
from phasorlens.filters.gaussian import Array
from phasorlens.models.wide_area.classical import ClassicalGrid


def beside_filterpy() -> None:
    """32 states and 136 measurements. Both sides call the same model, with one fixed Q."""
    grid, rng = ClassicalGrid.of(load_case("ieee68")), np.random.default_rng(0)
    truth = [np.r_[grid.rest_angles, 1 + 1e-3 * rng.standard_normal(16)]]
    transition, observation = (
        grid.transition(truth[0], 0.01, 1e-4),
        grid.polar_observation(np.full(136, 1e-4)),
    )
    for _ in range(400):
        truth.append(transition.function(truth[-1][None])[0][0])
    frames = observation.function(np.array(truth[1:]))[0] + 0.01 * rng.standard_normal((400, 136))
    start, noise = (
        Gaussian(np.r_[grid.rest_angles, np.ones(16)], 1e-5 * np.eye(32)),
        transition.function(truth[0][None])[1],
    )

    def advance(x: Array, _: float = 0.0) -> Array:
        return transition.function(x[None])[0][0]

    def read(x: Array) -> Array:
        return observation.function(x[None])[0][0]

    def ours(frame: Array) -> None:
        nonlocal belief
        belief = kalman.update(kalman.predict(belief, transition), observation, frame)

    def theirs(frame: Array) -> None:
        if peer is extended:
            peer.x, peer.P = advance(peer.x), peer.F @ peer.P @ peer.F.T + peer.Q
            peer.update(frame, observation.jacobian, read)
        else:
            peer.predict()
            peer.update(frame)

    extended = ExtendedKalmanFilter(32, 136)
    extended.F = transition.jacobian(truth[0])
    unscented = UnscentedKalmanFilter(
        32, 136, 0.01, read, advance, MerweScaledSigmaPoints(32, 1, 2, 0)
    )
    for name, kalman, peer in (("EKF", ekf(), extended), ("UKF", ukf(), unscented)):  # noqa: B007
        belief, peer.x, peer.P, peer.Q, peer.R = (
            start,
            start.mean.copy(),
            start.cov.copy(),
            noise,
            1e-4 * np.eye(136),
        )
        ms, peer_ms = median_ms(ours, frames), median_ms(theirs, frames)
        error, peer_error = (np.degrees((x - truth[-1])[:16].std()) for x in (belief.mean, peer.x))
        report(
            name,
            ms=ms,
            filterpy_ms=peer_ms,
            ratio=peer_ms / ms,
            angle_deg=error,
            filterpy_angle_deg=peer_error,
        )


def two_stage() -> None:
    words = (
        "experiment=published_two_stage",
        "estimator=two_stage_innova",
        "tracking.enabled=false",
    )
    for case in ("case1", "case2", "case3", "case4"):
        phasorlens("simulate", *words, f"scenario={case}", "out=case.parquet")
        walk = f"wide_area.process_variance={2.5e-5 if case < 'case3' else 1}"
        phasorlens("evaluate", *words, walk, "recordings=case.parquet", "out=two_stage")
        row = pd.read_csv("two_stage/metrics.csv").iloc[0]
        report(
            f"both stages, {case}",
            ms=row.ms_per_frame,
            times_real_time=10 / row.ms_per_frame,
            angle_deg=row.angle_rmse_deg,
        )


def beside_andes() -> None:
    """Random 14-bus transients of 5 s, each simulator on its own 14-bus case."""
    ours, theirs = (
        GridSimulator(load_case("ieee14")),
        AndesSimulator.bundled("ieee14/ieee14", "ieee14/ieee14"),
    )
    speeds = []
    for simulator, count in ((ours, 64), (theirs, 8)):
        training_set(simulator, [], 1, 1, 60, seed=1)
        started = time.process_time()
        training_set(simulator, [], count, 5, 60, seed=0)
        speeds.append(5 * count / (time.process_time() - started))
    report("simulated s a CPU s", ours=speeds[0], andes=speeds[1], ratio=speeds[0] / speeds[1])
