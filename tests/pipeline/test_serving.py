import http.client
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import requests
import yaml
from conftest import EXAMPLE, FIXTURES
from numba.core.caching import UserWideCacheLocator
from numpy.testing import assert_allclose
from processes import free_port, running, samples, wait_until

from phasorlens.data import read_recording
from phasorlens.data.recordings.recording import as_recording
from phasorlens.models import InputError
from phasorlens.pipeline import load_model
from phasorlens.pipeline.cache import layer_folders
from phasorlens.pipeline.machine.estimator import Fitted
from phasorlens.pipeline.reporting.mlflow_run import import_mlflow
from phasorlens.pipeline.serving.model_folder import make_paths_relative, save_model
from phasorlens.pipeline.serving.model_format import read_estimator
from phasorlens.pipeline.serving.request_body import parse_body
from phasorlens.pipeline.serving.scoring_service import ScoringService

STORED = Path(__file__).parents[1] / "stored" / "format_1"


def payload(frames, **params):
    cells = frames.astype(object).where(frames.notna(), None)
    return {"dataframe_split": cells.to_dict("split", index=False), "params": params}


def estimates(url, frames, size):
    """The frames' estimates, sent in windows of this size."""
    rows, state = [], ""
    for first in range(0, len(frames), size):
        reply = requests.post(
            url, json=payload(frames[first : first + size], state=state), timeout=60
        )
        assert reply.status_code == 200, reply.text
        rows += json.loads(reply.text, parse_constant=pytest.fail)["predictions"]
        assert rows[-1]["continued"] == bool(state)
        state = rows[-1]["state"]
    return pd.DataFrame(rows)


