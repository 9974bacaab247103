from dataclasses import replace

import numpy as np
import pytest
from conftest import FIXTURES
from numpy.testing import assert_allclose

from phasorlens.data.cases.builder import Generator
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.andes_records import usable_records
from phasorlens.models import InputError
from phasorlens.models.plant.controls.chain import Chain, signals_of

UNIT = FIXTURES / "pslf/unit.dyd"
ROUND = "6.2 0.04 0.7 0.06 3.9 0 1.85 1.76 0.28 0.47 0.21 0.15 0.1 0.42"
WITH_XQ2 = ROUND.replace("0.21", "0.21 0.22")
SALIENT = "6.2 0.04 0.06 3.9 0 1.1 0.7 0.28 0.21 0.15 0.1 0.42"
CURVE = "3.1 0.1 4.2 0.3"
DC = "0.02 40 0.05 1.5 0.8 6 -5 1 0.6 0.07 1.1"
AC = "0.02 1.5 0.8 400 0.03 14 -13 0.7 0.04 1.1 0.2 0.38 1"
ST1 = "0.02 0.3 -0.2 1 8 190 0.03 7 -6 0.05 0.01 1.2"
ST4B = "0.02 3.1 3.2 0.01 1 -0.87 1.1 0.2 0.99 -0.8 0.1 6.5 5 0.3 0.08 0.04 8"
ST4B_DYR = "0.02 3.1 3.2 1 -0.87 0.01 1.1 0.2 0.99 -0.8 0.1 6.5 0.3 8 0.08 0.04 5"
SEXS, TGOV1 = "0.1 10 100 0.05 -4 5", "0.05 0.5 1 0.1 3 10 0.2"
GAST = "0.05 0.4 0.1 3 1.1 2 1 -0.1 0.2"
HYGOV = "0.05 0.5 7 0.06 0.2 0.07 1 0 2 1.1 0.4 0.1"
IEEEG1 = "20 0.2 0.1 0.3 0.4 -0.5 1 0 0.25 0.3 0 7 0.5 0 0.6 0.2 0 0 0 0"
IEEEST = "1 0 0.01 0.002 0 0 0 0 0.2 0.02 0.5 0.05 9 10 30 0.1 -0.08 1.2 0.8"
PID = "0.05 -0.04 4.2 0.6 0.1 1.1 1 0.15 0.2 1.5 0.18 0.9 0.3"
LIMITER = "0.01 4 2 0.7 1.05 0.02 0.11 -0.12 0.003"
LEADS = "12 0.25 0.04 0.2 0.03"


def record(model, values, unit='1 "ELM G1" 18.0 "1 "'):
    return f"{model} {unit} : #9 {values}\n"


GENROU = record("genrou", f"mva=200 {ROUND}")


