"""From a data sheet to estimates with honest bands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import EXAMPLE, TERMINAL
from numpy.testing import assert_allclose
from plain_tracker import plainly
from plants import told

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_columns
from phasorlens.data.simulation.events import Fault, SetPointChange
from phasorlens.data.simulation.sensors import sense
from phasorlens.filters.gaussian import wrap
from phasorlens.models.machine.tracking.systematic import PARAMETERS
from phasorlens.pipeline import load_model
from phasorlens.pipeline.scoring_service import ScoringService

QUIET = Noise(sigma=3e-4)
FAULT = Fault(time=1, bus=0, duration=0.08, reactance=0.2)


def on_bench(events=(FAULT,), site="gen1", noise=QUIET, seconds=5, **factors):
    sheet = SheetFile.read(EXAMPLE).sheets()[site].scaled(factors)
    (trajectory,) = simulate_trials(sheet, [Trial(events)], seconds, 60, 60)
    exact = as_columns(site, sheet, trajectory).assign(time=np.arange(len(trajectory)) / 60)
    return exact, sense(exact, noise, 0, "test").filter(regex=TERMINAL)


def scores(table, truth, state):
    """The RMS error, the RMS deviation, and the coverage."""
    names = [name for name in table if name.endswith(f".{state}")]
    error = wrap(table[names] - truth[names]).to_numpy()[30:]
    std = table[[f"{name}_std" for name in names]].to_numpy()[30:]
    return np.sqrt(np.mean(error**2)), np.sqrt(np.mean(std**2)), np.mean(abs(error) < 1.96 * std)


@pytest.mark.parametrize("site", ["gen1", "gen2"])
@pytest.mark.parametrize("every", [1, 2])
def test_a_right_sheet_gives_small_errors_and_no_warning(sheet_model, site, every, caplog):
    truth, recording = (t[::every].reset_index(drop=True) for t in on_bench(site=site))
    table = told(sheet_model, 0).estimate(recording)
    assert np.degrees(scores(table, truth, "delta")[0]) < (0.1, 0.15)[every - 1]
    assert scores(table, truth, "pm")[0] < 0.01
    assert min(scores(table, truth, state)[2] for state in ("delta", "omega", "vf", "pm")) > 0.8
    assert "WARNING" not in caplog.text


def test_another_simulators_grid_from_the_sheet_alone(phasorlens, tmp_path, andes_fault):
    dyr, truth = andes_fault
    sense(truth, QUIET, 0, "").filter(regex=TERMINAL).to_csv(tmp_path / "r.csv", index=False)
    given = (f"dynamics_file={dyr}", "machines=[gen2]", "sheet_error=0", "instrument_error=0")
    assert phasorlens("estimate", "estimator=ekf", *given, "recording=r.csv", "out=e.csv") == 0
    table = pd.read_csv(tmp_path / "e.csv")
    assert np.degrees(scores(table, truth, "delta")[0]) < 0.05
    assert scores(table, truth, "eq1")[0] < 1e-3
    assert scores(table, truth, "vf")[2] > 0.9
    assert table["gen2.vf"][50] == pytest.approx(truth["gen2.vf"][50], abs=0.1)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("name", ["xq", "xd", "xd2", "s10"])
def test_a_parameters_share_of_the_band_is_the_error_that_it_causes(sheet_model, name, smooth):
    steps = [SetPointChange(time=1, voltage=0.02), SetPointChange(time=1, power=0.1, duration=2)]
    one = np.diag([0.03**2 * (each == name) for each in PARAMETERS])
    exact = told(sheet_model, 0).only(["gen1"])
    doubting = replace(exact, errors=replace(exact.errors, parameter_cov=one[None]))
    (truth, recording), (other, moved) = (on_bench(steps, **{name: f}) for f in (1, 1.03))
    narrow, wide = (m.estimate(recording, QUIET, smooth) for m in (exact, doubting))
    off = exact.estimate(moved, QUIET, smooth)
    for each, factor in ((truth, 1), (other, 1.03)):  # The field winding's own equation gives ifd.
        lag = exact.errors.sheets[0].scaled({name: factor}).values["td1"]
        each["gen1.ifd"] = each["gen1.vf"] - lag * np.gradient(each["gen1.eq1"], each.time)
    for state, least in (("delta", 2e-4), ("eq2", 1e-4), ("vf", 0.01), ("ifd", 0.003)):
        column = f"gen1.{state}"
        caused = ((off[column] - other[column]) - (narrow[column] - truth[column]))[30:]
        share = np.sqrt(wide[f"{column}_std"] ** 2 - narrow[f"{column}_std"] ** 2)[30:]
        assert share.mean() == pytest.approx(caused.abs().mean(), rel=0.15, abs=least)


@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_a_wrong_sheet_is_within_its_bands_and_is_warned_of(sheet_model, factor, caplog):
    truth, recording = on_bench(**dict.fromkeys(["h", "xd", "xq", "xd1", "xq1", "xd2"], factor))
    table = told(sheet_model, 0.2).estimate(recording)
    error, std, coverage = scores(table, truth, "delta")
    assert np.degrees(error) > 2 and coverage > 0.9 and std < 2 * error
    assert min(scores(table, truth, state)[2] for state in ("omega", "vf", "pm")) > 0.9
    assert table["gen1.misfit"][:55].max() < 2 < 5 < table["gen1.misfit"].max()
    assert "gen1 has a lasting misfit from 1." in caplog.text


def test_instrument_errors_are_in_the_bands(sheet_model):
    field = Noise(sigma=3e-4, correlation=0.5, window=2 / 60, instrument_class=0.003)
    truth, recording = on_bench(noise=field, site="gen2")
    without, within = (told(sheet_model, 0, e).estimate(recording) for e in (0, 0.003))
    assert scores(without, truth, "delta")[2] < 0.6
    assert scores(within, truth, "delta")[2] > 0.9


def test_too_small_a_stated_noise_widens_the_bands_and_warns(sheet_model, caplog):
    truth, recording = on_bench([], noise=Noise(sigma=3e-3))
    table = told(sheet_model, 0).estimate(recording, Noise(sigma=1e-4))
    assert scores(table, truth, "delta")[2] > 0.85
    assert "lasting misfit" in caplog.text


def test_smoothing_finds_a_step_in_the_field_voltage(sheet_model):
    truth, recording = on_bench([SetPointChange(time=1, voltage=0.08)])
    tables = [sheet_model.estimate(recording, smooth=smooth) for smooth in (False, True)]
    filtered, smoothed = (scores(table, truth, "vf")[0] for table in tables)
    assert smoothed < 0.6 * filtered
    assert tables[1]["gen1.vf"].corr(truth["gen1.vf"]) > 0.97


def test_smoothing_finds_no_more_misfit_than_filtering(sheet_model):
    _, recording = on_bench(xq=0.8)
    filtered, smoothed = (sheet_model.estimate(recording, smooth=s) for s in (False, True))
    assert filtered["gen1.misfit"].max() > 2
    assert_allclose(smoothed["gen1.misfit"], filtered["gen1.misfit"])


def test_a_small_spike_in_a_quiet_recording_is_rejected(sheet_model):
    _, recording = on_bench()
    recording.loc[40, "gen1.v_ang"] += 0.01
    assert sheet_model.estimate(recording, QUIET).bad_data[40] == "gen1.v_ang"


@pytest.mark.parametrize("frame", range(61, 68))
def test_a_frame_lost_in_a_fault_costs_little(sheet_model, frame):
    truth, recording = on_bench()
    table = told(sheet_model, 0).estimate(recording.drop(index=frame), QUIET)
    assert np.degrees(scores(table, truth, "delta")[0]) < 0.3


def test_a_frozen_channel_is_listed_and_left_out(sheet_model):
    truth, recording = on_bench()
    recording.loc[50:200, "gen1.p"] = recording["gen1.p"][50]
    table = told(sheet_model, 0).estimate(recording)
    assert table.bad_data[56:201].str.contains("gen1.p").all()
    assert scores(table, truth, "delta")[2] > 0.9


def test_files_frames_and_requests_agree_while_finding_the_noise(sheet_model):
    recording, model = on_bench(seconds=2)[1], sheet_model.only(["gen1"])
    whole = model.estimate(recording).select_dtypes(float)
    service, token, replies, state, rows = ScoringService(sheet_model), "", [], None, []
    for first in range(0, len(recording), 37):
        replies.append(service.reply(recording[first : first + 37], {"state": token}))
        token = replies[-1].state.iloc[-1]
    for frame in recording.to_dict("records"):
        row, state = model.step(frame, state)
        rows.append(row | {"time": frame["time"]})
    for table in (pd.concat(replies), pd.DataFrame(rows)):
        assert_allclose(table[whole.columns].astype(float), whole, atol=1e-8)


def test_the_compiled_frame_adapts_as_the_plain_one_does(sheet_model):
    recording, model = on_bench(seconds=2, h=1.3, xq=0.8)[1], replace(sheet_model, errors=None)
    ours, reference = (each.estimate(recording) for each in (model, plainly(model)))
    pd.testing.assert_frame_equal(ours, reference, atol=1e-6, rtol=1e-5)


def test_a_model_remembers_its_noise_and_settings_until_told_otherwise(phasorlens, tmp_path):
    (tmp_path / "a.dyr").write_text("4 'GENCLS' 1 3.5 2 /\n", "utf-8")
    sheet = ("dynamics_file=a.dyr", "frequency=50", "noise.sigma=0.002")
    quick = (
        "training=quick",
        "tracking.enabled=false",
        "model.gate=7",
        "model.lasting_low=0.5",
        "sheet_error=0.05",
    )
    assert phasorlens("train", *sheet, *quick, "out=t") == 0
    assert phasorlens("simulate", *sheet, "scenario=oscillation", "out=r.csv") == 0
    model = load_model(tmp_path / "t/model")
    assert (model.noise.sigma, model.settings.gate, model.frequency) == (0.002, 7, 50)
    assert model.settings.lasting_low == 0.5  # which is not in view, and still accepted

    def estimate(*words):
        assert (
            phasorlens("estimate", "model_uri=t/model", "recording=r.csv", "out=e.csv", *words) == 0
        )
        return pd.read_csv(tmp_path / "e.csv")

    usual, truth = estimate(), read_recording(tmp_path / "r.csv")
    assert [name[5:] for name in usual.filter(regex="gen4.*(?<!std)$")] == [
        "delta",
        "omega",
        "pm",
        "misfit",
    ]
    assert np.degrees(scores(usual, truth, "delta")[0]) < 0.15
    assert_allclose(usual["gen4.delta"], model.estimate(truth, Noise(sigma=0.002))["gen4.delta"])
    # The assumed reactance may be 50 % off, and δ − θ is nearly proportional to it.
    load_angle = (truth["gen4.delta"] - truth["gen4.v_ang"])[:55].mean()
    assert usual["gen4.delta_std"][55] == pytest.approx(0.5 * load_angle, rel=0.15)
    assert estimate("noise=pmu")["gen4.omega_std"].median() > usual["gen4.omega_std"].median()
    assert estimate("sheet_error=0.9")["gen4.delta_std"].min() > usual["gen4.delta_std"].min()
    assert "gen4.misfit" not in estimate("model.misfit_rate=0")


def test_the_page_of_a_long_recording_is_small(phasorlens, tmp_path, sheet_run):
    rest = on_bench([], seconds=0.1)[0].iloc[0]
    table = pd.DataFrame(rest.to_dict(), range(18000)).assign(time=1.7e9 + np.arange(18000) / 60)
    table = sense(table, QUIET, 0, "").filter(regex=TERMINAL)
    table.loc[9000, "gen1.q"] += 0.5
    table.to_parquet(tmp_path / "<b>.parquet")
    given = (f"model_uri={sheet_run / 'model'}", "recording=<b>.parquet", "out=e.parquet")
    assert phasorlens("estimate", *given, "report=e.html") == 0
    page = (tmp_path / "e.html").read_text("utf-8")
    assert len(page) < 500_000 and page.count("<img") == 1
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert "<td>1</td>" in page  # the one rejected measurement


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train", "machines=[gen9]"], "has no machine gen9; use gen1, gen2"),
        (["train", "estimator=gp_ukf_network"], "learns a whole grid"),
        (["simulate", "scenario=parameters"], "a test bench cannot apply gen8"),
        (["simulate", "case_file=a.raw", "sheet_error=0.1"], "goes with a data sheet"),
        (["train", "report=a.html"], "report= goes with estimate"),
    ],
)
def test_mistakes_with_a_sheet_get_one_line(phasorlens, capsys, words, message):
    assert phasorlens(*words, f"dynamics_file={EXAMPLE}", "tracking.enabled=false") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_with_a_sheet_the_mean_is_its_equations_and_a_gp_adds_to_them(sheet_model):
    truth, recording = on_bench(seconds=2)
    model = told(sheet_model, 0).only(["gen1"])
    terminal = model.tracker.model
    assert not terminal.dynamics.increment_gp.points.size
    # A GP that gives the rotor a push in each frame does what so much more pm would.
    gp = replace(terminal.dynamics.increment_gp, bias=np.array([[0.1 / 7.8 / 60, 0, 0, 0, 0]]))
    pushed = replace(terminal, dynamics=replace(terminal.dynamics, increment_gp=gp))
    table = replace(model, tracker=replace(model.tracker, model=pushed)).estimate(recording)
    assert (truth["gen1.pm"] - table["gen1.pm"])[40:58].mean() == pytest.approx(0.1, abs=0.005)


def test_a_linear_mean_imitates_the_sheet(phasorlens, refused, tmp_path):
    given = (f"dynamics_file={EXAMPLE}", "machines=[gen2]", "training=quick", "sheet_error=0")
    assert phasorlens("train", *given, "model.mean=linear", "tracking.enabled=false", "out=t") == 0
    model, (truth, recording) = load_model(tmp_path / "t/model"), on_bench(site="gen2", seconds=2)
    assert model.tracker.model.dynamics.increment_gp.points.size and "gen2.ifd" in model.outputs
    assert np.degrees(scores(model.estimate(recording), truth, "delta")[0]) < 0.3
    recording.to_csv(tmp_path / "r.csv", index=False)
    words = ("model_uri=t/model", "recording=r.csv", "out=e.csv", "model.mean=equations")
    assert "has model.mean=linear" in refused("estimate", *words)
