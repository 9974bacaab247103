"""What earlier releases stored. The expected estimates are those that each release gave."""

import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from phasorlens.data import read_recording
from phasorlens.pipeline.model_format import read_estimator
from phasorlens.pipeline.scoring_service import ScoringService

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize(
    "name",
    [path.parent.relative_to(STORED).as_posix() for path in sorted(STORED.glob("*/*/arrays.npz"))],
)
def test_a_stored_model_keeps_its_columns_and_numbers(name):
    folder = STORED / name
    table = read_estimator(folder).estimate(read_recording(folder.parent / "recording.csv"))
    expected = pd.read_parquet(folder / "estimates.parquet")
    # That release rejected a good voltage as the fault began, which was wrong from there on.
    if name == "format_2/sheet":
        assert expected.bad_data[59] == "gen2.v_mag" and not table.bad_data.any()
        for each in (table, expected):
            each.loc[59:, each.filter(like="gen2.").columns], each.loc[59, "bad_data"] = 0.0, ""
    # A sheet's deviations come from finite differences, whose rounding differs between processors.
    pd.testing.assert_frame_equal(table, expected, atol=1e-8, rtol=1e-7)


@pytest.mark.parametrize("name", ["format_1/gp_ukf", "format_2/sheet", "format_3/sheet"])
def test_a_client_goes_on_from_the_state_that_an_earlier_release_gave_it(name):
    """Each is after 40 frames. The first is format 2's, cut to end where format 1's did."""
    folder = STORED / name
    window = pd.read_csv(folder.parent / "recording.csv")[40:55]
    state = {"state": (folder / "state.txt").read_text("utf-8")}
    reply = ScoringService(read_estimator(folder)).reply(window, state)
    expected = pd.read_parquet(folder / "estimates.parquet")[40:55].filter(regex="delta|omega")
    assert reply[expected.columns].to_numpy(float) == pytest.approx(expected.to_numpy(), abs=1e-8)


def test_a_whole_folder_of_format_1_loads_in_mlflow_beside_this_release(tmp_path):
    shutil.unpack_archive(STORED / "format_1/model.tar.xz", tmp_path, filter="data")
    code = f"""
import sys, phasorlens.pipeline, mlflow, pandas
model = mlflow.pyfunc.load_model("model")
frames = pandas.read_csv({str(STORED / "format_1/recording.csv")!r})
model.predict(frames.filter(regex="time|gen2.(v_|p|q|vf)")).to_parquet("e.parquet")
assert not [m for m in sys.modules.values() if "model/code" in str(getattr(m, "__file__", ""))]
"""
    environment = {"MLFLOW_DISABLE_TELEMETRY": "true"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    expected = pd.read_parquet(STORED / "format_1/gp_ukf/estimates.parquet")
    table = pd.read_parquet(tmp_path / "e.parquet").drop(columns=["continued", "state"])
    pd.testing.assert_frame_equal(table, expected, atol=1e-8, rtol=0)
