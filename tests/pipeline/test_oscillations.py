"""Sustained oscillations: telling them from others, and naming their sources."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import EXAMPLE, FAULTS, TERMINAL
from fleets import CONTROLS, simulator_of
from forced import spoilt
from scipy.signal import lfilter, square

from phasorlens.data import Noise, read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import as_table
from phasorlens.data.simulation.events import Forcing, Oscillation
from phasorlens.data.simulation.field_plant import write_wrong_sheet
from phasorlens.data.simulation.grid_simulator import simulate
from phasorlens.data.simulation.sensors import sense
from phasorlens.models import InputError
from phasorlens.models.oscillations.detection import sustained
from phasorlens.models.oscillations.options import OscillationOptions
from phasorlens.pipeline import oscillations, validate

FIELD = Noise(sigma=3e-4, correlation=0.5, window=0.0333, instrument_class=0.003)
TIME = np.arange(0, 300, 1 / 30)


def found_in(signal, time=TIME):
    noise = 3e-4 * np.random.default_rng(0).standard_normal(len(time))
    return sustained(time, [0.7 + signal + noise], OscillationOptions())


def burst(wave, start=100, end=200):
    return 0.005 * wave * ((start < TIME) & (end > TIME))


@pytest.mark.parametrize("hertz", [0.1, 0.37, 1.2, 3.0])
def test_a_burst_is_found_with_its_start_and_its_end(hertz):
    signal = burst(np.sin(2 * np.pi * hertz * TIME))
    signal[4500:4510] = np.nan
    (found,) = found_in(signal, 1.7e9 + TIME)
    assert found.frequency == pytest.approx(hertz, abs=0.003)
    assert [found.start - 1.7e9, found.end - 1.7e9] == pytest.approx([100, 200], abs=2)


def test_harmonics_go_with_their_fundamental_and_another_source_does_not():
    other = burst(np.sin(2 * np.pi * (0.8 * TIME + 1e-4 * TIME**2)), 150, 290)
    first, second = found_in(burst(square(2 * np.pi * 0.25 * TIME)) + other)
    assert first.frequency == pytest.approx(0.25, abs=0.002) and first.harmonics[0] in (3, 5)
    assert second.frequency == pytest.approx(0.844, abs=0.01) and not second.harmonics


@pytest.mark.parametrize(("third", "listed"), [(0.0, [0.64, 1.05]), (0.02, [0.64, 1.05, 1.69])])
def test_what_two_oscillations_make_by_mixing_is_no_third(third, listed):
    one, other, own = (np.sin(2 * np.pi * hertz * TIME) for hertz in (0.64, 1.05, 1.69))
    found = found_in(0.05 * (one + other) + 0.004 * one * other + third * own)
    assert sorted(each.frequency for each in found) == pytest.approx(listed, abs=0.002)


@pytest.mark.parametrize("damping", [0.005, 0.02, 0.08])
def test_a_ringdown_is_not_sustained(damping):
    since = (TIME - 50).clip(0) * 2 * np.pi * 0.6
    assert not found_in(0.05 * np.exp(-damping * since) * np.sin(since))


@pytest.mark.parametrize("seed", range(3))
def test_an_ambient_mode_is_not_sustained(seed):
    time, pole = np.arange(0, 1800, 0.05), np.exp((-0.03 + 1j) * 2 * np.pi * 0.6 * 0.05)
    mode = lfilter([1], [1, -pole], np.random.default_rng(seed).standard_normal(len(time))).real
    assert not found_in(0.003 * mode / mode.std(), time)


@cache
def recorded(control=None, hertz=0.0, amplitude=0.0, path=EXAMPLE):
    """gen1 is forced, if a control is given. gen2 is shaken at least as hard, by its grid."""
    file, shaken = (
        SheetFile.read(path),
        Oscillation(time=3, frequency=hertz, angle=1, voltage=0.003),
    )
    given = dict(time=3, machine="gen1", frequency=hertz, amplitude=amplitude)
    events = {"gen1": Forcing(control=control, **given) if control else shaken, "gen2": shaken}
    trajectories = [
        simulate_trials(sheet, [Trial([events[site]])], 30, 60, 60, file.controls(site).parts)[0]
        for site, sheet in file.sheets().items()
    ]
    return sense(as_table(file.sheets(), trajectories, 60), FIELD, 0, "").filter(regex=TERMINAL)


@pytest.fixture(params=["records", "none"])
def wrong(request, tmp_path):
    file, path = SheetFile.read(EXAMPLE), tmp_path / "a.dyr"
    write_wrong_sheet(file, file.sheets(), 0.2, 1, path)
    if request.param == "none":
        path.write_text("".join(re.findall(".*'GEN.*\n", path.read_text("utf-8"))), "utf-8")
    return path


@pytest.mark.parametrize(
    "forcing", [("governor", 0.3, 0.05), ("governor", 0.7, 0.05), ("exciter", 0.25, 0.005)]
)
def test_the_forced_control_is_named_and_the_shaken_unit_is_not(wrong, forcing):
    (row,) = oscillations(wrong, recorded(*forcing)).itertuples()
    if forcing[0] == "exciter" and "SEXS" not in wrong.read_text("utf-8"):
        # The bench's grid takes no energy, which leaves only vf against any regulator's.
        assert row.site == "gen1" or re.search(r"gen1 has a chance of [89]\d", row.reason)
    else:
        assert (row.site, row.control) == ("gen1", forcing[0])
    assert row.frequency_hz == pytest.approx(forcing[1], abs=0.005) and row.start < 6
    largest = recorded(*forcing).filter(regex=r"\.[pq]$")[-600:].std().max() * 2**0.5
    assert row.amplitude_pu == pytest.approx(largest, rel=0.15)


def test_a_record_finds_a_source_at_a_natural_mode():
    assert oscillations(EXAMPLE, recorded("governor", 1.1, 0.05)).site.tolist() == ["gen1"]


def test_noise_alone_never_makes_an_oscillation():
    rng, time = np.random.default_rng(0), np.arange(0, 55, 0.05)
    for _ in range(60):
        assert not sustained(
            time, 1e-3 * rng.standard_normal((10, len(time))), OscillationOptions()
        )


@pytest.mark.parametrize("hertz", [0.25, 1.2])
def test_a_source_elsewhere_accuses_nobody(wrong, hertz):
    (row,) = oscillations(wrong, recorded(None, hertz)).itertuples()
    assert row.site == "" and row.reason.startswith("no recorded machine")


def test_a_unit_is_named_with_no_records_at_all(ieee14):
    forcing = Forcing(time=1, machine="gen2", control="governor", frequency=0.7, amplitude=0.2)
    frames = sense(simulate(ieee14, [forcing], 30.0), FIELD, 0, "").filter(regex=TERMINAL)
    assert oscillations(recording=frames).site.tolist() == ["gen2"]
    others = frames.drop(columns=frames.filter(like="gen2").columns)
    assert oscillations(recording=others).site.tolist() == [""]


@pytest.mark.parametrize("hertz", [0.25, 1.2])
@pytest.mark.parametrize("mistake", ["stabiliser", "inertia", "transformer", "reversed"])
def test_a_wrong_record_makes_no_source(tmp_path, mistake, hertz):
    file, frames = SheetFile.read(EXAMPLE), recorded(None, hertz)
    if mistake == "stabiliser":
        text = EXAMPLE.read_text("utf-8") + f"1 'IEEEST' 1 {CONTROLS['IEEEST']} /\n"
        (tmp_path / "true.dyr").write_text(text, "utf-8")
        file, frames = EXAMPLE, recorded(None, hertz, path=tmp_path / "true.dyr")
    else:
        frames = spoilt(file, frames, mistake, 0, file := tmp_path / "a.dyr")[1]
    assert oscillations(file, frames).site.tolist() == [""]


def test_a_meter_that_counts_into_the_plant_is_named():
    folder = FAULTS / "oscillations/into_plant"
    (row,) = oscillations(folder / "unit.dyr", folder / "into_plant.csv").itertuples()
    assert row.site == "" and "sign of p and q at gen1 seems reversed" in row.reason


@pytest.mark.parametrize("first", [40, 45, 52])
def test_a_crop_needs_no_quiet_stretch(first):
    frames = read_recording(FAULTS / "oscillations/cropped/long.csv")
    crop = frames[frames.time.between(first, first + 30)]
    assert oscillations(recording=crop).frequency_hz.tolist() == pytest.approx([0.9], abs=0.01)


def test_a_swing_may_shrink_by_a_third():
    (found,) = found_in(burst((1 - (TIME - 100) / 150) * np.sin(2 * np.pi * 0.82 * TIME), 100, 150))
    assert found.frequency == pytest.approx(0.82, abs=0.003)


def test_lines_alone_give_the_way_of_the_energy(phasorlens, tmp_path):
    path = FAULTS / "oscillations/lines_only/lines.csv"
    assert phasorlens("oscillations", f"recording={path}", "out=o") == 0
    (row,) = pd.read_csv(tmp_path / "o/oscillations.csv").itertuples()
    assert [row.frequency_hz * 100, row.start, row.end] == pytest.approx([70, 21, 61], abs=1)
    assert "reaches bus 1 on line1-2" in row.reason and "leaves bus 1 on line1-3" in row.reason
    energy = pd.read_csv(tmp_path / "o/energy.csv").set_index("site")
    frames = read_recording(path).query("30 <= time < 50")  # by its definition, over 14 cycles
    swing = frames - frames.mean()
    turning, rising = (np.gradient(swing[f"bus1.{q}"], frames.time) for q in ("v_ang", "v_mag"))
    for line in ("line1-2", "line1-3"):
        work = swing[f"{line}.p"] * turning + swing[f"{line}.q"] * rising / frames["bus1.v_mag"]
        assert energy.energy[line] == pytest.approx(work.mean(), rel=0.05)
        assert energy.energy_std[line] < 0.2 * abs(work.mean())


def test_the_command_writes_its_table_and_its_page(phasorlens, refused, tmp_path):
    table = recorded("governor", 0.3, 0.05).copy()
    table.loc[200:1700, "gen2.p"] = np.nan
    table.to_csv(tmp_path / "r.csv", index=False)
    table[:600].to_csv(tmp_path / "short.csv", index=False)
    assert phasorlens("oscillations", f"dynamics_file={EXAMPLE}", "recording=r.csv", "out=o") == 0
    written = pd.read_csv(tmp_path / "o/oscillations.csv")
    assert list(written) == [
        "frequency_hz",
        "start",
        "end",
        "amplitude_pu",
        "site",
        "control",
        "reason",
    ]
    assert "gen2 could not be judged" in written.reason[0]
    assert (tmp_path / "o/report.html").read_text(encoding="utf-8").count("<img") == 4
    assert "more than 20 s" in refused(
        "oscillations", f"dynamics_file={EXAMPLE}", "recording=short.csv"
    )


@pytest.mark.parametrize("forcing", [("governor", 0.3, 0.05), ("exciter", 0.25, 0.005)])
def test_validate_points_to_it(forcing):
    (row,) = validate(EXAMPLE, recorded(*forcing), machines=["gen1"]).itertuples()
    assert (row.machine_verdict, getattr(row, f"{forcing[0]}_verdict")) == ("too_quiet", "misfit")
    assert re.match(f"the {forcing[0]}: .* run `phasorlens oscillations`", row.reason)


def test_estimate_points_to_it(sheet_model, caplog):
    sheet_model.estimate(recorded("governor", 1.1, 0.05))
    assert re.search(r"oscillation of 1\.10 Hz .* run `phasorlens oscillations`", caplog.text)
    assert "check the sheet" not in caplog.text


def test_each_simulator_moves_the_set_points_by_their_size(tmp_path, ieee14):
    def steps(governed, regulated):
        given = dict(time=0.1, frequency=0.01, shape="square")
        return [
            Forcing(machine=governed, control="governor", amplitude=0.02, **given),
            Forcing(machine=regulated, control="exciter", amplitude=0.01, **given),
        ]

    simulator = simulator_of("c", tmp_path)
    andes = simulator.simulate([(simulator.network, steps("gen1", "gen2"))], 0.2, 120)[0].require(
        ""
    )
    change = andes.iloc[-1] - andes.iloc[0]
    assert change["gen1.pm"] == pytest.approx(0.02 * 2 / 7 * -np.expm1(-0.1 / 0.4), rel=0.1)
    assert change["gen2.vf"] == pytest.approx(0.01 * 180 / 6, rel=0.15)
    own = simulate(ieee14, steps("gen1", "gen2"), 1.0)
    assert (
        own["gen1.pm"].iloc[-1] > own["gen1.pm"][0]
        and own["gen2.vf"].max() > own["gen2.vf"][0] + 0.05
    )
    with pytest.raises(InputError, match="gen3 has no governor to force"):
        simulate(ieee14, steps("gen3", "gen2"), 1.0)
