import http.client
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests
from conftest import EXAMPLE
from numpy.testing import assert_allclose
from processes import free_port, running, wait_until

from phasorlens.data import read_recording
from phasorlens.data.recordings.recording import as_recording
from phasorlens.models import InputError
from phasorlens.pipeline import load_model
from phasorlens.pipeline.reporting.mlflow_run import import_mlflow
from phasorlens.pipeline.serving.model_format import read_estimator
from phasorlens.pipeline.serving.request_body import parse_body
from phasorlens.pipeline.serving.scoring_service import ScoringService

STORED = Path(__file__).parents[1] / "stored" / "format_1"


def request(frames, **params):
    cells = frames.astype(object).where(frames.notna(), None)
    return {"dataframe_split": cells.to_dict("split", index=False), "params": params}


def estimates(url, frames, size):
    """The frames' estimates, sent in windows of this size."""
    rows, state = [], ""
    for first in range(0, len(frames), size):
        reply = requests.post(
            url, json=request(frames[first : first + size], state=state), timeout=60
        )
        assert reply.status_code == 200, reply.text
        rows += json.loads(reply.text, parse_constant=pytest.fail)["predictions"]
        assert rows[-1]["continued"] == bool(state)
        state = rows[-1]["state"]
    return pd.DataFrame(rows)


@pytest.mark.parametrize("server", ["phasorlens", "mlflow"])
def test_a_served_model(quick_run, tmp_path, model, fault, server):
    port, folder = free_port(), quick_run / "result/model"
    words = ("serve", f"model_uri={folder}", f"port={port}")
    if server == "mlflow":
        words = (
            "models",
            "serve",
            "-m",
            folder,
            "-h",
            "127.0.0.1",
            "-p",
            port,
            "--env-manager",
            "local",
        )
    url, frames = f"http://127.0.0.1:{port}/invocations", fault[["time", *model.channels]][:120]
    frames = frames.drop(index=[14, 15]).assign(**{"gen2.q": frames["gen2.q"][3:]})
    with running(server, *words, cwd=tmp_path, MLFLOW_ALLOW_PICKLE_DESERIALIZATION="false"):
        wait_until(lambda: requests.get(url.replace("invocations", "ping"), timeout=5).ok, 180)
        clients = [
            (frames, 1000),
            (frames, 7),
            (frames[50:], 1),
            (frames.filter(regex="time|gen3"), 30),
        ]
        with ThreadPoolExecutor(4) as pool:
            replies = list(pool.map(lambda client: estimates(url, *client), clients))
        for (sent, _), served in zip(clients, replies, strict=True):
            expected = model.estimate(sent).select_dtypes(float)
            assert_allclose(served[expected.columns].astype(float), expected, atol=1e-9, rtol=0)

        state, long = replies[0].state.iloc[-1], pd.DataFrame({"time": np.arange(10_001.0)})
        for body, cause in [
            (request(frames.drop(columns="gen2.p")), "no column gen2.p"),
            (request(frames[::-1]), "time goes back"),
            (request(frames, state=state), "send each frame once"),
            (request(frames, state=state[:500] + state[504:]), "state is damaged"),
            (request(long), "at most 10000"),
            ({"nonsense": 1}, "dataframe_split"),
        ]:
            reply = requests.post(url, json=body, timeout=60)
            assert reply.status_code == 400
            assert cause in reply.text
        if server == "phasorlens":
            assert (
                "did you mean state"
                in requests.post(url, json=request(frames, stat=state), timeout=60).text
            )
            link = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
            link.request(
                "POST",
                "/invocations",
                headers={"Content-Type": "text/csv", "Content-Length": 10**9},
            )
            assert link.getresponse().status == 413


def test_the_model_folder_needs_neither_phasorlens_nor_torch(quick_run, tmp_path, model, fault):
    """-S skips the hook through which the project is installed."""
    fault[["time", *model.channels]].to_parquet(tmp_path / "r.parquet")
    code = f"""
import sys
sys.path += {[path for path in sys.path if path.endswith("site-packages")]!r}
sys.modules.update(dict.fromkeys(["gpytorch", "andes", "hydra", "matplotlib"]))
import mlflow, pandas
model = mlflow.pyfunc.load_model({str(quick_run / "result/model")!r})
model.predict(pandas.read_parquet("r.parquet")).to_parquet("e.parquet")
assert "model/code" in sys.modules["phasorlens.models"].__file__ and "torch" not in sys.modules
"""
    environment = {
        "MLFLOW_ALLOW_PICKLE_DESERIALIZATION": "false",
        "MLFLOW_DISABLE_TELEMETRY": "true",
    }
    subprocess.run([sys.executable, "-S", "-c", code], cwd=tmp_path, env=environment, check=True)
    expected = model.estimate(fault).select_dtypes(float)
    assert_allclose(pd.read_parquet(tmp_path / "e.parquet")[expected.columns], expected, atol=1e-9)


