"""Verdicts over all of a unit's recordings, where a plausible method would give a wrong one."""

import re

import numpy as np
import pytest
from conftest import EXAMPLE, FAULTS, TERMINAL

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.field_plant import FieldPlant
from phasorlens.data.simulation.sensors import sense
from phasorlens.pipeline import calibrate, validate

EXAMPLES = EXAMPLE.parents[2] / "examples"
FILE = SheetFile.read(EXAMPLE)


def verdicts(dyr, recordings, **options):
    return validate(dyr, recordings, pooled=True, **options).set_index("part")


def test_ten_ordinary_minutes_of_a_right_record_fit_and_change_nothing(shared):
    folder = shared / "faults/verdicts/ten_minutes"
    given = (folder / "plant.dyr", folder / "ten_minutes.parquet")
    table = verdicts(*given)
    assert table.verdict.unit == "fits" and table.reason.str.len().max() < 300
    assert calibrate(*given).dyr == given[0].read_bytes()


def test_a_unit_that_does_not_play_back_does_not_fit():
    folder = FAULTS / "verdicts/esst4b"
    (row,) = validate(folder / "plant.dyr", folder / "fault.csv").itertuples()
    assert (row.verdict == "fits") == (row.q_rmse_pu < 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_noise_through_pslfs_regulator_is_no_misfit(shared, seed):
    folder = shared / "samples/plants/pslf_controls"
    recording = sense(read_recording(folder / "gen1.csv"), Noise(sigma=1e-3 * bool(seed)), seed, "")
    assert "misfit" not in verdicts(folder / "gen1.dyd", recording).verdict.tolist()


def test_pslfs_unit_fits_with_the_speed_in_its_stator(shared):
    folder = shared / "samples/plants/pslf_controls"
    assert verdicts(folder / "gen2.dyd", folder / "gen2_with_vf.csv").verdict.unit == "fits"


def test_pslfs_droop_is_found(shared):
    folder = shared / "samples/plants/pslf_controls"
    table = calibrate(folder / "gen1_wrong_droop.dyd", folder / "gen1_with_vf.csv").parameters
    changed = table[table.changed].set_index("parameter").estimate
    assert changed.to_dict() == pytest.approx({"governor.r": 0.04}, rel=0.03)


def test_a_grid_of_50_hz_is_named(shared):
    folder = shared / "samples/plants/openipsl_exst1"
    assert "frequency= is 50" in verdicts(folder / "plant.dyr", folder / "event.csv").reason.machine


def test_one_event_of_the_example_has_one_outcome_and_no_cause():
    given = (EXAMPLES / "sheet.dyr", EXAMPLES / "recordings/event_3.csv")
    assert len({calibrate(*given, machines="gen1", seed=seed).dyr for seed in range(2)}) == 1
    assert not re.search("frequency|base|sign", verdicts(*given, machines="gen1").reason.machine)


@pytest.fixture(scope="module")
def events():
    """Nine of the example's first unit, with a gain of 140."""
    sheets, (exciter,) = FILE.sheets(["gen1"]), FILE.controls("gen1").parts["exciter"]
    own = {**FILE.controls("gen1").parts, "exciter": [exciter.changed(k=140.0)]}
    plant = FieldPlant.like(FILE, sheets, 60, 0)
    plant = type(plant)(**vars(plant) | {"machines": sheets, "controls": {"gen1": own}})
    return [
        sense(exact.filter(regex=TERMINAL), Noise(sigma=3e-4), 0, name)
        for name, exact in plant.events("event", 9, 10).items()
    ]


def written(folder, machine=(), **exciter):
    sheet, (control,) = FILE.sheets()["gen1"], FILE.controls("gen1").parts["exciter"]
    changes = {"gen1": [control.changed(**{"k": 140.0} | exciter)]}
    (folder / "a.dyr").write_bytes(FILE.edited({"gen1": sheet.scaled(dict(machine))}, changes))
    return folder / "a.dyr"


def test_a_gain_that_a_lag_hides_is_never_confirmed(tmp_path, events):
    lag = FILE.controls("gen1").parts["exciter"][0].values["tb"]
    path = written(tmp_path, k=210.0, tb=1.5 * lag)
    reasons = [*validate(path, events[:6]).reason, *verdicts(path, events[:6]).reason]
    assert any("confirms" in reason for reason in reasons)
    assert not any(re.search(r"confirms [^;]*exciter\.k", reason) for reason in reasons)


def test_a_gain_is_corrected_with_its_lead_and_lag_free(tmp_path, events):
    table = calibrate(written(tmp_path, k=220.0), events[:6]).parameters
    gain = table.set_index("parameter").loc["exciter.k"]
    assert gain.estimate == pytest.approx(140, rel=0.1)
    assert abs(gain.estimate - 140) < 3 * gain["std"]


def test_a_record_that_is_off_all_over_plays_back_once_calibrated(tmp_path, events):
    def q_error(path):
        return np.sqrt(np.mean(validate(path, events[6:]).q_rmse_pu ** 2))

    right, true = q_error(written(tmp_path)), FILE.sheets()["gen1"].values
    factors = dict(h=1.2, xd=1.2, xq=0.8, xd1=0.8, xq1=1.2, xd2=0.8, xl=0.8, td1=1.2)
    wrong = q_error(path := written(tmp_path, factors, k=112.0))
    result = calibrate(path, events[:6])
    path.write_bytes(result.dyr)
    assert q_error(path) < 1.5 * right < wrong
    found = result.parameters.set_index("parameter").loc[list(factors)]
    assert ((found.estimate - [true[name] for name in factors]).abs() < 3 * found["std"]).all()
