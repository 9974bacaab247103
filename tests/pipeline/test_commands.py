import re

import numpy as np
import pandas as pd
import pytest

from phasorlens.data import case_path, read_recording
from phasorlens.pipeline import load_model
from phasorlens.pipeline.reporting.mlflow_run import connect

UNTRACKED = "tracking.enabled=false"


def metrics(folder):
    return pd.read_csv(folder / "metrics.csv").set_index("estimator")


def test_run_learns_as_well_as_physics_knows(quick_run):
    table = metrics(quick_run / "result")
    learned = table.loc["gp_ukf"]
    assert learned.angle_rmse_deg < min(0.2, 1.15 * table.angle_rmse_deg["ukf"])
    assert learned.speed_rmse_mhz < 3 < table.speed_rmse_mhz["no_filter"]
    assert 0.9 < learned.coverage_95 < 0.99


def test_report_stands_alone(quick_run):
    page = (quick_run / "result/report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == 2
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "1 s: fault at bus 4" in page


def test_mlflow_holds_the_run_its_children_and_its_model(quick_run, model, fault):
    store = f"sqlite:///{quick_run}/mlflow.db"
    client = connect(store)
    runs = client.search_runs([client.get_experiment_by_name("phasorlens").experiment_id])
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = {run.data.params["estimator"]: run.data.metrics for run in runs if run is not parent}
    assert {run.info.status for run in runs} == {"FINISHED"}
    assert {"seed", "data_fingerprint", "noise.sigma"} <= set(parent.data.params)
    assert len(client.get_metric_history(parent.info.run_id, "gp_ukf/increment_loss")) == 20
    for name, row in metrics(quick_run / "result").iterrows():
        assert children[name]["angle_rmse_deg"] == pytest.approx(row.angle_rmse_deg)
    fetched = load_model(f"runs:/{parent.info.run_id}/model", store)
    pd.testing.assert_frame_equal(fetched.estimate(fault[:20]), model.estimate(fault[:20]))


def test_unchanged_stages_are_not_run_again(quick_run, phasorlens, capsys, tmp_path):
    same = ("run", "training=quick", "scenario=fault", "scenario.duration=6", UNTRACKED)
    assert phasorlens(*same, "estimator=no_filter") == 0
    assert "working" not in capsys.readouterr().err
    assert len(list(tmp_path.glob("outputs/*/metrics.csv"))) == 1
    assert phasorlens(*same, "estimator=no_filter", "noise.sigma=0.001") == 0
    assert re.findall("(.*): working", capsys.readouterr().err) == ["tuning no_filter"]


def test_a_sweep_lands_in_one_experiment(quick_run, phasorlens, tmp_path):
    words = ("training=quick", "scenario=fault", "scenario.duration=6", "estimator=no_filter")
    assert phasorlens("run", "-m", "noise.sigma=0.001,0.01", *words, "out=sweep") == 0
    quiet, loud = (metrics(tmp_path / "sweep" / job).speed_rmse_mhz.item() for job in "01")
    assert quiet < loud
    runs = connect(f"sqlite:///{tmp_path}/mlflow.db").search_runs(["1"], "params.command = 'run'")
    assert sorted(run.data.params["noise.sigma"] for run in runs) == ["0.001", "0.01"]


def test_evaluate_and_estimate_agree_with_run(quick_run, phasorlens, tmp_path, model, fault):
    uri, file = f"model_uri={quick_run}/result/model", quick_run / "fault.csv"
    assert phasorlens("evaluate", uri, f"recordings={file}", "out=scores", UNTRACKED) == 0
    expected = metrics(quick_run / "result").angle_rmse_deg["gp_ukf"]
    assert metrics(tmp_path / "scores").angle_rmse_deg.item() == pytest.approx(expected)
    assert phasorlens("estimate", uri, f"recording={file}", "out=é (1), b's.parquet") == 0
    written = pd.read_parquet(tmp_path / "é (1), b's.parquet")
    pd.testing.assert_frame_equal(written, model.estimate(fault))


def test_physics_estimate_on_an_edited_case(phasorlens, tmp_path):
    text = case_path("ieee14").read_text("utf-8").replace("order: 6, mva: 25", "order: 2, mva: 25")
    (tmp_path / "mine.yaml").write_text(
        text.replace("frequency: 60", "frequency: 50").replace("1.395", "0"), "utf-8"
    )
    case = ("case_file=mine.yaml", "training=quick")
    words = ("scenario=fault", "scenario.duration=4", "frame_rate=25", "out=r.csv")
    assert phasorlens("simulate", *case, *words) == 0
    assert phasorlens("estimate", *case, "estimator=ekf", "recording=r.csv", "out=e.csv") == 0
    truth, estimates = read_recording(tmp_path / "r.csv"), pd.read_csv(tmp_path / "e.csv")
    assert "gen8.eq2" not in estimates
    error = (estimates.filter(regex="delta$") - truth.filter(like="delta"))[25:].to_numpy()
    assert np.degrees(np.sqrt(np.mean(error**2))) < 0.25
    assert np.abs(error / estimates.filter(like="delta_std")[25:]).max(axis=None) < 4.5


@pytest.mark.parametrize(
    ("dropped", "limit"), [("nothing", 0.25), (r"\.(pm|vf)", 0.35), (r"\.e[dq]2", 0.35)]
)
def test_training_on_a_users_noisy_recordings(quick_run, phasorlens, tmp_path, dropped, limit):
    assert phasorlens("simulate", "training=quick", "training.transients=20", "out=set") == 0
    for file in [*(tmp_path / "set").iterdir(), quick_run / "fault.csv"]:
        table = pd.read_csv(file).filter(regex="time|gen[12]")
        table = table.drop(columns=table.filter(regex=dropped).columns)
        table.columns = table.columns.str.replace("gen1", "<b>$x_</b>").str.replace("gen2", "=1+1")
        table.to_csv(tmp_path / file.parent.name.replace("quick_run", "") / file.name, index=False)
    assert phasorlens("train", "training=quick", "recordings=set", "out=t", UNTRACKED) == 0
    assert (
        phasorlens("evaluate", "model_uri=t/model", "recordings=fault.csv", "out=t", UNTRACKED) == 0
    )
    assert metrics(tmp_path / "t").angle_rmse_deg.item() < limit


def test_validation_outside_the_training_range_is_warned_of(fault, phasorlens, tmp_path, capsys):
    (tmp_path / "set").mkdir()
    for k in range(2):
        table = fault.filter(regex="time|gen2").assign(**{"gen2.vf": fault["gen2.vf"] + 5 * k})
        table.to_csv(tmp_path / f"set/{k}.csv", index=False)
    words = ("estimator=linear_ukf", "training=quick", "recordings=set", "out=t", UNTRACKED)
    assert phasorlens("train", *words) == 0
    assert "of gen2 lie largely outside the training range" in capsys.readouterr().err


def test_whole_grid_model_is_stored_and_trajectories(quick_run, phasorlens, tmp_path, fault):
    words = ("training=quick", "scenario=fault", "scenario.duration=6", UNTRACKED)
    assert phasorlens("run", "estimator=gp_ukf_network", *words, "out=r") == 0
    estimates = load_model(tmp_path / "r/model").estimate(fault)
    error = (estimates.filter(regex="delta$") - fault.filter(like="delta"))[30:].to_numpy()
    scored = metrics(tmp_path / "r").angle_rmse_deg.item()
    assert np.degrees(np.sqrt(np.mean(error**2))) == pytest.approx(scored)
    assert scored < 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="gen2.q"), "has no column gen2.q"),
        (lambda t: t.drop(columns="gen2.pm"), "training.inputs=[]"),
        (lambda t: t.rename(columns=lambda c: c.replace("gen3", "gen4")), "site gen4"),
        (lambda t: t.iloc[::-1], "line 3: time goes back"),
        (lambda t: t.iloc[::9], "6.667 frames/s"),
        (lambda t: t.assign(**{"gen1.v_mag": 13_800.0}), "gen1.v_mag is about 1.38e+04"),
        (lambda t: t.assign(**{"gen1.v_ang": np.degrees(t["gen1.v_ang"])}), "like degrees"),
    ],
)
def test_a_wrong_recording_gets_one_line(quick_run, refused, tmp_path, fault, change, message):
    change(fault).to_csv(tmp_path / "r.csv", index=False)
    line = refused(
        "estimate", f"model_uri={quick_run}/result/model", "recording=r.csv", "out=e.csv"
    )
    assert "r.csv" in line
    assert message in line
    assert not (tmp_path / "e.csv").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fly", "no command fly"),
        ("run trainig.steps=3", "no option trainig.steps"),
        ("run noise.sgma=1", "did you mean sigma"),
        ("run +training.stepz=3", "training.stepz is not a known key; did you mean steps"),
        ("run noise.sigma=-1", "noise.sigma is -1"),
        ("run experiment=nope", "wrong_parameters"),
        ("run estimator=ukff", "'ukf'"),
        ("run scenarios=[nope]", "no scenario nope"),
        ("run seed=1,2", "add -m"),
        ("run seed=[", "cannot read"),
        ("estimate --recording r.csv", "no flag --recording"),
        ("run case=my/grid.m", "case_file="),
        ("run fault", "key=value"),
        ("run case_file=nope.yaml", "nope.yaml does not exist"),
        ("simulate scenario=fault scenario.events.0.bus=99", "scenario fault: the case has no bus"),
        ("simulate out=r.csv", "add scenario=NAME"),
        ("train", "needs recordings=DIR"),
        ("train recordings=.", "holds no recordings"),
    ],
)
def test_a_wrong_option_gets_one_line(refused, words, message):
    assert message in refused(*words.split())


