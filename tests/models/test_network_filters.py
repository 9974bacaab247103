import joblib
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import signal

from phasorlens.data import Noise, read_recording
from phasorlens.filters.bad_data import Screening
from phasorlens.filters.information import Information
from phasorlens.filters.smoother import smoothed_information
from phasorlens.models import InputError
from phasorlens.models.network.bus_dynamics import (
    GENERATOR,
    LOAD,
    MAIN_GENERATOR,
    LinearModel,
    observable_rank,
)
from phasorlens.pipeline import estimate_voltages
from phasorlens.pipeline.studies.bus_bench import BLOCK, RAMPS, SETTLED, Bench, Loading
from phasorlens.pipeline.studies.bus_study import scores
from phasorlens.pipeline.studies.detector_study import detection
from phasorlens.pipeline.studies.specific_errors_study import identification

UNTRACKED = "tracking.enabled=false"
NOISE = ("noise.sigma=0.02", "noise.quantities.v_mag=0.01")


@pytest.fixture
def three_bus():
    stiffness = np.array([[-1.25, -1], [2.6786, -1.4286], [-1.4286, 2.4286]])
    return LinearModel.coupled([MAIN_GENERATOR, GENERATOR, LOAD], stiffness, 0)


@pytest.fixture
def recording(phasorlens, tmp_path):
    assert phasorlens("simulate", "experiment=published_iekf", "out=r.csv") == 0
    return read_recording(tmp_path / "r.csv")


def test_three_bus_eigenvalues(three_bus):
    pairs = np.array([-0.1493 + 0.7405j, -0.6521 + 1.3505j, -0.1876 + 1.4110j])
    published = np.sort(np.r_[-5.0823, -5.2949, -0.0948, pairs, pairs.conj()])
    assert_allclose(np.sort(np.linalg.eigvals(three_bus.a)), published, atol=1e-3)


@pytest.mark.parametrize("first_order", [False, True])
def test_holds_are_scipys(three_bus, first_order):
    loads = np.r_[np.zeros((1, 3)), np.random.default_rng(0).normal(size=(9, 3))]
    system = (three_bus.a, three_bus.b, three_bus.c, three_bus.d)
    expected = signal.lsim(system, loads, 0.5 * np.arange(10), interp=first_order)[2][-1]
    (transition, gain), state = three_bus.sampled(0.5, first_order), np.zeros(12)
    for change in np.diff(loads, axis=0):
        state = transition @ state + gain @ change
    assert_allclose(state[:9], expected, atol=1e-10)


def test_reduction_keeps_the_slow_modes_and_the_steady_state(three_bus):
    small = three_bus.reduced(lambda mode: abs(mode) < 5)
    gains = [m.d - m.c @ np.linalg.solve(m.a, m.b) for m in (three_bus, small)]
    assert len(small.a) == 7
    assert_allclose(*gains, atol=1e-10)


def test_observable_rank(three_bus):
    assert observable_rank(three_bus.a, three_bus.c) == 9
    assert observable_rank(np.diag([1.0, 2, 2, 3]), np.array([[1.0, 1, 1, 0]])) == 2


def test_information_filter_starts_from_nothing_and_becomes_filterpys():
    rng, peer = np.random.default_rng(0), KalmanFilter(3, 1)
    peer.F, peer.H, gain = rng.normal(size=(3, 3)) / 2, np.eye(1, 3), rng.normal(size=(3, 2))
    peer.Q, information = gain @ gain.T, Information.none(3).add(peer.H, np.array([2.0]))
    assert_allclose(information.estimate(np.eye(3)).mean, [2, np.nan, np.nan])
    for k, measurement in enumerate(rng.normal(size=(20, 1))):
        information = information.predict(peer.F, gain).add(peer.H, measurement)
        ours = information.estimate(np.eye(3))
        if k == 1:
            peer.x, peer.P = ours.mean, ours.cov
        elif k > 1:
            peer.predict()
            peer.update(measurement)
            assert_allclose(ours.mean, peer.x, atol=1e-9)
            assert_allclose(ours.cov, peer.P, atol=1e-9)


def test_bus_dynamics_ranks_as_published_and_stays_honest(ieee14):
    bench = Bench.of(ieee14.network)
    tables = scores(bench, Loading(), 1000, seed=0)
    settled = pd.DataFrame({name: table.iloc[SETTLED].mean() for name, table in tables.items()}).T
    static, augmented, standard, _ = settled.inverse_variance_sum
    assert len(bench.model.a) == 31
    assert standard > augmented > static
    assert_allclose(
        settled.inverse_variance_sum, settled.inverse_variance_sum_predicted.astype(float), rtol=0.1
    )
    assert not tables["static"].complete[230]
    assert tables["bus_dynamics"].complete[230]
    assert tables["bus_dynamics"].coverage_95[225:235].mean() == pytest.approx(0.95, abs=0.02)
    held, sloped = (
        tables[n].square_error[RAMPS].mean() for n in ("bus_dynamics", "bus_dynamics_foh")
    )
    assert sloped < 0.75 * held


