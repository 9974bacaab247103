"""Each part's verdict and calibration, on a unit whose controls are known."""

import hashlib
import html
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import TERMINAL

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_table
from phasorlens.data.simulation.events import Fault, SetPointChange, SourceChange
from phasorlens.data.simulation.sensors import sense
from phasorlens.models.plant.controls.table import Control
from phasorlens.models.plant.sheet import MODELS, Sheet
from phasorlens.pipeline import calibrate, validate

RECORDS = {
    "GENROU": "6.2 0.04 0.7 0.06 3.9 0 1.85 1.76 0.28 0.47 0.21 0.15 0.10 0.42",
    "SEXS": "0.2 10 200 0.05 -5 6",
    "TGOV1": "0.05 0.2 1.1 0 1.8 6 0",
}
DIP = SourceChange(time=1.5, voltage=-0.03), SourceChange(time=1.5, frequency=-0.15, duration=1)
EVENTS = {
    "dip": Trial(DIP),
    "fault": Trial([Fault(time=1.507, bus=0, duration=0.085, reactance=0.1)]),
    "step": Trial([SetPointChange(time=1.5, voltage=0.02)]),
    "ramp": Trial([SetPointChange(time=1.5, power=0.1, duration=2), SourceChange(time=5, angle=4)]),
}
PARTS = ["machine_verdict", "exciter_verdict", "governor_verdict"]


@cache
def recorded(name, **true):
    values = {model: map(float, text.split()) for model, text in (RECORDS | true).items()}
    sheet = Sheet("GENROU", dict(zip(MODELS["GENROU"].parameters, values["GENROU"], strict=True)))
    own = {"exciter": "SEXS", "governor": "TGOV1"}
    own = {part: [Control.of(model, *values[model])] for part, model in own.items()}
    table = as_table({"gen1": sheet}, simulate_trials(sheet, [EVENTS[name]], 8, 60, 60, own), 60)
    return sense(table, Noise(sigma=3e-4), 0, name).filter(regex=TERMINAL)


@pytest.fixture
def dyr(tmp_path):
    def write(**changes):
        records = {model: text for model, text in (RECORDS | changes).items() if text}
        (tmp_path / "a.dyr").write_text(
            "".join(f"1 '{m}' 1 {t} /\n" for m, t in records.items()), "utf-8"
        )
        return tmp_path / "a.dyr"

    return write


@pytest.mark.parametrize(
    ("changes", "verdicts", "reason"),
    [
        ({}, "fits fits fits", "confirms h; .* could hide one in exciter.k"),
        ({"SEXS": "0.2 10 600 0.05 -5 6"}, "fits misfit fits", r"exciter\.k seems 6\d % smaller"),
        ({"TGOV1": "0.1 0.2 1.1 0 1.8 6 0"}, "fits fits misfit", r"r seems (4[6-9]|5[0-2]) % sm"),
        ({"SEXS": "", "BBSEX1": "1 2", "MAXEX1": "1"}, "fits not_tested fits", "BBSEX1.*MAXEX1"),
        ({"PSS4B": "1", "TGOV1": "0.05"}, "fits fits not_tested", "line 3 has 1 param"),
        ({"TGOV1": "0.05 0.2 0.7 0 1.8 6 0"}, "fits fits not_tested", "rest at pm = 0.75"),
    ],
)  # fmt: skip
def test_the_part_at_fault_is_named_and_no_other(dyr, changes, verdicts, reason):
    row = validate(dyr(**changes), recorded("dip")).iloc[0]
    assert row[PARTS].tolist() == verdicts.split()
    assert row.verdict == ("misfit" if "misfit" in verdicts else "fits")
    assert re.search(reason, row.reason)


def test_a_users_stabiliser_leaves_its_exciter_to_be_tested(dyr):
    mine = dict(USRMDL="'MINE' 3 0 0 1 0 0 2.0")
    assert SheetFile.read(dyr(**mine)).controls("gen1").unusable == {}
    row = validate(dyr(**mine, SEXS="0.2 10 600 0.05 -5 6"), recorded("dip")).iloc[0]
    assert row.exciter_verdict == "misfit"


def test_a_wrong_machine_is_not_blamed_on_its_controls(dyr):
    wrong = dyr(GENROU="7.4 0.04 0.7 0.06 3.1 0 2.2 1.4 0.34 0.38 0.25 0.18 0.10 0.42")
    table = validate(wrong, [recorded("dip"), recorded("fault")])
    assert "misfit" in table.machine_verdict.tolist()
    assert "misfit" not in table[PARTS[1:]].to_numpy()


