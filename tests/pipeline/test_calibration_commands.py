import re

import numpy as np
import pandas as pd
import pytest
from conftest import EXAMPLE, TERMINAL

from phasorlens.data import Noise
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_columns
from phasorlens.data.simulation.events import Fault, SourceChange
from phasorlens.data.simulation.sensors import sense
from phasorlens.pipeline import calibrate, load_model, validate
from phasorlens.pipeline.config import default_config

EVENTS = {
    "fault": [Fault(time=1.5, bus=0, duration=0.08, reactance=0.1)],
    "<step>": [SourceChange(time=1.5, angle=10)],
    "calm": [],
}
RIGHT = re.sub(".*(SEXS|HYGOV).*\n", "", EXAMPLE.read_text("utf-8"))  # The bench has typical ones.
WRONG = RIGHT.replace("3.9  0  1.85  1.76", "4.7  0  1.85  1.41")


@pytest.fixture(scope="module")
def exact():
    tables = {name: [pd.Series(np.arange(421) / 60, name="time")] for name in EVENTS}
    trials = [Trial(events) for events in EVENTS.values()]
    for site, sheet in SheetFile.read(EXAMPLE).sheets().items():
        trajectories = simulate_trials(sheet, trials, 7, 60, 60)
        for name, trajectory in zip(EVENTS, trajectories, strict=True):
            tables[name].append(as_columns(site, sheet, trajectory))
    return {name: pd.concat(parts, axis=1) for name, parts in tables.items()}


@pytest.fixture
def recordings(exact):
    return {
        n: sense(t, Noise(sigma=3e-4), 0, n).filter(regex=TERMINAL).copy() for n, t in exact.items()
    }


def written(folder, recordings, sheet=WRONG):
    (folder / "events").mkdir()
    (folder / "a.dyr").write_text(sheet, "utf-8")
    for name, table in recordings.items():
        table.to_csv(folder / "events" / f"{name}.csv", index=False)
    return "dynamics_file=a.dyr", "recordings=events"


def test_validate_blames_the_right_machine(phasorlens, tmp_path, recordings):
    recordings["fault"]["gen2.q"] *= -1
    del recordings["<step>"]
    given = written(tmp_path, recordings, RIGHT)
    assert phasorlens("validate", *given, "out=v", "tracking.enabled=false") == 0
    table = pd.read_csv(tmp_path / "v/validation.csv")
    assert list(table)[:6] == ["recording", "site", "verdict", "reason", "p_rmse_pu", "q_rmse_pu"]
    assert table.governor_verdict.tolist() == ["too_quiet", "not_tested"] * 2
    assert table.machine_verdict.tolist() == ["too_quiet", "too_quiet", "fits", "misfit"]
    assert table.verdict.tolist() == ["too_quiet", "too_quiet", "too_quiet", "misfit"]
    assert table.reason[3].startswith("the sign of q is reversed")
    assert table.p_rmse_pu[2] < 0.004 < table.p_rmse_pu[3]
    assert (tmp_path / "v/report.html").read_text("utf-8").count("<img") == 2


def test_calibrate_writes_a_sheet_a_table_and_a_model(phasorlens, tmp_path, recordings, exact):
    given = written(tmp_path, recordings)
    assert phasorlens("calibrate", *given, "machines=[gen1]", "register=unit", "out=c") == 0
    lines = zip(
        WRONG.splitlines(),
        (tmp_path / "c/calibrated.dyr").read_text("utf-8").splitlines(),
        strict=True,
    )
    assert [old[:10] for old, new in lines if old != new] == ["1 'GENROU'"]
    table = pd.read_csv(tmp_path / "c/parameters.csv").set_index("parameter")
    assert list(table)[:7] == ["site", "sheet", "estimate", "std", "determined", "changed", "unit"]
    assert table.estimate.h == pytest.approx(3.9, rel=0.03) and table.determined.h
    assert ((table.estimate != table.sheet) == table.changed).all() and not table.determined.xd
    values = SheetFile.read(tmp_path / "c/calibrated.dyr").sheets()["gen1"].values
    assert table.estimate[list(values)].to_dict() == pytest.approx(values)
    page = (tmp_path / "c/report.html").read_text("utf-8")
    assert "&lt;step&gt;" in page and "<step>" not in page
    model = load_model("models:/unit/1", f"sqlite:///{tmp_path}/mlflow.db")
    estimates = model.estimate(recordings["calm"])[30:]
    error, std = (
        estimates["gen1.delta"] - exact["calm"]["gen1.delta"][30:],
        estimates["gen1.delta_std"],
    )
    assert np.degrees(error.abs().max()) < 1.5 and np.degrees(std.max()) < 3
    assert (error.abs() < 1.96 * std).mean() > 0.9