def test_training_needs_true_states(refused, tmp_path, fault):
    fault.drop(columns=fault.filter(like="delta").columns).to_csv(tmp_path / "r.csv")
    assert "r.csv has no true state gen1.delta" in refused("train", "recordings=.", "out=t")


def test_inputs_are_never_overwritten(quick_run, refused, tmp_path, fault):
    fault.to_csv(tmp_path / "r.csv")
    try:
        (tmp_path / "link.csv").symlink_to("r.csv")
    except OSError:  # Windows grants few users a symbolic link.
        (tmp_path / "link.csv").hardlink_to(tmp_path / "r.csv")
    (tmp_path / "t/model").mkdir(parents=True)
    uri = f"model_uri={quick_run}/result/model"
    assert "would change the input" in refused("estimate", uri, "recording=r.csv", "out=link.csv")
    assert "would change the input" in refused("evaluate", uri, "recordings=.", "out=.")
    assert "not a phasorlens model" in refused("train", "recordings=r.csv", "out=t")
    assert "already holds model" in refused("simulate", "out=t")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_andes_recordings_train_a_model(phasorlens, tmp_path):
    pytest.importorskip("andes")
    case = ("case=andes14", "training=quick", "training.duration=2", "noise=none")
    assert phasorlens("simulate", *case, "out=set") == 0
    words = ("case=andes14", "scenario=fault", "scenario.duration=2.5", "out=unseen.csv")
    assert phasorlens("simulate", *words) == 0
    assert phasorlens("train", "training=quick", "recordings=set", "out=t", UNTRACKED) == 0
    assert (
        phasorlens("evaluate", "model_uri=t/model", "recording=unseen.csv", "out=t", UNTRACKED) == 0
    )
    assert metrics(tmp_path / "t").angle_rmse_deg.item() < 0.25