@pytest.mark.parametrize("has_v_ref", [True, False])
def test_a_staged_step_tests_the_exciter(dyr, has_v_ref):
    step = recorded("step")
    step = step.assign(**{"gen1.v_ref": 1.03 + 0.02 * (step.time > 1.5)}) if has_v_ref else step
    right, wrong = (validate(dyr(SEXS=f"0.2 10 {k} 0.05 -5 6"), step).iloc[0] for k in (200, 100))
    assert right.exciter_verdict in ("fits", "fits" if has_v_ref else "too_quiet")
    assert wrong.exciter_verdict == "misfit"
    assert bool(re.search("set-point seems to move at 1.[56] s", right.reason)) != has_v_ref
    assert right.q_rmse_pu < 0.002


def test_a_turbines_own_ramp_is_no_misfit(dyr):
    row = validate(dyr(), recorded("ramp")).iloc[0]
    assert row.verdict != "misfit" and row.p_rmse_pu < 0.004


@pytest.mark.parametrize(
    ("true", "part"),
    [
        ({"SEXS": "0.2 10 200 0.05 -5 2.35"}, "exciter"),
        ({"TGOV1": "0.05 0.2 0.77 0 1.8 6 0"}, "governor"),
    ],
)
def test_a_limiter_with_no_record_is_named_and_is_no_misfit(dyr, true, part):
    row = validate(dyr(), recorded("dip", **true)).iloc[0]
    assert row.verdict != "misfit"
    assert re.search(f"the {part}: [^:]*a limiter that has no record may be acting", row.reason)


def test_calibrate_corrects_a_gain_and_a_droop_and_nothing_else(dyr):
    path = dyr(SEXS="0.2 10 130 0.05 -5 6", TGOV1="0.075 0.2 1.1 0 1.8 6 0")
    result = calibrate(path, [recorded(name) for name in ("dip", "fault", "step")])
    table = result.parameters.set_index("parameter")
    changed = table[table.estimate != table.sheet]
    assert changed.estimate.to_dict() == pytest.approx({"exciter.k": 200, "governor.r": 0.05}, 0.08)
    assert not table.determined["exciter.emax"]
    assert (np.abs(changed.estimate - [200, 0.05]) < 2 * changed["std"]).all()
    assert result.summary.q_rmse_after[0] < 0.5 * result.summary.q_rmse_before[0]
    path.write_bytes(result.dyr)
    (exciter,), (governor,) = SheetFile.read(path).controls("gen1").parts.values()
    assert [exciter.values["k"], governor.values["r"]] == changed.estimate.tolist()


def test_a_dyd_is_calibrated_into_a_dyd_and_a_report(phasorlens, tmp_path):
    dyd = (
        f'genrou 1 "<G>" 18 "1" : #9 mva=200 {RECORDS["GENROU"]}\n'
        'tgov1 1 "<G>" 18 "1" : #9 mwcap=160 0.06 0.2 1.3 0 1.8 6 0\n'
    )
    (tmp_path / "a.dyd").write_text(dyd, "utf-8")
    recorded("dip").to_csv(tmp_path / "dip.csv", index=False)
    words = (
        "dynamics_file=a.dyd",
        "recordings=dip.csv",
        "training=quick",
        "tracking.enabled=false",
    )
    assert phasorlens("calibrate", *words, "out=c") == 0
    before, droop, after = re.split(
        r"(?<=160 )(\S+)", (tmp_path / "c/calibrated.dyd").read_text("utf-8")
    )
    assert f"{before}0.06{after}" == dyd and float(droop) == pytest.approx(0.05 * 160 / 200, 0.05)
    page = html.unescape((tmp_path / "c/report.html").read_text(encoding="utf-8"))
    for name in ("a.dyd", "dip.csv"):
        assert hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() in page
    for words in ("200 MVA", "TGOV1 (governor, line 2)", "the exciter, since it has no record"):
        assert words in page
    assert re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d UTC by phasorlens \d", page)


def test_simulate_runs_the_units_own_droop(phasorlens, dyr, tmp_path, capsys):
    path = dyr(TGOV1="0.1 0.2 1.1 0 0 0.5 0", SEXS="", BBSEX1="1")
    words = ("scenario=frequency_ramp", "scenario.duration=12", "noise=none", "out=r.csv")
    assert phasorlens("simulate", f"dynamics_file={path}", *words) == 0
    first, last = read_recording(tmp_path / "r.csv").iloc[[0, -1]].to_dict("records")
    expected = (1 - last["gen1.omega"]) / 0.1
    assert last["gen1.pm"] - first["gen1.pm"] == pytest.approx(expected, rel=0.02)
    assert "gen1 runs with a typical exciter, since its BBSEX1" in capsys.readouterr().err


@pytest.mark.slow
def test_psses_own_units_fit_their_records(shared):
    folder = shared / "samples/plants/psse_four_bus"
    table = validate(folder / "plant.dyr", pd.read_csv(folder / "gen_trip.csv"))
    assert "misfit" not in table.verdict.tolist() and "fits" in table.exciter_verdict.tolist()
