"""The tests that plants stage, and recordings as their recorders leave them."""

import html
import re
from functools import cache

import numpy as np
import pytest
from conftest import EXAMPLE, FAULTS

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_table
from phasorlens.data.simulation.events import SetPointChange
from phasorlens.data.simulation.sensors import sense
from phasorlens.data.simulation.staged_tests import SECONDS, STAGED_TESTS
from phasorlens.pipeline import calibrate, validate

FILE = SheetFile.read(EXAMPLE)
SHEET, PARTS = FILE.sheets()["gen1"], FILE.controls("gen1").parts
SMALL_STEP = Trial([SetPointChange(time=1.5, voltage=0.01)])


@cache
def recorded(name):
    trial = STAGED_TESTS[name].trial if name in STAGED_TESTS else SMALL_STEP
    table = as_table({"gen1": SHEET}, simulate_trials(SHEET, [trial], SECONDS, 60, 60, PARTS), 60)
    return sense(table, Noise(sigma=3e-4), 0, name).filter(regex=r"time|\.(v_mag|v_ang|p|q|vf)$")


def verdicts(dyr, recordings, **options):
    return validate(dyr, recordings, pooled=True, **options).set_index(["site", "part"])


@pytest.fixture
def high_gain(tmp_path):
    """The example's records, with a gain of 300 for 200."""
    (path := tmp_path / "a.dyr").write_bytes(
        FILE.edited({}, {"gen1": [PARTS["exciter"][0].changed(k=300)]})
    )
    return path


@pytest.mark.parametrize("name", STAGED_TESTS)
def test_a_right_record_misfits_in_no_staged_test(name):
    assert "misfit" not in verdicts(EXAMPLE, recorded(name)).verdict.tolist()


@pytest.mark.parametrize("name", ["voltage_step", "open_circuit_step", "small"])
def test_one_step_corrects_a_gain(high_gain, name):
    step = recorded(name)
    if name == "small":
        step = step.assign(**{"gen1.v_ref": 1.03 + 0.01 * (step.time > 1.5)})
    table = calibrate(high_gain, step).parameters.set_index("parameter")
    assert table.estimate[table.changed].to_dict() == pytest.approx({"exciter.k": 200}, rel=0.1)


def test_vf_tests_the_exciter_with_no_angle(high_gain):
    step = recorded("voltage_step").drop(columns="gen1.v_ang")
    assert verdicts(high_gain, step).verdict["gen1", "exciter"] == "misfit"


def test_a_set_of_tests_corrects_a_sheet(tmp_path):
    wrong = SHEET.scaled({"h": 1.2, "xd": 0.8, "xd1": 1.2, "td1": 0.8})
    (path := tmp_path / "a.dyr").write_bytes(FILE.edited({"gen1": wrong}))
    table = calibrate(path, list(map(recorded, STAGED_TESTS))).parameters.set_index("parameter")
    for name in ("h", "xd", "xd1", "td1"):
        error = abs(table.estimate[name] - SHEET.values[name])
        assert error < min(0.05 * SHEET.values[name], 3 * table["std"][name])


def test_the_report_names_the_test_that_determines_a_parameter(phasorlens, tmp_path):
    recorded("voltage_step").to_csv(tmp_path / "step.csv", index=False)
    given = (f"dynamics_file={EXAMPLE}", "recordings=step.csv", "tracking.enabled=false")
    assert phasorlens("validate", *given, "out=v") == 0
    page = (tmp_path / "v/report.html").read_text("utf-8")
    assert STAGED_TESTS["open_circuit_step"].description in html.unescape(page)
    given = [recorded("voltage_step"), recorded("open_circuit_step")]
    before, after = (
        calibrate(EXAMPLE, given[:k]).parameters.set_index("parameter") for k in (1, 2)
    )
    assert after.determined["xd"] and not before.determined["xd"]


@pytest.mark.parametrize("lead", ["0.3", "1.0"])
def test_a_short_lead_is_rest(lead):
    folder = FAULTS / "verdicts/short_lead"
    table = verdicts(folder / "sheet.dyr", folder / f"lead_{lead}s.csv")
    assert table.xs("exciter", level="part").verdict.tolist() == ["misfit"]


def test_the_frequency_serves_for_the_angle():
    folder = FAULTS / "verdicts/no_angle"
    table = verdicts(folder / "unit.dyr", folder / "playin.csv")
    assert "misfit" not in table.verdict.tolist() and "fits" in table.verdict.tolist()


def test_a_stopped_unit_blocks_no_other():
    folder = FAULTS / "verdicts/stopped_unit"
    table = verdicts(folder / "units.dyr", folder / "plant.csv")
    assert table.verdict["gen1", "machine"] == "fits"
    assert table.verdict["gen2", "unit"] == "too_quiet"
    assert "no voltage" in table.reason["gen2", "machine"]


def test_an_esst4bs_integrals_run_on_while_it_is_clipped():
    folder = FAULTS / "verdicts/esst4b"
    assert validate(folder / "plant.dyr", folder / "fault.csv").q_rmse_pu.max() < 0.002


def test_mostars_two_steps_are_found(shared):
    folder = shared / "samples/plants/mostar"
    recording = read_recording(folder / "step_pss_off.csv")
    reason = verdicts(folder / "with_exciter.dyr", recording, frequency=50).reason[
        "gen1", "exciter"
    ]
    moments = np.array(re.findall(r"([\d.]+) s\b", reason), float)
    assert sorted(moments) == pytest.approx([117.75, 126.55], abs=0.11)
