from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from phasorlens.data import Noise
from phasorlens.data.cases import load_case
from phasorlens.data.simulation.events import Fault
from phasorlens.data.simulation.grid_simulator import GridSimulator
from phasorlens.filters import Gaussian, Map, ekf
from phasorlens.filters.adaptation import innova
from phasorlens.filters.gaussian import wrap
from phasorlens.filters.selection import Selector
from phasorlens.models.grid.meters import Meters, to_state
from phasorlens.models.grid.power_flow import power_flow
from phasorlens.models.wide_area.classical import ClassicalGrid
from phasorlens.pipeline import estimate_rotors

PAPER = ("experiment=published_two_stage", "tracking.enabled=false")


@pytest.fixture(scope="module")
def ieee68():
    return load_case("ieee68")


def test_ieee68_has_its_slack_power(ieee68):
    slack = ieee68.unit_power(power_flow(ieee68.network))[-1] * ieee68.units.rating[-1]
    assert 100 * slack.real == pytest.approx(3379.5, abs=0.1)


def test_classical_model_and_pmus_agree_with_the_simulator(ieee68):
    runs = [(ieee68.network, [Fault(time=0, bus=29, duration=0.05, reactance=1e-4)])]
    frames = GridSimulator(ieee68, (22,)).simulate(runs, 0.5, 100)[0].require("it")
    grid, states = (
        ClassicalGrid.of(ieee68),
        np.c_[frames.filter(like="delta"), frames.filter(like="omega")],
    )
    voltage = frames.filter(like="mag_true").to_numpy() * np.exp(
        1j * frames.filter(like="ang_true").to_numpy()
    )
    assert_allclose(grid.voltages(states[10:]), voltage[10:], atol=1e-9)
    assert_allclose(
        grid.transition(states[10], 0.01, 0).function(states[10:-1])[0], states[11:], atol=5e-5
    )
    names = list(frames.filter(regex=r"^(line|bus22.v_(mag|ang)$)"))
    assert {name.split(".")[0] for name in names} == {"bus22", "line22-21", "line22-23", "line22-6"}
    assert_allclose(
        Meters.named(ieee68.network, names).read(to_state(voltage))[0][10:],
        frames[names][10:],
        atol=1e-9,
    )


def test_jacobians_and_van_loans_process_noise(ieee68):
    grid = ClassicalGrid.of(ieee68)
    state = np.r_[grid.rest_angles + np.linspace(0, 0.2, 16), np.ones(16)]
    observation, rates = grid.polar_observation(np.ones(136)), grid.rate_jacobian(state)
    for function, jacobian in (
        (grid.rates, rates),
        (lambda x: observation.function(x)[0], observation.jacobian(state)),
    ):
        ahead, behind = (function(state + h * np.eye(32)) for h in (1e-6, -1e-6))
        assert_allclose(jacobian, (ahead - behind).T / 2e-6, atol=1e-6)
    blocks = expm(0.01 * np.block([[-rates, np.diag(np.repeat([0, 1], 16))], [0 * rates, rates.T]]))
    expected = blocks[32:, 32:].T @ blocks[:32, 32:]
    assert_allclose(
        grid.transition(state, 0.01, 1).function(state[None])[1],
        expected,
        atol=1e-3 * expected.max(),
    )


@pytest.mark.parametrize(
    ("measurements", "process", "blamed"), [([9, 9, 9, 9], 7, []), ([0, 0, 0, 6], 0, [3])]
)
def test_innova_tells_a_jump_from_a_bad_sensor(measurements, process, blamed):
    matrix, measurements = np.ones((4, 1)), np.array(measurements, float)

    def update(prior, variances):
        return ekf().update(
            prior, Map(lambda x: (x @ matrix.T, variances), independent=True), measurements
        )

    result = innova(Gaussian(np.zeros(1), np.eye(1)), matrix, measurements, np.ones(4), 3, update)
    assert result.process == pytest.approx([process])  # (9/3)² − (1 + 1)
    assert np.flatnonzero(result.measurements > 1).tolist() == blamed