def test_dynamic_detectors_are_keener_and_smear_less():
    table = detection("ieee14", 2000, 0.05, seed=0).set_index(["size", "detector"])
    assert table.detected[0, "standard_a_priori"] == pytest.approx(0.05, abs=0.02)
    assert table.located[5, "standard_a_posteriori"] > table.located[5, "static"] + 0.1
    assert table.smeared[10, "standard_a_priori"] < table.smeared[10, "static"] / 5


@pytest.mark.exhaustive
def test_published_iekf(phasorlens, tmp_path):
    assert phasorlens("run", "experiment=published_iekf", "monte_carlo.passes=30", "out=r") == 0
    table = pd.read_csv(tmp_path / "r/metrics.csv").set_index(["scenario", "estimator"])
    error = table.voltage_rmse_pu["clean"]
    assert error["network_iekf"] < 0.7 * error["wls"] < error["network_iekf_paper_q"]
    assert table.located["bad_p4"][["wls", "network_iekf"]].min() > 0.9
    assert_allclose(table.coverage_95[:, "wls"], 0.95, atol=0.02)
    assert table.coverage_95["clean", "network_iekf"] == pytest.approx(0.95, abs=0.02)
    assert error["network_iekf"] < error["network_iekf_no_inputs"] < error["wls"]
    assert table.voltage_rmse_pu["voltage_walk"].idxmin() == "tracking"
    # Among 82 measurements, one is beyond 3 σ in about 1 − (1 − 0.0027)⁸² of the frames.
    assert table.false_alarm_rate["clean", "network_iekf_paper"] == pytest.approx(0.2, abs=0.05)


def test_specific_errors_and_the_combined_detector():
    table = identification("ieee14", 20, Screening(), 0)
    table = table.set_index(["size", "errors", "detector"]).sort_index()
    assert table.located[14].min() > 0.9
    assert table.located[0].max() <= 0.1
    injection = table.located[6, "injection"]
    assert injection["a_posteriori"] > injection["static"] + 0.3
    assert injection["combined"] >= injection[["static", "a_priori"]].max()


@pytest.mark.parametrize("name", ["wls", "network_iekf", "bus_dynamics"])
def test_the_python_api_gives_what_the_command_writes(phasorlens, tmp_path, recording, name):
    words = (f"estimator={name}", "recording=r.csv", "out=e.parquet", "network.threshold=3")
    assert phasorlens("estimate", *words, *NOISE) == 0
    noise = Noise(sigma=0.02, quantities={"v_mag": 0.01})
    ours = estimate_voltages(recording, "ieee14", name, noise=noise, threshold=3)
    pd.testing.assert_frame_equal(ours, pd.read_parquet(tmp_path / "e.parquet"))
    with pytest.raises(InputError, match="did you mean threshold"):
        estimate_voltages(recording, "ieee14", name, treshold=3)


@pytest.mark.parametrize("name", ["wls", "network_iekf"])
def test_a_flat_start_reaches_the_same_estimate(recording, name):
    given = {"noise": Noise(sigma=0.02), "fixed_variance": 0.1}
    usual, flat = (
        estimate_voltages(recording, "ieee14", name, flat_start=flat, **given).filter(like="v_")
        for flat in (False, True)
    )
    assert_allclose(flat, usual, atol=2e-4)
    assert not flat.equals(usual)


@pytest.mark.parametrize("name", ["wls", "network_iekf", "tracking"])
def test_bad_frames_are_flagged_and_the_rest_go_on(phasorlens, tmp_path, recording, name):
    measurements = recording.filter(regex=r"\.(v_mag|p|q)$").columns
    recording.loc[[0, 7], measurements] = np.nan
    recording.loc[4, "line2-4.p"] += 30
    recording.loc[10, measurements] = 50 * np.random.default_rng(0).normal(size=len(measurements))
    recording.to_csv(tmp_path / "r.csv")
    words = (f"estimator={name}", "network.zero_injection=[]", "recording=r.csv", "out=e.csv")
    assert phasorlens("estimate", *words, *NOISE) == 0
    table = pd.read_csv(tmp_path / "e.csv")
    assert list(table.status[[0, 7]]) == ["no_readings"] * 2
    assert table.status[10] in ("not_converged", "inconsistent")
    assert "line2-4.p" in table.bad_data[4].split()
    good = table.index.difference([0, 7, 10])
    assert_allclose(table["bus14.v_ang"][good], recording["bus14.v_ang_true"][good], atol=0.025)


def test_a_zero_injection_makes_its_neighbour_observable(phasorlens, tmp_path, recording):
    recording.drop(columns=recording.filter(regex="8|bus7").columns).to_csv(tmp_path / "r.csv")
    words = ("estimate", "estimator=wls", "recording=r.csv", *NOISE)
    assert phasorlens(*words, "out=a.csv") == 0
    assert phasorlens(*words, "out=b.csv", "network.zero_injection=auto") == 0
    assert set(pd.read_csv(tmp_path / "a.csv").unobservable) == {"bus8"}
    assert_allclose(pd.read_csv(tmp_path / "b.csv")["bus8.v_mag"], 1.09, atol=0.04)