def test_a_reversed_sign_is_not_calibrated_away(recordings, caplog):
    recordings["fault"]["gen1.q"] *= -1
    result = calibrate(EXAMPLE, recordings["fault"], machines=["gen1"])
    assert result.dyr == EXAMPLE.read_bytes() and not result.parameters.determined.any()
    assert result.summary.outcome.tolist() == ["a sign is reversed"]


def test_the_python_api_takes_tables(recordings):
    table = validate(EXAMPLE, [recordings["calm"]])
    assert table[["recording", "verdict"]].to_numpy().tolist() == [["0", "too_quiet"]] * 2
    assert default_config().model.inertia_noise == 0.3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_edited_dyr_file_keeps_every_other_byte(tmp_path, encoding):
    text = "@! Müller\r\n1 'GENCLS' 1\r\n  {} , 2.0 / H für Block 1\r\n1 'TGOV1' 1 .05 .5 /"
    (tmp_path / "a.dyr").write_bytes(text.format("0.35E+01").encode(encoding))
    file = SheetFile.read(tmp_path / "a.dyr")
    changed = {"gen1": file.sheets()["gen1"].scaled({"h": 1.5})}
    assert file.edited(changed) == text.format("5.25").encode(encoding)


def open_breaker(table):
    return table.assign(**dict.fromkeys(table.filter(regex=r"\.[pq]$"), 0.0))


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("calm", lambda table: table, "no recording holds an event"),
        (
            "fault",
            lambda t: t.rename(columns=lambda c: c.replace("gen", "unit")),
            "no machine in common",
        ),
        ("fault", lambda table: table[::12], "has 5 frames/s, too few to follow a swing"),
        (
            "fault",
            lambda t: t.assign(**{"gen1.v_ang": 0.0}),
            "gen1.v_ang is empty or never changes",
        ),
        ("fault", open_breaker, "no recording holds an event"),
    ],
)
def test_bad_input_gets_one_line(refused, tmp_path, recordings, name, spoil, message):
    assert message in refused("calibrate", *written(tmp_path, {name: spoil(recordings[name])}))
    assert not (tmp_path / "outputs").exists()


def test_the_users_sheet_is_never_overwritten(refused, tmp_path, recordings):
    written(tmp_path, {"fault": recordings["fault"]})
    (tmp_path / "a.dyr").rename(sheet := tmp_path / "calibrated.dyr")
    words = ("dynamics_file=calibrated.dyr", "recordings=events", "out=.")
    assert "would change the input" in refused("calibrate", *words)
    assert sheet.read_text("utf-8") == WRONG


@pytest.mark.slow
def test_the_field_experiment(phasorlens, tmp_path):
    small = ("machines=[gen1]", "monte_carlo.events=5", "scenario=fault", "scenario.duration=3")
    small += ("monte_carlo.seeds=1",)
    words = ("experiment=field", "estimators=[gp_ukf]", "tracking.enabled=false", "out=f")
    assert phasorlens("run", *small, *words) == 0
    metrics = pd.read_csv(tmp_path / "f/metrics.csv").set_index("estimator")
    assert metrics.angle_rmse_deg.gp_ukf_calibrated < 0.5 * metrics.angle_rmse_deg.gp_ukf_sheet
    assert metrics.angle_rmse_deg.gp_ukf_shaft < 0.5
    assert metrics.coverage_95.drop("gp_ukf_sheet").min() > 0.95
    assert metrics.coverage_95.gp_ukf_sheet > 0.7  # The sheet is twice as far off as it is taken.
    assert "misfit" in pd.read_csv(tmp_path / "f/validation.csv").verdict.tolist()