def test_registry_aliases_and_awkward_names(phasorlens, refused, tmp_path, fault):
    frames = fault.filter(regex="time|gen[23]")
    frames.columns = frames.columns.str.replace("gen2", "=1+1").str.replace("gen3", "<b>x</b>")
    frames.loc[300, "=1+1.v_mag"] += 0.4
    frames.to_csv(tmp_path / "<b>x.csv")
    given = "recordings=<b>x.csv"
    assert (
        phasorlens("train", given, "training=quick", "register=grid", "alias=champion", "out=t")
        == 0
    )
    assert (
        phasorlens("estimate", "model_uri=models:/grid@champion", "recording=<b>x.csv", "out=e.csv")
        == 0
    )
    assert phasorlens("evaluate", "model_uri=models:/grid/1", given, "out=s") == 0
    text = (tmp_path / "e.csv").read_text()
    assert ",'=1+1.delta," in text
    assert ",'=1+1.v_mag" in text
    assert ",=" not in text
    assert "<b>" not in (tmp_path / "s/report.html").read_text()
    assert "loser" in refused("estimate", "model_uri=models:/grid@loser", "recording=<b>x.csv")
    assert load_model(tmp_path / "t/model").sites[0].name == "=1+1"


@pytest.mark.parametrize("name", ["gp_ukf", "gp_ukf_network"])
def test_a_stored_model_of_format_1_still_estimates(name):
    recording = read_recording(STORED / "recording.csv")
    table = read_estimator(STORED / name).estimate(recording)
    error = (table["gen2.delta"] - recording["gen2.delta"])[30:]
    assert np.degrees(np.sqrt(np.mean(error**2))) < (0.2 if name == "gp_ukf" else 5)


def test_the_example_is_accepted_after_training_on_extreme_fields(model):
    service = ScoringService(replace(model, ranges={**model.ranges, "gen2.vf": [0.0, 46.0]}))
    assert service.reply(service.example(), None)["gen2.delta"].notna().all()


def test_time_stamps_go_on_from_window_to_window(model, fault):
    frames, service = fault[["time", *model.channels]][:40], ScoringService(model)
    stamps = pd.Timestamp("2024-03-15T23:59:59.7Z") + pd.to_timedelta(frames.time, unit="s")
    stamped = frames.assign(time=stamps.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"))
    state = {"state": service.reply(stamped[:15], None).state.iloc[-1]}
    later, expected = service.reply(stamped[15:], state), model.estimate(frames)[15:]
    assert_allclose(later[["time", "gen2.delta"]], expected[["time", "gen2.delta"]], atol=2e-6)
    with pytest.raises(InputError, match="stamps in all, or seconds in all"):
        service.reply(frames[15:], state)


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("text/csv", b"time,g.p\n0,1.5,\n"),
        ("text/csv", b"\xef\xbb\xbftime;g.p;\r\n0;1,5;\r\n"),
        ("application/json", b'{"inputs": {"time": 0, "g.p": 1.5}}'),
        ("application/json", b'{"inputs": {"time": [0], "g.p": [1.5]}}'),
        ("application/json", b'{"instances": [{"time": 0, "g.p": 1.5}]}'),
    ],
)
def test_bodies_of_each_form(kind, body):
    frames = as_recording(parse_body(kind, body)[0]).frames
    assert frames.to_dict("list") == {"time": [0], "g.p": [1.5]}


@pytest.mark.parametrize("alias", ["latest", "LATEST", "v1"])
def test_an_alias_that_mlflow_reserves_is_refused_at_once(refused, alias):
    assert "alias is not valid" in refused("train", "register=grid", f"alias={alias}")


def test_a_store_that_fails_in_mid_run_costs_one_warning(phasorlens, tmp_path, monkeypatch, capsys):
    def fail(*_, **__):
        raise import_mlflow().MlflowException("connection refused")

    monkeypatch.setattr(import_mlflow().MlflowClient, "log_batch", fail)
    words = (f"dynamics_file={EXAMPLE}", "machines=[gen2]", "training=quick", "training.duration=1")
    assert phasorlens("train", *words, "out=r") == 0
    assert capsys.readouterr().err.count("MLflow's store failed") == 1
    assert load_model(tmp_path / "r/model").sites[0].name == "gen2"
