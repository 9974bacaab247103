"""Calibration from a shaft sensor and the field current, on machines that obey no sheet."""

import re

import numpy as np
import pandas as pd
import pytest

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import EXAMPLE, SheetFile
from phasorlens.data.simulation.field_plant import unmodelled
from phasorlens.data.simulation.sensors import sense
from phasorlens.models.plant.machines import Machines
from phasorlens.models.plant.motion import steady_state
from phasorlens.pipeline import calibrate, load_model, validate
from phasorlens.pipeline.calibration.calibration import trained
from phasorlens.pipeline.config import default_config
from phasorlens.pipeline.machine.sheet_fitting import fit_to_sheets
from phasorlens.pipeline.serving.model_folder import save_model

FILE = SheetFile.read(EXAMPLE)
SHEETS = FILE.sheets(None)
NOISE = Noise(sigma=3e-4, quantities={"rotor_angle": 1e-3})
LOADS = np.random.default_rng(0).uniform([0.97, 0.5, -0.05], [1.06, 0.9, 0.4], (10, 3))


def steady(site, sheet, load, channels=("rotor_angle",), seconds=3):
    """Running at one load, with the true δ and ifd as `delta` and `ifd_true`."""
    v, p, q = load
    state = steady_state(Machines.of([sheet.parameters()]), np.array([v]), np.array([p + 1j * q]))
    delta, ifd = state[0][0], state[-1][0]
    columns = {"v_mag": v, "v_ang": 0.0, "p": p, "q": q, "delta": delta}
    columns |= {name: {"rotor_angle": delta, "ifd": 730 * ifd}[name] for name in channels}
    exact = pd.DataFrame(columns, index=range(60 * seconds)).add_prefix(f"{site}.")
    exact.insert(0, "time", exact.index / 60)
    return sense(exact, NOISE, 0, str(load))


def angle(model, recording, site):
    """Its error and its deviation in degrees, once the start is over."""
    table = model.estimate(recording)[90:]
    error = table[f"{site}.delta"] - recording[f"{site}.delta"][90:]
    return np.degrees(error.abs().max()), np.degrees(table[f"{site}.delta_std"].median())


@pytest.fixture(scope="module")
def hydro():
    truth = unmodelled(SHEETS["gen2"], np.random.default_rng(3))
    result = calibrate(EXAMPLE, [steady("gen2", truth, load) for load in LOADS])
    return truth, result, result.train()


def test_steady_running_teaches_a_saturation_that_no_sheet_has(hydro):
    truth, result, model = hydro
    assert result.summary.gp_q.tolist() == ["kept"]
    for load in ([1.0, 0.6, 0.1], [1.04, 0.8, 0.3]):
        error, deviation = angle(model, steady("gen2", truth, load), "gen2")
        assert error < 0.15 and deviation < 0.5


def test_the_band_widens_and_covers_at_a_load_that_was_not_seen(hydro):
    truth, _, model = hydro
    seen = angle(model, steady("gen2", truth, [1.0, 0.7, 0.1]), "gen2")[1]
    error, deviation = angle(model, steady("gen2", truth, [0.9, 1.0, -0.4]), "gen2")
    assert deviation > 1.5 * seen and error < 1.96 * deviation


def test_a_stored_model_keeps_its_learned_saturation(hydro, tmp_path):
    truth, result, model = hydro
    save_model(trained(result, "gp_ukf", default_config()), tmp_path / "model")
    recording = steady("gen2", truth, [1.0, 0.6, 0.1])
    pd.testing.assert_frame_equal(
        load_model(tmp_path / "model").estimate(recording), model.estimate(recording)
    )


def test_the_field_current_in_any_unit_gives_the_saturation():
    sheet = SHEETS["gen2"]
    truth = sheet.scaled({"s10": 0.5, "s12": 0.5})
    loads = np.random.default_rng(1).uniform([0.9, 0.0, -0.4], [1.12, 0.9, 0.5], (16, 3))
    result = calibrate(EXAMPLE, [steady("gen2", truth, load, ["ifd"]) for load in loads])
    table = result.parameters.set_index("parameter")
    assert table.determined.s12
    assert table.estimate.s10 == pytest.approx(0.06, abs=0.015)
    assert table.estimate.s12 == pytest.approx(0.2, abs=0.03)
    assert f"{table.estimate.s12:g}".encode() in result.dyr


