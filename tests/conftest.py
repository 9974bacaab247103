import os
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from phasorlens.data import read_recording
from phasorlens.data.cases import load_case
from phasorlens.pipeline import cli, load_model

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def common(tmp_path_factory):
    """A folder that all test processes share, which also holds the cache of stages."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    return folder


def call(folder, *words):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        patch.setattr(sys, "argv", ["phasorlens", *map(str, words), "workers=1"])
        return cli.main()


@pytest.fixture
def phasorlens(common, tmp_path):
    """Runs a command in the test's own folder, and returns the exit status."""
    return lambda *words: call(tmp_path, *words)


@pytest.fixture
def refused(phasorlens, capsys):
    """Runs a command that must fail, and returns its one line."""

    def run(*words):
        capsys.readouterr()
        assert phasorlens(*words) == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.fixture(scope="session")
def quick_run(common):
    """The folder of a small whole run: result/, mlflow.db, and its scenario as fault.csv."""
    folder = common / "quick_run"
    with FileLock(common / "quick_run.lock"):
        if not (folder / "fault.csv").exists():
            folder.mkdir(exist_ok=True)
            test = ("scenario=fault", "scenario.duration=6")
            estimators = "estimators=[gp_ukf,ukf,no_filter]"
            assert call(folder, "run", "training=quick", *test, estimators, "out=result") == 0
            assert call(folder, "simulate", *test, "out=fault.csv") == 0
    return folder


@pytest.fixture(scope="session")
def model(quick_run):
    return load_model(quick_run / "result" / "model")


@pytest.fixture
def fault(quick_run):
    return read_recording(quick_run / "fault.csv")


@pytest.fixture(scope="session")
def ieee14():
    return load_case("ieee14")


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the reference and sample files in ../shared")
    return SHARED
