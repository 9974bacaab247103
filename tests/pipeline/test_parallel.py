import logging
import os
import threading
from contextlib import ExitStack

import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from processes import free_port, running, wait_until

from phasorlens.models.parallel import parallel_map
from phasorlens.pipeline.config import Parallel, default_config
from phasorlens.pipeline.reporting.mlflow_run import connect
from phasorlens.pipeline.workers import workers

SMALL = ("training=quick", "scenario=fault", "scenario.duration=6")


def figures(folder):
    return pd.read_csv(folder / "metrics.csv", index_col="estimator").drop(columns="ms_per_frame")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_cluster_that_loses_a_worker_gives_the_same_result(quick_run, tmp_path):
    port = free_port()
    address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
    scheduler = ("dask", "scheduler", *local, "--port", port, "--dashboard-address", "127.0.0.1:0")
    worker = (
        "dask",
        "worker",
        address,
        *local,
        "--nthreads",
        1,
        "--no-nanny",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    words = (
        *SMALL,
        "estimators=[gp_ukf,ukf,no_filter]",
        "cache=null",
        "tracking.enabled=false",
        "out=r",
    )
    with ExitStack() as stack:
        for command in (scheduler, worker, worker):
            stack.enter_context(running(*command, cwd=tmp_path))
        client = stack.enter_context(Client(address, timeout=60))
        client.wait_for_workers(2, timeout=60)
        pids = client.run(os.getpid)
        run = stack.enter_context(
            running(
                "phasorlens",
                "run",
                *words,
                "parallel=dask",
                f"parallel.address={address}",
                cwd=tmp_path,
            )
        )
        wait_until(lambda: sum(map(bool, client.processing().values())) == 2)
        psutil.Process(next(iter(pids.values()))).kill()
        assert run.wait(240) == 0
        assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(figures(tmp_path / "r"), figures(quick_run / "result"), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("launcher", "jobs"), [("joblib", 3), ("submitit_local", 2)])
@pytest.mark.exhaustive
def test_sweep_jobs_that_start_on_a_new_store_all_land(quick_run, tmp_path, launcher, jobs):
    sweep = "noise.sigma=" + ",".join(str(0.001 * (k + 1)) for k in range(jobs))
    words = (*SMALL, "estimator=no_filter", "workers=1", "out=r", f"hydra/launcher={launcher}")
    together = ["hydra.launcher.n_jobs=3"] * (launcher == "joblib")
    with running("phasorlens", "run", "-m", sweep, *words, *together, cwd=tmp_path) as run:
        assert run.wait(300) == 0
    runs = connect(f"sqlite:///{tmp_path}/mlflow.db").search_runs(["1"])
    assert [run.info.status for run in runs] == ["FINISHED"] * 2 * jobs
    assert len(list(tmp_path.glob("r/*/metrics.csv"))) == jobs


def test_a_cluster_needs_its_address(refused):
    assert "parallel.address" in refused("run", "parallel=dask")


def test_a_sweep_that_changes_folder_keeps_the_callers_paths(phasorlens, tmp_path):
    (tmp_path / "r.csv").write_text("time,bus1.v_mag\n0,1\n", "utf-8")
    words = ("estimator=wls", "recording=r.csv", "out=e.csv", "noise.sigma=0.1,0.2")
    assert phasorlens("estimate", "-m", *words, "hydra.job.chdir=true") == 0
    assert sorted(path.name for path in tmp_path.glob("e*")) == ["e_0.csv", "e_1.csv"]


def test_a_scheduler_with_no_worker_is_waited_for(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("phasorlens"), "propagate", True)
    local = dict(processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None)
    with LocalCluster(n_workers=0, **local) as cluster, caplog.at_level("INFO", "phasorlens"):
        parallel = Parallel(backend="dask", address=cluster.scheduler_address)
        threading.Timer(1, cluster.scale, [1]).start()
        with workers(default_config().model_copy(update={"parallel": parallel})):
            assert parallel_map([int, float], "") == [0, 0]
    assert "has no worker yet" in caplog.text
