"""No wrong number with a narrow band: lost frames, late starts and PMUs' windows."""

import honesty
import numpy as np
import pandas as pd
import pytest
from conftest import EXAMPLE, FAULTS, TERMINAL
from plants import told, trained, with_settings

from phasorlens.data import read_recording
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.events import Fault
from phasorlens.filters.gaussian import wrap


def exact_model(path, sites=None):
    return told(trained(SheetFile.read(path).sheets(sites)), 0, 0)


def errors(model, truth, smooth=False):
    """The estimates, and the angle's error in degrees and in stated deviations."""
    table, name = (
        model.estimate(truth.filter(regex=TERMINAL), smooth=smooth),
        truth.filter(like="delta").columns[0],
    )
    error = np.abs(wrap(table[name] - truth[name]))
    return table, np.degrees(error), error / table[f"{name}_std"]


@pytest.fixture(scope="module")
def units():
    return exact_model(FAULTS / "filter/units.dyr", ["gen1", "gen2"])


@pytest.fixture(scope="module")
def cases(sheet_model, andes_fault):
    """A small version of the benchmark's, on the bench and on ANDES."""
    sheets, (dyr, table) = SheetFile.read(EXAMPLE).sheets(), andes_fault
    found = list(honesty.on_the_bench(sheets, told(sheet_model, 0, 0), 12, 100))
    time = np.arange(4 * honesty.SAMPLES) / honesty.SAMPLES
    table = pd.DataFrame(
        {name: np.interp(time, table.time, values) for name, values in table.items()}
    )
    model, fault = exact_model(dyr), Fault(time=1, bus=9, duration=0.08, reactance=0.15)
    return found + [
        honesty.case_of("andes", model, table, site.name, fault) for site in model.sites
    ]


def test_no_good_angle_is_rejected_in_a_fault_through_a_window(units):
    table, degrees, _ = errors(units, read_recording(FAULTS / "filter/fault_angle_rejected.csv"))
    assert not table.bad_data.any()
    assert degrees[30:].max() < 0.3


@pytest.mark.parametrize("smooth", [False, True])
def test_a_faults_lost_frames_are_within_the_bands_and_soon_got_over(units, smooth):
    truth = read_recording(FAULTS / "filter/fault_frames_lost.csv")
    lost, (table, degrees, sigmas) = truth["gen2.p"].isna(), errors(units, truth, smooth)
    assert lost.sum() == 7 and sigmas.max() < 5
    assert degrees[lost[::-1].idxmax() + 61 :].max() < 1
    if smooth:  # The frames after the gap tell what happened in it.
        filtered = errors(units, truth)
        assert degrees[lost].max() < 0.5 * filtered[1][lost].max()
        assert table["gen2.delta_std"][lost].max() < 0.5 * filtered[0]["gen2.delta_std"][lost].max()


def test_a_gap_in_which_nothing_happened_costs_nothing(units):
    truth = read_recording(FAULTS / "filter/fault_frames_lost.csv")[:55].copy()
    truth.loc[35:44, truth.filter(regex=r"\.(v_|p|q)").columns] = np.nan
    table, degrees, _ = errors(units, truth)
    assert (
        np.degrees(table["gen2.delta_std"][44]) > 5
    )  # Until the frames return, anything may have.
    assert np.degrees(table["gen2.delta_std"][45]) < 2 and degrees[45:].max() < 0.3


def test_a_bolted_fault_from_another_simulator(shared):
    folder = shared / "samples/plants/psat_terminal_fault"
    truth = read_recording(folder / "fault.csv")
    _, degrees, sigmas = errors(exact_model(folder / "plant.dyr"), truth)
    assert sigmas.max() < 5
    assert degrees[(truth["gen1.v_mag"] < 0.02)[::-1].idxmax() + 61 :].max() < 1


def test_a_stored_model_that_starts_in_a_fault_is_honest(units):
    """It has no wider bands for its first frames, since that would change its clean numbers."""
    truth = read_recording(FAULTS / "filter/fault_angle_rejected.csv")
    late = truth[truth["gen1.v_mag"].idxmin() - 1 :].reset_index(drop=True)
    assert errors(with_settings(units, start_bands=0), late)[2].max() < 5


def test_each_machine_and_event_through_each_trouble(cases):
    table = honesty.each_trouble(cases, 100)
    clean, troubled = (
        table[table.trouble == "none"],
        table[table.trouble.str.contains("fault|swing")],
    )
    assert troubled.worst_sigmas.max() < 5
    assert (troubled.later_deg < 1).mean() > 0.85
    assert clean.worst_deg.max() < 0.5 and (clean.rejected > 0).mean() < 0.1
    assert (table.coverage >= 0.85).mean() >= 0.95


def test_each_machine_and_event_with_everything_drawn_at_random(cases):
    table = honesty.at_random(cases, 100)
    assert (table.coverage >= 0.85).mean() > 0.85 and (table.worst_sigmas < 5).mean() > 0.85


def test_noise_that_is_correlated_between_frames_is_within_the_bands(cases):
    rng, coverages = np.random.default_rng(0), []
    for case in cases:
        table = honesty.through_a_pmu(case.exact, "P", 60, rng)
        table = honesty.with_noise(table, honesty.SIGMA, 0.9, rng)
        coverages.append(honesty.scored(case, table, 0.5)["coverage"])
    assert np.mean(np.array(coverages) >= 0.85) >= 0.9


def test_spikes_and_drops_cost_little_in_a_fault(cases):
    growth = honesty.spoilt_over_clean(cases, 100)
    assert growth["median"].max() < 1.35 and growth["worst"].max() < 5


def test_the_speeds_band_holds_at_a_switch_and_a_smoothed_start_holds_in_a_fault(cases):
    assert honesty.each_trouble(cases, 100, ("none",)).speed_sigmas.max() < 7
    late = honesty.each_trouble(cases, 100, ("start in the fault",), smooth=True)
    assert late.worst_sigmas.max() < 6


def test_the_bands_of_a_sheet_that_is_called_exact_widen_while_it_misfits(cases):
    sheet = SheetFile.read(EXAMPLE).sheets()["gen1"]
    wrong = told(trained({"gen1": sheet.scaled({"h": 1.2, "xq": 0.8, "xq1": 0.8})}), 0, 0)
    truth = honesty.through_a_pmu(cases[0].exact, "P", 60, rng := np.random.default_rng(0))
    truth = honesty.with_noise(truth, honesty.SIGMA, 0, rng).add_prefix("gen1.")
    truth = truth.rename(columns={"gen1.time": "time"})
    for misfit_error, is_covered in ((wrong.settings.misfit_error, True), (0, False)):
        table, _, sigmas = errors(with_settings(wrong, misfit_error=misfit_error), truth)
        assert (sigmas[table["gen1.misfit"] > 5].median() < 2) == is_covered
