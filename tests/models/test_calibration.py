"""Events, playback, verdicts and fits, on machines whose parameters are known."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import EXAMPLE
from examining import OPTIONS, events_in, examined, stretch
from numpy.testing import assert_allclose

from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.events import Fault, SetPointChange, SourceChange
from phasorlens.filters.gaussian import rms, wrap
from phasorlens.models.calibration.evidence.events import find_events
from phasorlens.models.calibration.evidence.inferred import Inferred
from phasorlens.models.plant.sheet import Sheet

SHEETS = SheetFile.read(EXAMPLE).sheets() | {"gen3": Sheet("GENCLS", dict(h=4.0, d=3.0, xd1=0.3))}
TRIALS = [
    Trial([Fault(time=1.507, bus=0, duration=0.085, reactance=0.1)]),
    Trial([SourceChange(time=1.5, angle=10)], p=0.5, q=0.0),
    Trial([SetPointChange(time=1.5, voltage=0.05), SourceChange(time=4, angle=-6)], p=0.9, q=0.3),
]
WRONG = dict(h=1.2, xq=0.8, xq1=0.8, xd=1.2, xd1=1.2, xd2=1.2, xl=1.2)


@cache
def trajectories(site):
    return simulate_trials(SHEETS[site], TRIALS, 8, 60, 60)


def events(site, vf=np.nan, count=3):
    return events_in(trajectories(site)[:count], vf)


def test_the_equations_give_andess_rotor_angle_from_its_terminal(andes_fault):
    dyr, truth = andes_fault
    for site, sheet in SheetFile.read(dyr).sheets().items():
        terminal = truth[[f"{site}.{q}" for q in ("v_mag", "v_ang", "p", "q", "vf")]].to_numpy()
        seen = Inferred.of(sheet, stretch(terminal, sigma=0))
        delta, excess_flux = seen.delta, seen.excess_flux(terminal[:, 4])
        settled = (truth.time < 1) | (truth.time > 2)  # When in a frame it switched is not known.
        assert np.degrees(np.abs(wrap(delta - truth[f"{site}.delta"])[settled])).max() < 0.01
        assert np.abs(excess_flux[settled]).max() < 3e-3


def test_events_are_found_among_gaps_spikes_and_a_wrapping_angle():
    fault, rest = np.c_[trajectories("gen1")[0][:, 8:], np.full(481, np.nan)], np.ones((3600, 1))
    values = np.concatenate([rest * fault[0], fault, rest * fault[0], rest * fault[0], fault])
    whole = stretch(values)
    whole.values[:, 1] = wrap(whole.values[:, 1] + 0.2 * whole.time)
    whole.values[[900, 3800], [2, 0]] += 0.3
    whole.values[3850:3853], whole.values[4070:4200], whole.values[6000] = np.nan, np.nan, 0
    first, second = find_events(whole, OPTIONS)
    assert_allclose([first.time[0], second.time[0]], [60.5, 188.5], atol=0.1)
    assert np.isfinite(first.values[:, :4]).all() and np.ptp(first.values[:, 1]) < 3
    assert first.bridged.sum() == 4
    assert examined(SHEETS["gen1"], [first]).verdict.kind == "fits"


@pytest.mark.parametrize("site", SHEETS)
def test_a_right_sheet_fits_and_is_left_alone(site):
    assert examined(SHEETS[site], events(site, count=1)).verdict.kind == "fits"
    found = examined(SHEETS[site], events(site))
    assert found.record.sheet == SHEETS[site] and "h" in found.determined


@pytest.mark.parametrize("site", SHEETS)
def test_a_wrong_sheet_is_corrected_within_its_stated_deviations(site):
    true, found = SHEETS[site], examined(SHEETS[site].scaled(WRONG), events(site))
    written = found.record.sheet
    assert written.values["h"] == pytest.approx(true.values["h"], rel=0.03)
    assert not any(written.faults()) and max(found.deviations_from(true).values()) < 3
    if true.order > 2:
        assert "xq" in found.determined and "xd" not in found.determined
        exact = trajectories(site)[1]
        before, after = (
            rms(Inferred.of(sheet, stretch(exact[:, 8:], sigma=0)).delta - exact[:, 0])
            for sheet in (true.scaled(WRONG), written)
        )
        assert after < 0.4 * before


def test_a_field_voltage_in_any_unit_determines_the_d_axis():
    true = SHEETS["gen1"]
    found = examined(true.scaled(WRONG | {"td1": 0.85}), events("gen1", vf=140.0))
    for name in ("xd", "xd1", "td1"):
        assert name in found.determined
        assert found.record.sheet.values[name] == pytest.approx(true.values[name], rel=0.06)


def test_a_small_event_claims_nothing_of_xq():
    small = simulate_trials(SHEETS["gen1"], [Trial([SourceChange(time=2, angle=0.25)])], 8, 60, 60)
    wrong = SHEETS["gen1"].scaled({"xq": 0.8})
    found = examined(wrong, events_in(small))
    assert "xq" not in found.determined and found.record.estimates["xq"].deviation >= 0.1
    assert found.record.sheet == wrong and "xq" not in found.verdict.reason


def behind_a_transformer(values):
    current = (values[:, 2] - 1j * values[:, 3]) / values[:, 0]
    high = values[:, 0] - 0.13j * current
    power = high * current.conj()
    return np.c_[abs(high), values[:, 1] + np.angle(high), power.real, power.imag, values[:, 4]]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda values: values * [1, 1, 1, -1, 1], "the sign of q is reversed"),
        (lambda values: values * [1, 1, -1, -1, 1], "the signs of p and q are reversed"),
        (lambda values: values * [1, 1, 0.5, 0.5, 1], r"a wrong base: p and q fit at (1\.9|2\.0)"),
        (behind_a_transformer, r"a transformer of about 0\.1[1-5] pu"),
        (lambda v: np.c_[v[:, :2], np.r_[v[:2, 2:], v[:-2, 2:]]], r"about [23]\d ms late"),
    ],
)
def test_a_mistake_in_the_recording_is_named(spoil, cause):
    given = [replace(event, values=spoil(event.values)) for event in events("gen1", count=1)]
    verdict = examined(SHEETS["gen1"], given).verdict
    assert verdict.kind == "misfit"
    assert re.search(cause, verdict.reason)


def test_wrong_parameters_are_not_blamed_on_the_recording():
    verdict = examined(SHEETS["gen1"].scaled(WRONG), events("gen1", count=1)).verdict
    assert verdict.kind == "misfit"
    assert re.match(r"h seems 1[5-9] % smaller", verdict.reason)


@pytest.mark.parametrize("first", [100, 120, 150])
def test_an_event_that_starts_in_mid_swing_is_no_misfit(first):
    trajectory = trajectories("gen1")[0][first:]
    (event,) = find_events(stretch(np.c_[trajectory[:, 8:], trajectory[:, 7]]), OPTIONS)
    assert not event.starts_at_rest
    assert examined(SHEETS["gen1"], [event]).verdict.kind != "misfit"


def test_an_unwired_field_voltage_is_left_out():
    dead = 2.11 + 3e-4 * np.random.default_rng(0).standard_normal(481)
    (event,) = find_events(stretch(np.c_[trajectories("gen1")[0][:, 8:], dead]), OPTIONS)
    assert event.starts_at_rest and not event.has_vf and "hardly moves" in event.vf_fault


def test_the_other_nominal_frequency_is_suspected():
    given = [replace(event, frequency=50) for event in events("gen1", count=1)]
    assert examined(SHEETS["gen1"], given).verdict.reason.endswith("frequency= is 60")
