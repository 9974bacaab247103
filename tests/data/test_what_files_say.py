"""Nothing that a file or its map says of a measurement is passed over in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from phasorlens.data import read_recording
from phasorlens.data.recordings.channel_map import read_channel_map
from phasorlens.data.recordings.recording import as_recording
from phasorlens.models import InputError
from phasorlens.pipeline.cli.inspection import describe

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def read(tmp_path):
    def reading(text, sites=None):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        (tmp_path / "map.yaml").write_text(f"sites: {{{sites or ''}}}", "utf-8")
        return read_recording(tmp_path / "a.csv", tmp_path / "map.yaml")

    return reading


@pytest.mark.parametrize("rest", ["base_mva: 60", "transformer: {x: 0.1}"])
def test_a_status_holds_for_columns_that_name_themselves(read, rest):
    text = "time,GEN2.v_mag,gen2.v_ang,gen2.p,gen2.q,gen3.p,Stat\n0,1,0,.5,0,1,0\n1,1,0,9,9,1,1\n"
    frames = read(text, f"gen2: {{{rest}, status: {{column: Stat, good: [0]}}}}")
    assert frames.filter(like="gen2").isna().sum(axis=1).tolist() == [0, 4]
    assert frames["gen3.p"].tolist() == [1, 1]


def long_table(angles, heading="Value"):
    rows = [f"{k},gen2.v_ang,{angle}\n{k},gen2.p,80,%\n" for k, angle in enumerate(angles)]
    return f"Time,Tag,{heading},Unit\n" + "".join(rows)


@pytest.mark.parametrize("heading", ["Value", "Reading", "Messwert"])
def test_a_tags_unit_counts_in_whichever_row_it_stands(read, heading):
    frames = read(long_table([",", "90,deg", "45,Degrees"], heading))
    assert_allclose(frames["gen2.v_ang"], [np.nan, np.pi / 2, np.pi / 4])
    assert_allclose(frames["gen2.p"], 0.8)


@pytest.mark.parametrize("heading", ["Value", "Messwert"])
def test_a_tags_unknown_unit_is_not_taken_for_the_default(read, heading):
    with pytest.raises(InputError, match="v_ang is in Grad"):
        read(long_table(["90,Grad"] * 3, heading))


def test_a_tags_unit_may_not_change(read):
    with pytest.raises(InputError, match="line 6: the tag's unit changes from rad to deg"):
        read(long_table(["0.1,rad", "0.1,rad", "5.73,deg"]))


@pytest.mark.parametrize(
    "days",
    [
        ("12/02/2024", "13/02/2024"),
        ("01/02/2024", "02/02/2024"),
        ("02/01/2024", "02/02/2024"),
        ("31.01.24", "01.02.24"),
        ("24/02/12", "24/02/13"),
    ],
)
def test_files_on_either_side_of_midnight_follow_one_another(tmp_path, days):
    for k, (day, minute, first) in enumerate(zip(days, ("23:59", "00:00"), (58, 0), strict=True)):
        rows = "".join(f"{day} {minute}:{first + n:02},{2 * k + n}\n" for n in range(2))
        (tmp_path / f"{k}.csv").write_text(f"time,bus1.v_mag\n{rows}", "utf-8")
    assert read_recording(tmp_path).to_numpy().T.tolist() == [[0, 1, 2, 3]] * 2


@pytest.mark.parametrize("step", [2, 10, 60, 300])
def test_a_spreadsheets_days_at_scadas_steps(read, step):
    rows = "".join(f"{45000 + k * step / 86400:.9f},1\n" for k in range(4))
    time = read(f"time,bus1.v_mag\n{rows}").time
    assert_allclose(time, pd.Timestamp("2023-03-15").timestamp() + step * np.arange(4), 0, 1e-3)


@pytest.mark.parametrize("rate", [1, 24, 60, 240, 1000])
def test_seconds_of_the_day_stay_seconds(read, rate):
    rows = "".join(f"{45000 + k / rate:.9f},1\n" for k in range(4))
    assert read(f"time,bus1.v_mag\n{rows}").time[0] == 45000


@pytest.mark.parametrize(("power", "warns"), [("1.002", True), ("0.998", False), ("1,002", False)])
def test_a_point_among_decimal_commas_may_part_thousands(read, caplog, power, warns):
    read(f"time;bus1.v_ang;bus1.p\n0;0,25;998\n1;0,26;{power}\n")
    assert ("line 3: bus1.p is read as 1.002" in caplog.text) == warns


@pytest.mark.parametrize(
    ("heading", "mapped", "warns"),
    [
        ("P [kW]", "p: {column: P, unit: MW}", True),
        ("P [deg]", "v_ang: {column: P, unit: rad}", True),
        ("P [kW]", "p: {column: P, unit: MW, scale: 0.001}", False),
        ("P [kV]", "v_mag: {column: P, unit: kV_ll}", False),
        ("P [pu]", "p: {column: P, unit: pu_system}", False),
        ("P", "p: {column: P, unit: MW}", False),
    ],
)
def test_a_heading_that_contradicts_the_map_is_named(read, caplog, heading, mapped, warns):
    bases = "base_mva: 1, base_kv: 1, system_mva: 1"
    read(f"time,{heading}\n0,1\n1,1\n", f"gen2: {{{bases}, channels: {{{mapped}}}}}")
    assert ("but the file says" in caplog.text) == warns


def test_inspect_still_lists_a_file_that_lacks_a_mapped_column(read, tmp_path):
    with pytest.raises(InputError, match="has no column P"):
        read("time,Q\n0,1\n1,1\n", "gen2: {channels: {p: {column: P, unit: pu}}}")
    channel_map = read_channel_map(tmp_path / "map.yaml")
    assert "Not usable as it stands" in describe(tmp_path / "a.csv", channel_map)[0]


def test_a_maps_bus_is_a_bus_in_any_case(read):
    frames = read("time,V\n0,1\n1,1\n", "Bus4: {channels: {v_mag: {column: V, unit: pu}}}")
    assert list(frames) == ["time", "bus4.v_mag"]


def test_a_dataframes_bad_rows_are_named_as_a_files_are(caplog):
    rows = {"time": [0, 0, 1, 1], "Tag": ["gen2.p", "gen2.q"] * 2, "Value": 1.0}
    as_recording(pd.DataFrame(rows).assign(Quality=["Good"] * 3 + ["Bad"]))
    assert "1 of 4 rows are missing, by their Quality" in caplog.text