@pytest.fixture
def read(tmp_path):
    def written(text, name="unit.dyd"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return SheetFile.read(tmp_path / name)

    return written


@pytest.mark.parametrize(
    ("model", "values", "dyr"),
    [
        ("genrou", f"{ROUND} 0.003 0 0 0.5", f"'GENROU' 1 {ROUND}"),
        ("gensal", f"{SALIENT} 0.003 0 0", f"'GENSAL' 1 {SALIENT}"),
        ("gentpf", f"{WITH_XQ2} 0.003", f"'GENTPF' 1 {WITH_XQ2}"),
        ("gentpj", f"{WITH_XQ2} 0.003 0 0 0.5 0.08", f"'GENTPJ1' 1 {WITH_XQ2} 0.08"),
    ],
)
def test_a_machine_is_the_same_in_both_formats(read, model, values, dyr):
    expected = read(f"1 {dyr} /", "unit.dyr").sheets()["gen1"]
    sheet = read(record(model, values)).sheets()["gen1"]
    assert sheet == replace(expected, values={**expected.values, "ra": 0.003})


def test_a_gencls_has_its_own_reactance(read):
    sheet = read(record("gencls", "mva=100 3 0.5 0.002 0.25 0 0")).sheets()["gen1"]
    assert (sheet.values, sheet.assumed) == ({"h": 3, "d": 0.5, "ra": 0.002, "xd1": 0.25}, ())
    with pytest.raises(InputError, match="infinite bus"):
        read(record("gencls", "0 0 0 0.25")).sheets()


def test_a_genqec_is_read_only_with_labels(read):
    labels = "tpdo tppdo tpqo tppqo h d ld lq lpd lpq lppd lppq ll s1 s12 ra rcomp xcomp accel"
    values = f"{WITH_XQ2} 0 0 0 0.5 0.2 1"
    pairs = zip(f"{labels} kw satflg".split(), values.split(), strict=True)
    sheet = read(record("genqec", " ".join(f'"{n}" {v}' for n, v in pairs))).sheets()["gen1"]
    expected = read(f"1 'GENQEC' 1 1 {WITH_XQ2} 0.2 /", "unit.dyr").sheets()["gen1"]
    assert sheet.parameters() == expected.parameters()
    with pytest.raises(InputError, match="only with labels"):
        read(record("genqec", values)).sheets()


@pytest.mark.parametrize(
    ("model", "values", "dyr", "extra"),
    [
        ("sexs", f"{SEXS} 0.1 0 -4 5 0.02", f"SEXS 1 {SEXS}", {"tr": 0.02}),
        ("scrx", f"{SEXS} 1 10", f"SCRX 1 {SEXS} 1 10", {}),
        ("exst1", ST1, f"EXST1 1 {ST1}", {}),
        (
            "exst1",
            f"{ST1} 0.4 0.5 9 -8 0 2.8 5",
            f"EXST1 1 {ST1}",
            {"tc1": 0.4, "tb1": 0.5, "vamax": 9, "vamin": -8, "ilr": 2.8, "klr": 5},
        ),
        (
            "esst1a",
            f"{ST1} 0.4 0.5 9 -8 2.8 5 0 1",
            "ESST1A 1 1 2 0.02 0.3 -0.2 1 8 0.4 0.5 190 0.03 9 -8 7 -6 0.05 0.01 1.2 5 2.8",
            {},
        ),
        ("exst4b", ST4B, f"ESST4B 1 {ST4B_DYR}", {"freezes": 1}),
        ("esst4b", f"{ST4B} 99", f"ESST4B 1 {ST4B_DYR}", {"freezes": 1}),
        (
            "ieeet1",
            f"0.02 40 0.05 6 -5 1 0.6 0.07 1.1 0 {CURVE} 1",
            f"IEEET1 1 0.02 40 0.05 6 -5 1 0.6 0.07 1.1 0 {CURVE}",
            {"on_shaft": 1},
        ),
        ("exdc1", f"{DC} 0.3 {CURVE}", f"IEEEX1 1 {DC} 0 {CURVE}", {"on_shaft": 1, "tf2": 0.3}),
        ("exdc2a", f"{DC} 0 {CURVE}", f"EXDC2 1 {DC} 0 {CURVE}", {"tf2": 0}),
        ("esdc1a", f"{DC} 1 {CURVE} 0 0", f"ESDC1A 1 {DC} 0 {CURVE}", {"on_shaft": 1}),
        ("esdc2a", f"{DC} 0 {CURVE} 0 1", f"ESDC2A 1 {DC} 0 {CURVE}", {"floored": 1}),
        ("exac1", f"{AC} {CURVE}", f"EXAC1 1 {AC} {CURVE}", {"on_shaft": 1}),
        ("esac1a", f"{AC} {CURVE} 6 -5 0", f"ESAC1A 1 {AC} {CURVE} 6 -5", {}),
        ("tgov1", f"mwcap=150 {TGOV1}", f"TGOV1 1 {TGOV1}", {"rating": 0.75}),
        ("gast", f"{GAST} 0 99 99 10 99 0 1" + " 0" * 18, f"GAST 1 {GAST}", {}),
        ("hygov", f"{HYGOV} 0 0 0 0 0 0 0 0 0.5 0.5", f"HYGOV 1 {HYGOV}", {}),
        ("ieeeg1", IEEEG1 + " 0" * 15, f"IEEEG1 1 0 0 {IEEEG1}", {}),
        (
            "ggov1",
            f"mwcap=100 0.04 -2 5 {PID} 1 {LIMITER} 80 0.013 10 0.14 0.0006 4.1 5.1 99 -99",
            f"GGOV1 1 -2 1 0.04 5 {PID} {LIMITER} 0.013 10 0.14 0 0.0006 4.1 5.1 99 -99",
            {"rating": 0.5},
        ),
        ("ieeest", f"{IEEEST} 0", f"IEEEST 1 {IEEEST}", {}),
        (
            "pss2a",
            f"1 0 3 0 2 3 4 0 0.01 5 0.2 0.9 1 0.5 0.1 1 5 {LEADS} 0.1 -0.08 1 0.3 0.06",
            f"PSS2A 1 1 0 3 0 5 1 2 3 0.01 4 0 5 0.2 0.9 0.5 0.1 {LEADS} 0.1 -0.08",
            {"t10": 0.3, "t11": 0.06},
        ),
        (
            "pss2b",
            f"1 0 3 0 6 -6 2 3 7 -7 4 0 0.01 5 0.2 0.9 0.5 0.1 1 5 {LEADS} 0.3 0.06"
            " 0.1 -0.08 1 0 0 1",
            f"PSS2B 1 1 0 3 0 5 1 2 3 0.01 4 0 5 0.2 0.9 0.5 0.1 {LEADS} 0.3 0.06"
            " 6 -6 7 -7 0.1 -0.08",
            {},
        ),
    ],
)
def test_a_control_is_the_same_in_both_formats(read, model, values, dyr, extra):
    dyd, dyr = GENROU + record(model, values), f"1 'GENROU' 1 {ROUND} /\n1 {dyr} /\n"
    if model.startswith(("pss", "ieeest")):
        dyd, dyr = dyd + record("sexs", SEXS), dyr + f"1 SEXS 1 {SEXS} /"
    ((expected, *_),) = read(dyr, "unit.dyr").controls("gen1").parts.values()
    ((control, *_),) = read(dyd).controls("gen1").parts.values()
    assert control == expected.changed(**extra)


def test_exclim_keeps_a_dc_exciter_from_reversing(read):
    def lowest(exclim):
        file = read(GENROU + record("esdc1a", f"{DC} 0 {CURVE} 0 {exclim}"))
        chain = Chain.at_rest(file.controls("gen1").parts["exciter"], signals_of({"v": 1.0}), 2.0)
        return chain.response(signals_of({"v": np.full(60, 1.4)}), 1 / 30).min()

    assert lowest(0) < -1 and lowest(1) == pytest.approx(0, abs=1e-6)


def test_a_negative_xcomp_is_a_droop(read):
    file = read(record("genrou", f"{ROUND} 0 0.01 -0.05") + record("sexs", SEXS))
    (exciter,) = file.controls("gen1").parts["exciter"]
    assert (exciter.values["rc"], exciter.values["xc"]) == (-0.01, 0.05)


@pytest.mark.parametrize(
    ("control", "reason"),
    [
        (record("sexs", f"{SEXS} 0.1 2"), "sexs on line 2 has tc = 2"),
        (record("sexs", f"{SEXS} 0 0 -4 3"), "efdmax = 3"),
        (record("sexs", SEXS, '1 "A" 18 "1" 7 "B" 230 "1"'), "reads bus 7"),
        (record("exst1", f"{ST1} 0 0 9 -8 0.04"), "xe = 0.04"),
        (record("exdc2", f"{DC} 0 {CURVE}"), "kf = 0.07"),
        (record("ieeex1", f"{DC} 0 {CURVE}"), "not among the PSLF models"),
        (record("hygov", f"{HYGOV} 0 0 0 0.036"), "db1 = 0.036"),
        (record("hygov", f"{HYGOV} 0 0 0 0 0 0 0.1 0"), "pgv0 = 0"),
        (record("gast", f"{GAST} 0.18 99 99 10 99 0 1"), "fidle = 0.18"),
        (record("tgov1", '"t1" 0.5 "r" 0.05 1 0 3 10 0'), '"t1" where "r" belongs'),
        (record("tgov1", f"mva=90 {TGOV1}"), '"mva" where "r" belongs'),
        (record("tgov1", f"{TGOV1} 0"), "has 8 parameters, and should have 6 to 7"),
        (record("tgov1", "0,05 0,5 1 0 3 10"), "'0,05', where a number belongs"),
    ],
)
def test_what_cannot_be_run_is_named_and_blocks_nothing_else(read, control, reason):
    is_governor = control.startswith(("hygov", "gast", "tgov1"))
    other = record("sexs", SEXS) if is_governor else record("tgov1", TGOV1)
    file = read(GENROU + control + other)
    controls = file.controls("gen1")
    assert reason in controls.unusable["governor" if is_governor else "exciter"]
    assert (len(controls.parts), list(file.sheets())) == (1, ["gen1"])


def test_the_syntax(read, caplog):
    file = read(
        "# a title: with a colon\nlodrep\n"
        + record("wlwscc", "0 0 1")
        + "MODELS\n"
        + f'GENROU 1 "O\'A #1: /" 18 "1":#9 MVA = 200 {ROUND[:8]} / # goes on\n#\n {ROUND[8:]} /\n'
        + 'vmeta 1 "A" 18 "1" : 0\n'
        + record("oel1", "1 2")
        + record("genrou", ROUND, '1 "A" 18 "2"')
        + 'netting\n 5 "B" 18 "1"\nlist of out of service models\n'
        + record("tgov1", TGOV1)
        + "end\n"
        + record("genrou", ROUND, '3 "C" 18 "1"'),
        "unit.txt",
    )
    first, second = file.sheets().values()
    assert first == second and list(first.values.values()) == list(map(float, ROUND.split()))
    assert [file.base_mva(site) for site in ("gen1", "gen1_2")] == [200, None]
    assert (file.controls("gen1").parts, file.controls("gen1").others) == ({}, ["OEL1"])
    assert file.suffix == ".dyd" and "line 16 and the rest" in caplog.text
    assert read(f"1 'GENROU' 1 {ROUND} /").suffix == ".dyr"


def test_a_line_that_lost_its_slash_is_named(read):
    with pytest.raises(InputError, match="line 2: this is not one record"):
        read(GENROU + " 0.003 0 -0.05\n")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_edit_leaves_every_other_byte(read, encoding):
    text = UNIT.read_text("utf-8").replace("ELM", "ÉLM") + record("tgov1", f"mwcap=150 {TGOV1}")
    text = text.replace("\n", "\r\n")
    file = read(text.encode(encoding))
    sheet, (governor,) = file.sheets()["gen1"], file.controls("gen1").parts["governor"]
    assert file.edited({"gen1": sheet}, {"gen1": [governor]}) == text.encode(encoding)
    sheet = replace(sheet, values={**sheet.values, "h": 4.25, "xq": 1.7})
    edited = file.edited({"gen1": sheet}, {"gen1": [governor.changed(r=0.04)]})
    for old, new in (("3.9", "4.25"), ("1.76", "1.7"), ("150 0.05", "150 0.04")):
        text = text.replace(old, new)
    assert edited == text.encode(encoding)


def test_an_edit_of_a_parameter_that_was_left_out_is_refused(read):
    file = read(GENROU + record("tgov1", "0.05 0.5 1 0 3 10"))
    (governor,) = file.controls("gen1").parts["governor"]
    with pytest.raises(InputError, match="line 2: the record ends before dt"):
        file.edited({}, {"gen1": [governor.changed(dt=0.3)]})


def test_andes_gets_a_governor_on_its_machines_base(read):
    path = read(GENROU + record("tgov1", f"mwcap=100 {TGOV1}") + record("exac4", "1 2")).path
    generator = Generator(1, 0j, 1.0, identifier="1", rating=200.0)
    known = ("GENROU", "TGOV1", "EXAC4")
    _, governor = usable_records(path, known, True, [generator])
    assert_allclose(list(map(float, governor[3:])), [0.1, 0.5, 0.5, 0.05, 3, 10, 0.1])
    with pytest.raises(InputError, match="exac4 on line 3 is not among"):
        usable_records(path, known, False, [generator])
    with pytest.raises(InputError, match="mva = 200, and the RAW file's MBASE is 100"):
        usable_records(path, known, True, [replace(generator, rating=100.0)])


def test_andes_says_what_it_leaves_out(read, caplog):
    text = record("genrou", f"{ROUND} 0 0 -0.05") + record("sexs", f"{SEXS} 0 0 -4 5 0.02")
    generator = Generator(1, 0j, 1.0, identifier="1")
    rows = usable_records(read(text).path, ("GENROU", "SEXS"), False, [generator])
    assert rows[1:] == [["1", "SEXS", "1", *SEXS.split()]]
    assert "leaves out tr = 0.02" in caplog.text and "rcomp and xcomp" in caplog.text


def test_a_third_partys_file(shared):
    file = SheetFile.read(shared / "samples/pslf/two_area.dyd")
    assert [sheet.values["h"] for sheet in file.sheets().values()] == [5, 3, 4, 3]
    assert file.controls("gen2").parts["governor"][0].values["rating"] == 400 / 900
    assert list(file.controls("gen4").parts) == ["exciter"]