def test_true_angles_in_degrees_and_noise_on_an_unknown_site(quick_run, refused, tmp_path, fault):
    fault.assign(**{"gen1.delta": np.degrees(fault["gen1.delta"])}).to_csv(tmp_path / "r.csv")
    words = (f"model_uri={quick_run}/result/model", "recording=r.csv", "out=s")
    assert "gen1.delta looks like degrees" in refused("evaluate", *words)
    assert "names gen22" in refused("estimate", *words, "+noise.channels.gen22.p=0.1")


def test_help_explains_the_keys(phasorlens, capsys):
    assert phasorlens("estimate", "--help") == 0
    shown = capsys.readouterr().out
    assert "wrong_parameters" in shown
    assert "false_alarm: 0.05  # the share" in shown


def test_events_that_change_nothing_are_named(phasorlens, capsys):
    words = ("scenario=topology", "scenario.duration=1.5", "scenario.events.0.kind=close")
    assert phasorlens("simulate", *words, "out=r.csv") == 0
    messages = capsys.readouterr().err
    assert "line 2-4 closes when it is closed already" in messages
    assert "line 2-3 opens at 10 s, after the end" in messages


@pytest.mark.slow
def test_whole_grid_model_of_one_transient_does_not_drift(phasorlens, tmp_path):
    words = ("experiment=published_gp_ukf", "estimators=[gp_ukf_network]", "training=quick")
    assert phasorlens("run", *words, "scenario=double_outage", UNTRACKED, "out=r") == 0
    assert metrics(tmp_path / "r").relative_error_max_pct.item() < 10


def test_a_machine_far_larger_than_its_base_is_learned(quick_run, phasorlens, tmp_path, capsys):
    assert phasorlens("simulate", "training=quick", "noise=none", "out=set") == 0
    for file in [*(tmp_path / "set").iterdir(), quick_run / "fault.csv"]:
        table = pd.read_csv(file).filter(regex="time|gen1")
        table[["gen1.p", "gen1.q", "gen1.pm"]] *= 100
        table.to_csv(tmp_path / file.parent.name.replace("quick_run", "") / file.name, index=False)
    noise = ("noise.quantities={p:0.56,q:0.56,pm:0.56}", UNTRACKED, "out=t")
    assert phasorlens("train", "training=quick", "recordings=set", *noise) == 0
    assert "is taken as per unit" in capsys.readouterr().err
    assert phasorlens("evaluate", "model_uri=t/model", "recordings=fault.csv", *noise) == 0
    assert metrics(tmp_path / "t").angle_rmse_deg.item() < 0.2