@pytest.fixture
def user_cache(quick_run, tmp_path, model):
    """An environment in which the model folder's copy of the code need not be compiled again.

    numba takes a cache for any source with the same content. Only Linux reads this variable.
    """
    service, subpath = ScoringService(model), UserWideCacheLocator.get_suitable_cache_subpath
    service.reply(service.example(), None)
    for layer in layer_folders():
        for source in layer.rglob("__init__.py"):
            copy = quick_run / "result/model/code/phasorlens" / source.relative_to(layer.parent)
            cached, target = source.with_name("__pycache__"), tmp_path / "numba" / subpath(copy)
            if numba.config.CACHE_DIR:
                cached = Path(numba.config.CACHE_DIR, subpath(source))
            target.mkdir(parents=True)
            for file in cached.glob("*.nb[ic]"):
                shutil.copy(file, target)
    return {"XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}


@pytest.mark.parametrize("server", ["phasorlens", "mlflow"])
def test_a_served_model(request, quick_run, tmp_path, model, fault, server):
    port, folder = free_port(), quick_run / "result/model"
    environment = request.getfixturevalue("user_cache") if server == "mlflow" else {}
    environment["MLFLOW_ALLOW_PICKLE_DESERIALIZATION"] = "false"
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
    with running(server, *words, cwd=tmp_path, **environment):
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

        shouted = frames[:5].rename(columns=lambda name: name.replace("gen1", "GEN1"))
        in_degrees = shouted.assign(**{"gen2.v_ang [deg]": np.degrees(shouted["gen2.v_ang"])})
        for body in (
            payload(in_degrees.drop(columns="gen2.v_ang")),
            {"inputs": shouted[3:].to_dict("list")},
            {"instances": shouted[3:].to_dict("records")},
            {"inputs": shouted.iloc[3].to_dict()},
        ):
            served = pd.DataFrame(requests.post(url, json=body, timeout=60).json()["predictions"])
            expected = model.estimate(frames[frames.time.isin(served.time)]).filter(like=".delta")
            assert_allclose(served[expected.columns].astype(float), expected, atol=1e-9, rtol=0)

        state, long = replies[0].state.iloc[-1], pd.DataFrame({"time": np.arange(10_001.0)})
        for body, cause in [
            (payload(frames.drop(columns="gen2.p")), "no column gen2.p"),
            (payload(frames[::-1]), "time goes back"),
            (payload(frames, state=state), "send each frame once"),
            (payload(frames, state=state[:500] + state[504:]), "state is damaged"),
            (payload(long), "at most 10000"),
            ({"nonsense": 1}, "dataframe_split"),
        ]:
            reply = requests.post(url, json=body, timeout=60)
            assert reply.status_code == 400
            assert cause in reply.text
        if server == "phasorlens":
            assert (
                "did you mean state"
                in requests.post(url, json=payload(frames, stat=state), timeout=60).text
            )
            link = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
            link.request(
                "POST",
                "/invocations",
                headers={"Content-Type": "text/csv", "Content-Length": 10**9},
            )
            assert link.getresponse().status == 413
            found = samples(requests.get(url.replace("invocations", "metrics"), timeout=5).text)
            assert [found["phasorlens_requests_total", code] for code in ("400", "413")] == [7, 1]
            assert found["phasorlens_frames_total"] == sum(map(len, replies)) + 10
    assert not list(folder.rglob("__pycache__"))


def test_the_description_holds_no_path_of_the_trainers(quick_run, tmp_path):
    """Windows is simulated, by the paths that MLflow writes there."""
    saved = yaml.safe_load((quick_run / "result/model/MLmodel").read_bytes())
    flavor = saved["flavors"]["python_function"]
    assert flavor["model_code_path"] == "pyfunc_model.py"
    for name, artifact in flavor["artifacts"].items():
        assert artifact == {"path": f"artifacts/{name}", "uri": f"artifacts/{name}"}
    artifacts = {
        name: {"path": rf"artifacts\{name}", "uri": rf"C:\Temp\{name}"}
        for name in flavor["artifacts"]
    }
    windows = flavor | {"model_code_path": r"C:\José\pyfunc_model.py", "artifacts": artifacts}
    description = tmp_path / "MLmodel"
    description.write_bytes(yaml.dump(saved | {"flavors": {"python_function": windows}}).encode())
    make_paths_relative(description)
    assert yaml.safe_load(description.read_bytes()) == saved


def test_a_state_of_the_first_release_is_not_called_damaged():
    """Commit c3fa7ef gave this one, after 40 frames."""
    state = {"state": (FIXTURES / "first_release_state.txt").read_text(encoding="ascii")}
    service = ScoringService(read_estimator(STORED / "gp_ukf"))
    with pytest.raises(InputError, match="from an earlier release; start afresh"):
        service.reply(pd.read_csv(STORED / "recording.csv")[40:45], state)


def test_the_model_folder_needs_neither_phasorlens_nor_torch(
    quick_run, tmp_path, model, fault, user_cache
):
    """-S skips the hook through which the project is installed."""
    fault[["time", *model.channels]].to_parquet(tmp_path / "r.parquet")
    code = f"""
import os, sys
sys.path += {[path for path in sys.path if path.endswith("site-packages")]!r}
sys.modules.update(dict.fromkeys(["gpytorch", "andes", "hydra", "matplotlib"]))
import mlflow, pandas
model = mlflow.pyfunc.load_model({str(quick_run / "result/model")!r})
model.predict(pandas.read_parquet("r.parquet")).to_parquet("e.parquet")
assert "model/code" in sys.modules["phasorlens.models"].__file__.replace(os.sep, "/")
assert "torch" not in sys.modules
"""
    environment = {
        **{name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
        **user_cache,
        "MLFLOW_ALLOW_PICKLE_DESERIALIZATION": "false",
        "MLFLOW_DISABLE_TELEMETRY": "true",
    }
    subprocess.run([sys.executable, "-S", "-c", code], cwd=tmp_path, env=environment, check=True)
    expected = model.estimate(fault).select_dtypes(float)
    assert_allclose(pd.read_parquet(tmp_path / "e.parquet")[expected.columns], expected, atol=1e-9)


def test_a_model_that_mlflow_loads_first_hides_no_installed_package(quick_run, tmp_path):
    code = f"""
import mlflow
mlflow.pyfunc.load_model({str(quick_run / "result/model")!r})
from phasorlens.pipeline import validate
from phasorlens.pipeline.config import default_config
assert default_config().frame_rate and "model" not in validate.__code__.co_filename
"""
    environment = os.environ | {"MLFLOW_DISABLE_TELEMETRY": "true"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


def test_a_model_loads_after_an_older_one_has_taken_the_name(tmp_path):
    """The newer is of the whole grid, which has little to compile."""
    save_model(Fitted(read_estimator(STORED / "gp_ukf_network"), None, 0.5), tmp_path / "newer")
    shutil.unpack_archive(STORED / "model.tar.xz", tmp_path, filter="data")
    code = """
import mlflow
for folder in ("model", "newer"):
    model = mlflow.pyfunc.load_model(folder)
    assert len(model.predict(model.input_example)) == 3
"""
    environment = os.environ | {"MLFLOW_DISABLE_TELEMETRY": "true", "NUMBA_CACHE_DIR": "numba"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


def test_registry_aliases_and_awkward_names(phasorlens, refused, tmp_path, fault):
    frames = fault.filter(regex="time|gen[23]")
    frames.columns = frames.columns.str.replace("gen2", "=1+1").str.replace("gen3", "<b>x</b>")
    frames.loc[300, "=1+1.v_mag"] += 0.4
    name = "x.csv" if sys.platform == "win32" else "<b>x.csv"  # which Windows forbids
    frames.to_csv(tmp_path / name)
    given = f"recordings={name}"
    assert (
        phasorlens("train", given, "training=quick", "register=grid", "alias=champion", "out=t")
        == 0
    )
    assert (
        phasorlens("estimate", "model_uri=models:/grid@champion", f"recording={name}", "out=e.csv")
        == 0
    )
    assert phasorlens("evaluate", "model_uri=models:/grid/1", given, "out=s") == 0
    text = (tmp_path / "e.csv").read_text(encoding="utf-8")
    assert ",'=1+1.delta," in text
    assert ",'=1+1.v_mag" in text
    assert ",=" not in text
    assert "<b>" not in (tmp_path / "s/report.html").read_text(encoding="utf-8")
    assert "loser" in refused("estimate", "model_uri=models:/grid@loser", f"recording={name}")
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


def test_a_single_frame_is_read_by_the_same_rules(model, fault):
    frame, service = fault[[*model.channels, "time"]][5:6], ScoringService(model)
    plain = service.reply(frame, None)
    pd.testing.assert_frame_equal(plain, service.reply(frame.rename(columns=str.upper), None))
    assert service.reply(frame.assign(time=1.7e12), None).time[0] == pytest.approx(1.7e9)
    for wrong, cause in [({"gen2.p": np.inf}, "not a finite"), ({"time": np.nan}, "no time")]:
        with pytest.raises(InputError, match=cause):
            service.reply(frame.assign(**wrong), None)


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
