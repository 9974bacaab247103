"""Inverter plants, and several units behind one meter."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import EXAMPLE, TERMINAL, call
from inverters import FILE, GAINS, NOISE, recorded, written

from phasorlens.data import read_recording
from phasorlens.data.cases.data_sheets import SOLAR, SheetFile
from phasorlens.data.cases.pslf_models import LAYOUTS
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_table
from phasorlens.data.simulation.events import Fault, SourceChange
from phasorlens.data.simulation.inverter_bench import simulate_plant
from phasorlens.data.simulation.sensors import sense
from phasorlens.models import InputError
from phasorlens.models.inverter.equations import run
from phasorlens.models.inverter.records import DELAY
from phasorlens.pipeline import calibrate, validate

PLANT = FILE.plant("inv3")
FAULT = Fault(time=1.5, bus=0, duration=0.1, reactance=0.1)


def changed(**values):
    """`pc_` stands for the plant controller."""
    names = [re.sub("^inverter.pc_", "plant_controller.", f"inverter.{name}") for name in values]
    return PLANT.changed(dict(zip(names, values.values(), strict=True)))


def simulated(plant, *events, seconds=12):
    return simulate_plant("x", plant, Trial(events), seconds, 120, 60).rename(
        columns=lambda n: n.removeprefix("x.")
    )


@cache
def events():
    return recorded(PLANT, 0)


def verdicts(path, recordings):
    return validate(path, recordings, pooled=True).set_index("part")


@pytest.mark.parametrize("flag", PLANT.flags)
def test_a_plant_rests_under_every_flag(flag):
    table = simulated(PLANT.changed({flag: 1 - PLANT.values[flag], "inverter.x": 0.1}), seconds=2)
    assert np.ptp(table[["v_mag", "p", "q"]], axis=0).max() < 1e-4


@pytest.mark.parametrize(
    "loop", [{}, dict(qflag=1, vflag=1), dict(qflag=1, vflag=0, pc_kp=0.3, pc_ki=1)]
)
def test_the_droops_have_their_closed_forms(loop):
    step = SourceChange(time=1, voltage=-0.03, frequency=0.3, duration=1)
    first, last = simulated(changed(**loop), step, seconds=25).iloc[[0, -1]].itertuples()
    assert last.v_mag - first.v_mag == pytest.approx(-0.04 * (last.q - first.q), rel=0.01)
    assert last.p - first.p == pytest.approx(-20 * (0.3 / 60 - 0.0006), rel=0.01)


@pytest.mark.parametrize("priority", [0, 1])
def test_a_dip_has_its_currents_and_its_ramp(priority):
    time = np.arange(720) / 240
    drive, dip = np.zeros((1, 720, 7)), (time > 1) & (time < 1.6)
    drive[0, :, 0], drive[0, :, 6] = 1 - 0.5 * dip, 1
    plant = changed(pqflag=priority, lvplsw=0, lvpnt1=0.45, rrpwr=1, pc_fflag=0, pc_kp=0, pc_ki=0)
    v, _, p, q = run([plant], drive, (1.0, 0.9 + 0j, 0.0), time[1], 60)[0].T
    iq = 0.0 if priority else 2 * (0.5 - 0.05)
    assert [p[380] / v[380], q[380] / v[380]] == pytest.approx(
        [np.sqrt(1.2**2 - iq**2), iq], abs=0.01
    )
    if not priority:
        assert (p[402] - p[390]) / 0.05 == pytest.approx(1, rel=0.02)


def test_powerfactorys_plant_plays_back(shared):
    table = pd.read_csv(shared / "samples/inverters/powerfactory_pv.csv")
    time = np.arange(0, 1.99, 0.001)
    v, angle, p, q = (np.interp(time, table.time, table[name]) for name in table.columns[1:])
    plant = changed(
        rrpwr=10, imax=1.25, vdip=-99, vup=99, kqv=0, tpord=0.02, pc_refflag=0, pc_fflag=0,
        pc_kp=1, pc_ki=10, pc_tfv=0.1, pc_vfrz=0,
    )  # fmt: skip
    drive = np.c_[v, angle, np.zeros((len(v), 4)), np.ones(len(v))]
    played = run([plant], drive[None], (v[0], complex(p[0], q[0]), 0.0), 0.001, 60)[0].T[2:]
    shares = np.sqrt(np.mean((played - [p, q]) ** 2, axis=1)) / np.ptp([p, q], axis=1)
    assert shares.max() < 0.015


def test_right_records_fit_and_are_kept():
    assert verdicts(SOLAR, events()).verdict.tolist() == ["fits"] * 3
    assert calibrate(SOLAR, events()).dyr == SOLAR.read_bytes()


def test_wrong_gains_are_corrected(tmp_path):
    wrong = PLANT.changed({n: PLANT.values[n] * 1.5 ** (-1) ** k for k, n in enumerate(GAINS)})
    result = calibrate(written(wrong, tmp_path / "a.dyr"), events())
    (tmp_path / "b.dyr").write_bytes(result.dyr)
    found = SheetFile.read(tmp_path / "b.dyr").plant("inv3").values
    assert [found[n] for n in GAINS] == pytest.approx([PLANT.values[n] for n in GAINS], rel=0.15)


def test_a_ramp_that_is_far_off_is_no_cessation():
    folder = EXAMPLE.parents[2] / "examples/solar"
    table = calibrate(folder / "sheet.dyr", folder / "recordings").parameters
    changed = table[table.changed].set_index("parameter").estimate.to_dict()
    assert changed == pytest.approx({"inverter.rrpwr": 2, "plant_controller.ddn": 20}, rel=0.05)


def test_a_wrong_flag_is_named_and_written(tmp_path):
    result = calibrate(written(changed(pc_refflag=0), tmp_path / "a.dyr"), events())
    assert result.parameters.query("changed").parameter.tolist() == ["plant_controller.refflag"]
    assert result.dyr == SOLAR.read_bytes()


def test_what_the_model_lacks_is_named():
    table = verdicts(SOLAR, recorded(PLANT.changed({DELAY: 0.25}), 0, has_extras=True))
    assert re.search(r"^it has a delay of 0\.2\d s", table.reason.plant_controller)
    assert re.search(
        r"^it has a volt-var .* 3[2-9] % of the inverters cease", table.reason.inverter
    )


def test_a_dyd_gives_the_same_plant(tmp_path):
    lines = []
    for model, part in (
        ("regc_a", "inverter"),
        ("reec_a", "inverter"),
        ("repc_a", "plant_controller"),
    ):
        pairs = [
            names for names in LAYOUTS[model].labels if names[0] not in ("xe", "outflag", "puflag")
        ]
        values = " ".join(f'"{n[-1]}" {PLANT.values.get(f"{part}.{n[0]}", 0)}' for n in pairs)
        lines.append(
            f'{model} 3 "PV" 0.6 "1" : #9 {"mva=50" if model == "regc_a" else ""} {values}\n'
        )
    (tmp_path / "a.dyd").write_text(
        "".join([*lines, 'wtgt_a 3 "PV" 0.6 "1" : #9 0 5 1\n']), "utf-8"
    )
    file = SheetFile.read(tmp_path / "a.dyd")
    assert (
        file.plant("inv3").changed({"inverter.accel": 0.7}) == PLANT and file.base_mva("inv3") == 50
    )
    assert "not tested: WTGT_A" in verdicts(file.path, events()[3]).reason.unit


def test_the_commands_take_an_inverter_beside_machines(phasorlens, refused, tmp_path, capsys):
    (tmp_path / "a.dyr").write_text(EXAMPLE.read_text("utf-8") + SOLAR.read_text("utf-8"), "utf-8")
    given = ("dynamics_file=a.dyr", "machines=[gen1,inv3]", "tracking.enabled=false")
    assert (
        phasorlens(
            "simulate", *given, "scenario=fault", "scenario.duration=5", "noise=field", "out=r.csv"
        )
        == 0
    )
    assert phasorlens("validate", *given, "recordings=r.csv", "out=v") == 0
    table = pd.read_csv(tmp_path / "v/verdicts.csv")
    assert table.query("site == 'inv3'").part.tolist() == ["inverter", "plant_controller", "unit"]
    assert "misfit" not in table.verdict.tolist()
    assert "recovers in" in (tmp_path / "v/report.html").read_text("utf-8").lower()
    assert (
        phasorlens("calibrate", f"dynamics_file={SOLAR}", "recordings=r.csv", given[2], "out=c")
        == 0
    )
    assert (tmp_path / "c/calibrated.dyr").read_bytes() == SOLAR.read_bytes()
    assert "no rotor" in refused("train", f"dynamics_file={SOLAR}")


def test_estimate_goes_on_with_the_machines(sheet_model, caplog):
    frames = pd.concat([on_one_bus().iloc[:90], events()[0].iloc[:90, 1:]], axis=1)
    frames = frames.join(frames.filter(like="gen1").rename(columns=lambda n: n.replace("1", "2")))
    assert "gen1.delta" in sheet_model.estimate(frames) and "inv3 has no rotor" in caplog.text


@cache
def on_one_bus():
    file = SheetFile.read(EXAMPLE)
    sheets = file.sheets(["gen1"])
    runs = simulate_trials(sheets["gen1"], [Trial([FAULT])], 6, 60, 60, file.controls("gen1").parts)
    return sense(as_table(sheets, runs, 60).filter(regex=TERMINAL), NOISE, 0, "")


def test_identical_machines_are_one_and_each_is_corrected(tmp_path):
    text = "".join(re.findall(r"(?ms)^ *1 .*?/.*?\n", EXAMPLE.read_text("utf-8"))).replace(
        "3.9 ", "5.2 "
    )
    (path := tmp_path / "a.dyr").write_text(
        text + re.sub(r"('\w+' +)'?1'?", r"\g<1>2", text), "utf-8"
    )
    frames = on_one_bus().rename(columns=lambda name: name.replace("gen", "plant"))
    path.write_bytes(calibrate(path, frames).dyr)
    inertias = [sheet.values["h"] for sheet in SheetFile.read(path).sheets().values()]
    assert inertias == pytest.approx([3.9, 3.9], rel=0.05)


@pytest.mark.parametrize(
    ("factor", "verdicts"), [(1.0, "fits too_quiet"), (1.3, "misfit"), (0.7, "misfit too_quiet")]
)
def test_psses_six_machines_as_one_meter(shared, tmp_path, factor, verdicts):
    folder = shared / "samples/plants/psse_four_bus"
    file, frames = SheetFile.read(folder / "plant.dyr"), read_recording(folder / "gen_trip.csv")
    sheets = {site: sheet.scaled({"h": factor}) for site, sheet in file.sheets().items()}
    (tmp_path / "a.dyr").write_bytes(file.edited(sheets))
    sites = frames.filter(like=".p").columns.str.removesuffix(".p")
    summed = {
        q: frames[[f"{s}.{q}" for s in sites]].mean(axis=1) for q in ("v_mag", "v_ang", "p", "q")
    }
    pd.DataFrame(summed).add_prefix("all.").assign(time=frames.time).to_csv(
        tmp_path / "r.csv", index=False
    )
    (tmp_path / "m.yaml").write_text(f"sites: {{all: {{units: {list(sites)}}}}}", "utf-8")
    words = (
        "dynamics_file=a.dyr",
        "recordings=r.csv",
        "channel_map=m.yaml",
        "tracking.enabled=false",
    )
    assert call(tmp_path, "validate", *words, "out=v") == 0
    assert pd.read_csv(tmp_path / "v/verdicts.csv").verdict.iloc[-1] in verdicts


def test_a_record_that_is_cut_short_is_named(tmp_path):
    (tmp_path / "a.dyr").write_text(SOLAR.read_text("utf-8").replace(" 20 20 /", " 20 /"), "utf-8")
    with pytest.raises(InputError, match="inv3's REPCA1 on line 5 has 33 fields, and needs 34"):
        validate(tmp_path / "a.dyr", events()[0])