@pytest.mark.parametrize("background", [False, True])
def test_selection_settles_on_the_leading_eigenvector(background):
    rng = np.random.default_rng(0)
    root, jacobian, variances = (
        rng.normal(size=(6, 6)),
        rng.normal(size=(30, 6)),
        rng.uniform(1, 9, 30),
    )
    ranking = np.argsort(-((jacobian @ np.linalg.eigh(root @ root.T)[1][:, -1]) ** 2) / variances)
    with ThreadPoolExecutor(1) as thread:
        selector, state = Selector(5, thread if background else None), None
        for _ in range(50):
            chosen, state = selector.choose(
                state, root @ root.T, jacobian, variances, np.arange(30) != ranking[0]
            )
            thread.submit(int).result()
    assert chosen.tolist() == ranking[1:6].tolist()


def test_innova_names_the_failed_pmu_and_the_fault(phasorlens, tmp_path):
    assert (
        phasorlens("simulate", *PAPER, "scenario=case2", "scenario.duration=1.6", "out=r.parquet")
        == 0
    )
    assert phasorlens("evaluate", *PAPER, "recordings=r.parquet", "out=s") == 0
    table = pd.read_csv(tmp_path / "s/metrics.csv").set_index("estimator")
    assert table.voltage_rmse_pu.idxmin() == "two_stage_innova"
    assert table.suspect_devices["two_stage_innova"] == "bus22"
    assert table.largest_process_variance["two_stage_innova"] == "bus29"
    assert table.angle_rmse_deg["two_stage_innova"] < 0.3


def test_remedyse_from_any_frame_through_gaps_and_smoothed(phasorlens, tmp_path):
    assert (
        phasorlens("simulate", *PAPER, "scenario=fault29", "scenario.duration=3", "out=r.parquet")
        == 0
    )
    frames = pd.read_parquet(tmp_path / "r.parquet").drop(index=range(200, 205))
    frames[frames.filter(regex="_ang|delta").columns] += 3
    frames.to_parquet(tmp_path / "r.parquet")
    errors = []
    for smooth in ("false", "true"):
        words = ("estimator=remedyse", f"smooth={smooth}", "recordings=r.parquet", "out=s")
        assert phasorlens("evaluate", *PAPER, *words) == 0
        errors.append(pd.read_csv(tmp_path / "s/metrics.csv").angle_rmse_deg.item())
    assert errors[1] < errors[0] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_stage", "remedyse"])
@pytest.mark.exhaustive
def test_the_studies_run(phasorlens, tmp_path, name):
    words = ("scenario=fault29", "scenario.duration=1.5", "monte_carlo.seeds=1", "out=r")
    untuned = ["wide_area.speed_noise=1e-3"] * (name == "two_stage")  # Both tune in the same way.
    assert phasorlens("run", f"experiment=published_{name}", *words, *untuned) == 0
    errors = pd.read_csv(tmp_path / "r/metrics.csv").angle_rmse_deg
    assert errors.min() < 0.3 and errors.iloc[0] < 2


@pytest.mark.parametrize("name", ["two_stage_kf", "two_stage_rkf", "remedyse"])
def test_off_nominal_frequency_and_a_long_gap(phasorlens, tmp_path, name):
    calm = ("scenario=fault29", "scenario.duration=3", "scenario.events=[]")
    assert phasorlens("simulate", *PAPER, *calm, "out=r.parquet") == 0
    frames = pd.read_parquet(tmp_path / "r.parquet").drop(index=range(100, 200))
    angles = frames.filter(regex="_ang|delta").columns
    frames[angles] = frames[angles].add(2 * np.pi * 0.1 * frames.time, axis=0)
    frames.to_parquet(tmp_path / "r.parquet")
    words = (f"estimator={name}", "wide_area.readings=136", "recording=r.parquet", "out=e.parquet")
    assert phasorlens("estimate", *PAPER, *words) == 0
    written = pd.read_parquet(tmp_path / "e.parquet")
    ours = estimate_rotors(frames, "ieee68", name, noise=Noise(sigma=0.01), readings=136)
    pd.testing.assert_frame_equal(ours, written)
    estimates = written.filter(regex="delta$")
    error = np.degrees(wrap(estimates - frames.filter(like="delta"))).to_numpy()
    assert np.sqrt(np.mean(error[np.r_[50:100, 210:300]] ** 2)) < (
        0.3 if name == "remedyse" else 0.1
    )