@pytest.mark.parametrize("name", ["bus_dynamics", "bus_dynamics_augmented"])
@pytest.mark.parametrize("period", [1, 60])
def test_bus_dynamics_on_a_recording(phasorlens, tmp_path, recording, name, period):
    recording.assign(time=period * recording.time).to_csv(tmp_path / "r.csv")
    assert (
        phasorlens("evaluate", f"estimator={name}", "recordings=r.csv", "out=s", *NOISE, UNTRACKED)
        == 0
    )
    assert pd.read_csv(tmp_path / "s/metrics.csv").v_ang_rmse_deg.item() < 0.3


@pytest.mark.parametrize(
    ("change", "option", "message"),
    [
        ({}, "noise.sigma=0", "has a σ of 0"),
        ({}, "+noise.channels.bus4.p=0", "bus4.p has a σ of 0"),
        ({"bus99.p": 1.0}, "seed=0", "r.csv: the case has no bus 99"),
        ({"line1-14.q": 1.0}, "seed=0", "no line 1-14"),
        ({"bus1.i_mag": 1.0}, "seed=0", "bus1.i_mag is no meter"),
        ({}, "model_uri=m", "do not mix"),
    ],
)
def test_network_mistakes_get_one_line(refused, tmp_path, recording, change, option, message):
    recording.assign(**change).to_csv(tmp_path / "r.csv")
    assert message in refused("estimate", "estimator=wls", "recording=r.csv", "out=e.csv", option)


@pytest.mark.parametrize("name", ["wls", "bus_dynamics"])
def test_megawatts_are_refused(refused, tmp_path, recording, name):
    recording[recording.filter(regex=r"\.[pq]$").columns] *= 100
    recording.to_csv(tmp_path / "r.csv")
    assert "divide them by 100 MVA" in refused("estimate", f"estimator={name}", "recording=r.csv")


def test_a_meter_that_is_always_wrong_is_named(phasorlens, tmp_path, recording, capsys):
    recording.assign(**{"line6-12.q": 1.0}).to_csv(tmp_path / "r.csv")
    assert phasorlens("estimate", "estimator=wls", "recording=r.csv", *NOISE) == 0
    assert "rejected in most frames: line6-12.q" in capsys.readouterr().err


def test_blocks_of_passes_add_up_on_any_number_of_workers(ieee14):
    bench, names = Bench.of(ieee14.network), ("bus_dynamics",)
    alone = scores(bench, Loading(), BLOCK + 500, 0, names)["bus_dynamics"]
    with joblib.parallel_config(n_jobs=2):
        spread = scores(bench, Loading(), BLOCK + 500, 0, names)["bus_dynamics"]
    pd.testing.assert_frame_equal(alone, spread, check_exact=True)
    settled = alone[80:150].mean()
    assert_allclose(settled.information_trace, settled.information_trace_predicted, rtol=0.03)


@pytest.mark.parametrize("lag", [20, 1000])
def test_information_smoother_is_filterpys(lag):
    rng, peer, gain = np.random.default_rng(0), KalmanFilter(2, 1), np.array([[1.0], [0.5]])
    peer.F, peer.H, peer.x = np.array([[0.9, 1], [0, 0.5]]), np.eye(1, 2), np.zeros(2)
    peer.Q, measurements = gain @ gain.T, rng.normal(size=(200, 1))
    means, covs, *_ = peer.rts_smoother(*peer.batch_filter(measurements)[:2])
    information, steps = Information(np.eye(2), np.zeros(2)), []
    for measurement in measurements:
        information = information.predict(peer.F, gain).add(peer.H, measurement)
        steps.append((information, Information.none(2).add(peer.H, measurement)))
    ours = [each.estimate(np.eye(2)) for each in smoothed_information(steps, peer.F, gain, lag)]
    assert_allclose([each.mean for each in ours], means, atol=1e-7)
    assert_allclose([each.cov for each in ours], covs, atol=1e-7)


@pytest.mark.parametrize("name", ["bus_dynamics", "bus_dynamics_augmented"])
def test_smoothing_narrows_the_bus_dynamics_estimate(phasorlens, tmp_path, recording, name):
    spreads = []
    for smooth in ("false", "true"):
        words = (f"estimator={name}", f"smooth={smooth}", "recording=r.csv", "out=e.csv")
        assert phasorlens("estimate", *words, *NOISE) == 0
        table = pd.read_csv(tmp_path / "e.csv")
        assert_allclose(table["bus14.v_ang"][3:], recording["bus14.v_ang_true"][3:], atol=0.02)
        spreads.append(table["bus14.v_ang_std"][:-1].mean())
    assert spreads[1] < 0.95 * spreads[0]