@pytest.mark.parametrize("site", SHEETS)
def test_a_right_sheet_is_confirmed_and_kept(site):
    recordings = [steady(site, SHEETS[site], load, ["rotor_angle", "ifd"]) for load in LOADS[:5]]
    result = calibrate(EXAMPLE, recordings)
    assert result.dyr == EXAMPLE.read_bytes()
    assert "kept" not in result.summary[["gp_d", "gp_q"]].iloc[0].tolist()
    (row,) = validate(EXAMPLE, recordings[0]).itertuples()
    assert row.verdict == "too_quiet" and "a wrong inertia might not show" in row.reason


def test_a_shaft_sensor_shows_a_wrong_xq_with_no_event():
    recording = steady("gen2", SHEETS["gen2"].scaled({"xq": 0.75}), LOADS[0])
    row = validate(EXAMPLE, recording).iloc[0]
    assert row.verdict == "misfit" and re.match(r"xq seems 2[3-7] % smaller", row.reason)
    # The true state says the same, but is never read.
    assert validate(EXAMPLE, recording.drop(columns="gen2.rotor_angle")).verdict[0] == "too_quiet"


def test_a_sensor_that_was_never_zeroed_is_named_and_left_out(caplog):
    recordings = [steady("gen2", SHEETS["gen2"], load) for load in LOADS[:4]]
    for each in recordings:
        each["gen2.rotor_angle"] += 1.0
    assert calibrate(EXAMPLE, recordings).dyr == EXAMPLE.read_bytes()
    assert re.search(r"rotor_angle's zero seems 5\d.\d° off", caplog.text)


@pytest.mark.slow
def test_the_example_has_something_to_correct(phasorlens, tmp_path):
    assert phasorlens("example", "out=ex") == 0
    assert phasorlens("example", "out=ex") == 2
    shipped = EXAMPLE.parents[2] / "examples"
    assert (tmp_path / "ex/sheet.dyr").read_bytes() == (shipped / "sheet.dyr").read_bytes()
    check = read_recording(shipped / "check.csv")
    pd.testing.assert_frame_equal(read_recording(tmp_path / "ex/check.csv"), check, atol=1e-4)
    words = ("dynamics_file=ex/sheet.dyr", "recordings=ex/recordings", "machines=[gen2]")
    assert phasorlens("calibrate", *words, "out=c") == 0
    error = load_model(tmp_path / "c/model").estimate(check)["gen2.delta"] - check["gen2.delta"]
    assert np.degrees(np.sqrt(np.mean(error**2))) < 0.4
    assert "Saturation of the q axis" in (tmp_path / "c/report.html").read_text(encoding="utf-8")


def test_the_q_axis_does_not_give_the_d_axis_a_curve():
    sheet = SHEETS["gen1"]
    truth = unmodelled(sheet, np.random.default_rng(3))
    table = calibrate(EXAMPLE, [steady("gen1", truth, load) for load in LOADS]).parameters
    for row in table[table.parameter.isin(["s10", "xq1"])].itertuples():
        assert abs(row.estimate - sheet.values[row.parameter]) < 3 * row.std


@pytest.mark.parametrize("site", SHEETS)
def test_the_band_of_a_true_test_sheet_allows_for_saturation(site):
    config = default_config().model_copy(update={"sheet_error": 0.03})
    model = fit_to_sheets("gp_ukf", {site: SHEETS[site]}, 60, 60, config).estimator
    truth = unmodelled(SHEETS[site], np.random.default_rng(3))
    error, deviation = angle(model, steady(site, truth, [1.04, 0.8, 0.1]), site)
    assert 1 < error < 1.96 * deviation
