"""Fits and verdicts on machines that do what their sheet's equations leave out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from phasorlens.data.cases.data_sheets import EXAMPLE, SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import plant_event
from phasorlens.data.simulation.events import Fault, SetPointChange, SourceChange
from phasorlens.data.simulation.field_plant import FieldPlant
from phasorlens.models.calibration.causes import Suspects
from phasorlens.models.calibration.events import Stretch, find_events
from phasorlens.models.calibration.fit import UNSETTLED, Fit, fit_sheet
from phasorlens.models.calibration.governor import Valve
from phasorlens.models.calibration.least_squares import Problem
from phasorlens.models.calibration.options import CalibrationOptions
from phasorlens.models.calibration.playback import Rest, follow_phasors
from phasorlens.models.calibration.verdict import Finding, judge
from phasorlens.models.machine.tracking.systematic import prior_deviations
from phasorlens.models.plant.sheet import Sheet
from phasorlens.pipeline import calibrate, validate

FAULTS, OPTIONS = Path(__file__).parents[1] / "fixtures/faults/filter", CalibrationOptions()
HYDRO = Sheet(
    "GENSAL",
    dict(td1=7.2, td2=0.05, tq2=0.11, h=3.4, d=0.0, xd=1.1, xq=0.7, xd1=0.33, xd2=0.23, xl=0.14)
    | dict(s10=0.14, s12=0.46),
)
SATURATING = Sheet("GENTPJ1", HYDRO.values | dict(tq1=0.0, xq1=0.7, xq2=0.23, kis=0.12))


def recorded(terminal, sigma=3e-4, seed=0):
    noisy = terminal + sigma * np.random.default_rng(seed).standard_normal(terminal.shape)
    time, none = np.arange(len(noisy)) / 60, np.zeros(len(noisy), bool)
    return Stretch("r", time, np.c_[noisy, np.nan * time], np.full(4, sigma), 60, none)


def events(trajectories):
    wholes = [recorded(each[:, 8:], seed=k) for k, each in enumerate(trajectories)]
    return [event for whole in wholes for event in find_events(whole, OPTIONS)]


def fitted(sheet, given):
    rng, prior = np.random.default_rng(0), prior_deviations(sheet, 0.1)
    return fit_sheet(sheet, given, prior, 0.005, Valve(), OPTIONS, rng)


def wandering(event, seed):
    """A trial whose turbine wanders by 0.003 pu, and forgets in a second."""
    rng, power, steps = np.random.default_rng(seed), 0.0, []
    for time in np.arange(0, 15, 0.05):
        power += (step := -0.05 * power + 0.003 * np.sqrt(0.1) * rng.standard_normal())
        steps.append(SetPointChange(time=time, power=step))
    return Trial([event, *steps], p=0.6, lines=0.1, fast_share=1, droop=0.5, stabiliser_gain=1)


def test_a_wandering_turbine_is_not_taken_for_inertia():
    trial = wandering(SetPointChange(time=2, voltage=0.04), 0)
    fit = fitted(HYDRO, events(simulate_trials(HYDRO, [trial], 15, 60, 60)))
    assert fit.sheet == HYDRO and not fit.at_limit and fit.deviation("h") < 0.15


def test_a_wrong_inertia_is_corrected_while_the_turbine_wanders():
    trials = [wandering(SourceChange(time=2.008, angle=8), seed) for seed in range(2)]
    fit = fitted(HYDRO.scaled({"h": 0.8}), events(simulate_trials(HYDRO, trials, 15, 60, 60)))
    assert fit.sheet.values["h"] == pytest.approx(HYDRO.values["h"], rel=0.05)


def test_a_step_of_the_units_own_set_point_is_no_misfit():
    (row,) = validate(FAULTS / "units.dyr", FAULTS / "own_power_step.csv").itertuples()
    assert row.verdict == "too_quiet" and "own turbine" in row.reason


def test_the_speed_may_act_on_the_stator_or_not():
    falling = SourceChange(time=1.5, frequency=-1.5, duration=4)
    trials = [Trial([SourceChange(time=1.508, angle=a), falling], p=0.5) for a in (-8, 8)]
    without = simulate_trials(HYDRO, trials, 7, 60, 60)
    with_speed, wrong = without.copy(), HYDRO.scaled({"xq": 1.25})
    with_speed[..., [8, 10, 11]] *= without[..., 1:2]
    one, other = (fitted(wrong, events(each)).sheet.values["xq"] for each in (without, with_speed))
    assert one == pytest.approx(HYDRO.values["xq"], rel=0.05)
    assert other == pytest.approx(one, rel=0.02)


def four_events(machine):
    trials = [
        Trial([event], p=p, q=q)
        for p, q in ((0.4, 0.3), (0.8, 0.0))
        for event in (
            Fault(time=1.507, bus=0, duration=0.08, reactance=0.15),
            SourceChange(time=1.5, angle=8),
        )
    ]
    return simulate_trials(machine, trials, 5, 60, 60)


@pytest.fixture(scope="module")
def saturating():
    return four_events(SATURATING)


def test_an_inertia_far_too_low_is_not_taken_for_the_turbine():
    fit = fitted(HYDRO.scaled({"h": 0.6}), events(four_events(HYDRO)[:2]))
    assert fit.sheet.values["h"] == pytest.approx(HYDRO.values["h"], rel=0.05)


@pytest.mark.parametrize("kis", [0.12, 0.2])
def test_reactances_that_saturate_give_the_angle_within_its_deviation(kis):
    saturating = four_events(Sheet("GENTPJ1", SATURATING.values | {"kis": kis}))

    def errors(sheet):
        exact = [recorded(each[:, 8:], sigma=0) for each in saturating]
        angles = [follow_phasors(Rest.of(sheet, event), event)[0] for event in exact]
        return np.degrees(angles - saturating[..., 0])

    fit = fitted(HYDRO, events(saturating))
    band = errors(fit.sheet.scaled({"xq": 1 + fit.deviation("xq")})) - errors(fit.sheet)
    before, after, band = (np.sqrt(np.mean(e**2)) for e in (errors(HYDRO), errors(fit.sheet), band))
    assert fit.sheet.model == "GENSAL" and fit.sheet.values.keys() == HYDRO.values.keys()
    assert after < min(1.0, 2 * band) and before > 2


def test_reactances_that_saturate_are_not_blamed_on_the_recording(saturating):
    reason = judge(HYDRO, Valve(), events(saturating[:1]), OPTIONS).reason
    assert not any(cause in reason for cause in ("skew", "wrong base", "transformer", "sign"))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saturating_q_axis_neither_passes_for_a_reversed_q_nor_hides_one(sign):
    """The fit alone prefers the wrong sign in this fault, by far."""
    file = SheetFile.read(EXAMPLE)
    sheets = file.sheets(["gen2"])
    fault = FieldPlant.like(file, sheets, 60, 46).events("event", 8, 8)["event_8"]
    terminal = fault[[f"gen2.{name}" for name in ("v_mag", "v_ang", "p", "q")]].to_numpy()
    given = find_events(recorded(terminal * [1, 1, 1, sign], sigma=5e-5), OPTIONS)
    wrong = sheets["gen2"].scaled(dict.fromkeys(("h", "xd", "xq", "xd1", "xd2", "xl"), 0.8))
    cause = Suspects(wrong, Valve(), given, OPTIONS).reversed_sign()
    assert (cause or "").startswith("the sign of q is reversed") == (sign < 0)


@pytest.mark.parametrize("factor", [3, 9])
def test_a_wrong_base_is_not_taken_for_a_reversed_q(factor):
    sheet, rng = SheetFile.read(EXAMPLE).sheets()["gen1"], np.random.default_rng(1)
    trials = [plant_event(kind, 5, rng) for kind in (0, 2, 5, 6) * 3]
    for event in events(simulate_trials(sheet, trials, 5, 60, 60)):
        rebased = replace(event, values=event.values * [1, 1, factor, factor, 1])
        assert not Suspects(sheet, Valve(), [rebased], OPTIONS).reversed_sign()


def test_a_fit_settles_where_whole_steps_zigzag(saturating):
    given, rng = events(saturating)[2:3], np.random.default_rng(0)
    problem = Problem(HYDRO, given, ["h", "xq", "xd2", "tq2"], OPTIONS, rng, Valve())
    precision, free = problem.precision(np.full(4, 0.2)), range(problem.size)
    x = problem.solve(np.zeros(problem.size), precision, 20)
    problem.reweigh(x)
    pending = problem.step(x, problem.rows(x, free), free, precision) * np.sqrt(precision)
    assert np.abs(pending[:8]).max() < 0.1  # Whole steps go on for ever at 0.7.


def test_a_fit_that_has_not_settled_changes_nothing(saturating, monkeypatch):
    wrong, given = HYDRO.scaled({"h": 0.7}), events(saturating[1:2])
    assert "h" in fitted(wrong, given).determined
    solve = Problem.solve  # Each now takes one step from the sheet.
    monkeypatch.setattr(Problem, "solve", lambda self, x, prior, *_: solve(self, 0 * x, prior, 1))
    fit = fitted(wrong, given)
    assert (fit.outcome, fit.sheet, fit.determined) == (UNSETTLED, wrong, ())
    assert fit.deviation("h") > 0.1 and "did not settle" in Finding(wrong, given, fit).warning


def test_an_xq_above_xd_is_warned_of():
    found = Fit.unchanged(HYDRO.scaled({"xq": 1.6}), {}, "calibrated")
    finding = Finding(HYDRO, [recorded(np.ones((60, 4)))], found)
    assert "xq = 1.12 exceeds xd = 1.1" in finding.warning


def test_one_event_of_another_simulator_leaves_a_right_sheet_alone(shared):
    plant = shared / "samples/plants/paraemt_two_area"
    result = calibrate(plant / "plant.dyr", plant / "gen_trip.csv", machines=["gen3"])
    assert result.dyr == (plant / "plant.dyr").read_bytes()


def test_validate_promises_only_what_calibrate_does(shared):
    plant = shared / "samples/plants/itaipu"
    dyr, recording = plant / "plant.dyr", plant / "fault.csv"
    promised = "calibrate may correct" in validate(dyr, recording).reason[0]
    assert not promised or calibrate(dyr, recording).dyr != dyr.read_bytes()


def test_a_real_unit_keeps_its_inertia_and_is_told_of_its_unused_vf(shared):
    plant = shared / "samples/plants/mostar"
    recording = pd.read_csv(plant / "underexcited_p00.csv")
    (reason,) = validate(plant / "plant.dyr", recording, frequency=50).reason
    assert "vf is left out" in reason and "skew" not in reason and "h seems" not in reason


@pytest.mark.parametrize("seed", [0, 2])
def test_what_a_real_fault_determines_does_not_hang_on_the_seed(shared, seed):
    plant = shared / "samples/plants/itaipu"
    found = calibrate(plant / "plant.dyr", plant / "fault.csv", seed=seed)
    assert not found.parameters.determined.any()
