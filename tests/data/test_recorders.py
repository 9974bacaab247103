"""Fault recorders' files as their makers write them. Each holds the same three phases."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import FAULTS

from phasorlens.data import read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.files.comtrade_record import read_comtrade
from phasorlens.data.files.text import in_its_code_page
from phasorlens.models import InputError

FILES = FAULTS / "files"
RECORDS = ["phases_uvw", "vendor_names", "code_page", "forms", "rms_trend"]
RECORDS = sorted(path for name in RECORDS for path in (FILES / name).glob("*.cf[gf]"))


def drafted(phasorlens, folder, path):
    """As its draft reads it, with the bases filled in."""
    assert phasorlens("inspect", path, "out=map.yaml") == 0
    draft = (folder / "map.yaml").read_text("utf-8")
    draft = draft.replace("base_mva: null", "base_mva: 40").replace("base_kv: null", "base_kv: 11")
    (folder / "map.yaml").write_text(draft, "utf-8")
    return read_recording(path, folder / "map.yaml")


def assert_is_the_one_site(frames):
    assert frames.shape == (18, 5)
    assert frames.iloc[:, [1, 3, 4]].mean().tolist() == pytest.approx([1, 0.75, 0.25], abs=0.003)


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_three_phases_are_one_site(phasorlens, tmp_path, path):
    assert_is_the_one_site(drafted(phasorlens, tmp_path, path))


@pytest.mark.parametrize("heading", ["{}_{} {}", "{} {} {}", "Gen {}{} {}"])
def test_u_v_and_w_in_a_table(phasorlens, tmp_path, heading):
    cells = read_comtrade(FILES / "phases_uvw/rec.cfg", False).cells
    renamed = cells.rename(
        columns=lambda n: re.sub(r"(.)_(.) (.*)", lambda m: heading.format(*m.groups()), n)
    )
    renamed.to_csv(tmp_path / "r.csv", index=False)
    assert_is_the_one_site(drafted(phasorlens, tmp_path, tmp_path / "r.csv"))


def test_a_relays_own_rms_is_a_trend():
    cells = read_comtrade(FILES / "rms_trend/trend.cfg", False).cells
    assert cells["Gen Ia [A]"].mean() == pytest.approx(1660, rel=0.002)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1号机_Ua,发电机", "gbk"),
        ("Генератор Ток,фаза", "cp1251"),
        ("Müller Süd,Größe,20 °C", "cp1252"),
    ],
)
def test_names_are_read_in_their_code_page(text, encoding):
    assert in_its_code_page(text.encode(encoding)) == text


def test_a_failed_clock_is_named(tmp_path):
    path = FILES / "clock_failure/clockfail.cfg"
    assert "time quality F" in read_comtrade(path, False).notes[0]
    (tmp_path / "a.cfg").write_bytes(path.read_bytes().replace(b"F,0", b"0,0"))
    (tmp_path / "a.dat").write_bytes(path.with_suffix(".dat").read_bytes())
    assert not read_comtrade(tmp_path / "a.cfg", False).notes


@pytest.mark.parametrize(
    ("suffix", "name"), [("cev", "SEL"), ("pdat", "PDAT"), ("aux", "PowerWorld")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, suffix, name):
    (path := tmp_path / f"a.{suffix}").write_text("x", "utf-8")
    with pytest.raises(InputError, match=f"{name}.*; export"):
        read_recording(path)


def test_a_remark_swallows_no_control(caplog):
    clean, remarked = (SheetFile.read(FILES / f"swallowed/{n}.dyr") for n in ("clean", "sheet"))
    assert remarked.controls("gen1") == clean.controls("gen1") and "line 4" in caplog.text


def test_a_record_with_no_slash_swallows_no_other(tmp_path):
    text = (FILES / "swallowed/clean.dyr").read_text("utf-8")
    (tmp_path / "a.dyr").write_text(text.replace("7 0 /", "7 0"), "utf-8")
    controls = SheetFile.read(tmp_path / "a.dyr").controls("gen1")
    assert len(controls.parts["exciter"]) == 2 and "line 3" in controls.unusable["governor"]


def test_the_report_lists_only_what_was_read(phasorlens, tmp_path):
    (tmp_path / "events").mkdir()
    (tmp_path / "events/notes.docx").write_text("x", "utf-8")
    frames = pd.DataFrame({"time": np.arange(200) / 60, "gen1.v_mag": 1, "gen1.v_ang": 0})
    frames.assign(**{"gen1.p": 0.5, "gen1.q": 0.1}).to_csv(tmp_path / "events/a.csv", index=False)
    given = (f"dynamics_file={FILES / 'swallowed/clean.dyr'}", "recordings=events", "out=v")
    assert phasorlens("validate", *given, "tracking.enabled=false") == 0
    page = (tmp_path / "v/report.html").read_text("utf-8")
    assert "a.csv" in page and "notes.docx" not in page and "verdicts.csv" not in page
