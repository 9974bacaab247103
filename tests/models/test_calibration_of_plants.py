"""Fits and verdicts on machines that do what their sheet's equations leave out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import FAULTS
from examining import OPTIONS, events_in, examined, stretch

from phasorlens.data.cases.data_sheets import EXAMPLE, SheetFile
from phasorlens.data.simulation.bench import Trial, simulate_trials
from phasorlens.data.simulation.bench_trials import plant_event
from phasorlens.data.simulation.events import Fault, SetPointChange, SourceChange
from phasorlens.data.simulation.field_plant import FieldPlant
from phasorlens.models.calibration.decisions.band import Band
from phasorlens.models.calibration.evidence.events import find_events
from phasorlens.models.calibration.evidence.inferred import Inferred
from phasorlens.models.calibration.inference import optimiser
from phasorlens.models.plant.sheet import Sheet
from phasorlens.pipeline import calibrate, validate

HYDRO = Sheet(
    "GENSAL",
    dict(td1=7.2, td2=0.05, tq2=0.11, h=3.4, d=0.0, xd=1.1, xq=0.7, xd1=0.33, xd2=0.23, xl=0.14)
    | dict(s10=0.14, s12=0.46),
)
SATURATING = Sheet("GENTPJ1", HYDRO.values | dict(tq1=0.0, xq1=0.7, xq2=0.23, kis=0.12))


def written(sheet, trajectories):
    return examined(sheet, events_in(trajectories)).record.sheet


def most_probable(sheet, trajectories):
    """That which the filter runs, whether or not the events prove the record wrong."""
    return Band.of(examined(sheet, events_in(trajectories)).finding).sheet


def wandering(event, seed, fading=0.05):
    """A trial whose turbine wanders by 0.003 pu, and forgets in a second or as `fading` has it."""
    rng, power, steps = np.random.default_rng(seed), 0.0, []
    for time in np.arange(0, 15, 0.05):
        power += (step := -fading * power + 0.003 * np.sqrt(2 * fading) * rng.standard_normal())
        steps.append(SetPointChange(time=time, power=step))
    return Trial([event, *steps], p=0.6, lines=0.1, fast_share=1, droop=0.5, stabiliser_gain=1)


@pytest.mark.parametrize("seed", range(4))
def test_a_wandering_turbine_is_taken_for_no_error(seed):
    trial = wandering(SetPointChange(time=2, voltage=0.04), seed)
    found = examined(HYDRO, events_in(simulate_trials(HYDRO, [trial], 15, 60, 60)))
    assert found.verdict.kind != "misfit" and found.record.sheet == HYDRO


def test_more_inertia_does_not_explain_a_turbines_pulsation():
    trials = [wandering(SetPointChange(time=2, voltage=0.04), seed, 0.3) for seed in range(5)]
    sheet = most_probable(HYDRO.scaled({"h": 0.9}), simulate_trials(HYDRO, trials, 15, 60, 60))
    assert 0.91 < sheet.values["h"] / HYDRO.values["h"] < 1.08


def test_a_wrong_inertia_shows_while_the_turbine_wanders():
    trials = [wandering(SourceChange(time=2.008, angle=8), seed) for seed in range(2)]
    sheet = most_probable(HYDRO.scaled({"h": 0.8}), simulate_trials(HYDRO, trials, 15, 60, 60))
    assert sheet.values["h"] == pytest.approx(HYDRO.values["h"], rel=0.07)


def test_a_step_of_the_units_own_set_point_is_no_misfit():
    table = validate(FAULTS / "filter/units.dyr", FAULTS / "filter/own_power_step.csv")
    assert table.verdict.tolist() == ["too_quiet"]


def test_the_speed_may_act_on_the_stator_or_not():
    falling = SourceChange(time=1.5, frequency=-1.5, duration=4)
    trials = [Trial([SourceChange(time=1.508, angle=a), falling], p=0.5) for a in (-8, 8)]
    without = simulate_trials(HYDRO, trials, 7, 60, 60)
    with_speed, wrong = without.copy(), HYDRO.scaled({"xq": 1.25})
    with_speed[..., [8, 10, 11]] *= without[..., 1:2]
    one, other = (most_probable(wrong, each).values["xq"] for each in (without, with_speed))
    assert one == pytest.approx(HYDRO.values["xq"], rel=0.08)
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
    sheet = written(HYDRO.scaled({"h": 0.6}), four_events(HYDRO)[:2])
    assert sheet.values["h"] == pytest.approx(HYDRO.values["h"], rel=0.05)


@pytest.mark.parametrize("kis", [0.12, 0.2])
def test_reactances_that_saturate_give_the_angle_within_its_deviation(kis):
    saturating = four_events(Sheet("GENTPJ1", SATURATING.values | {"kis": kis}))

    def errors(sheet):
        angles = [Inferred.of(sheet, stretch(each[:, 8:], sigma=0)).delta for each in saturating]
        return np.degrees(angles - saturating[..., 0])

    _, record, finding = examined(HYDRO, events_in(saturating))
    sheet = Band.of(finding).sheet
    band = errors(sheet.scaled({"xq": 1 + record.estimates["xq"].deviation})) - errors(sheet)
    before, after, band = (np.sqrt(np.mean(e**2)) for e in (errors(HYDRO), errors(sheet), band))
    assert sheet.model == "GENSAL" and sheet.values.keys() == HYDRO.values.keys()
    assert after < min(1.0, 2 * band) and before > 2


def test_reactances_that_saturate_are_not_blamed_on_the_recording(saturating):
    reason = examined(HYDRO, events_in(saturating[:1])).verdict.reason
    assert not any(cause in reason for cause in ("skew", "base", "transformer", "sign"))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saturating_q_axis_neither_passes_for_a_reversed_q_nor_hides_one(sign):
    file = SheetFile.read(EXAMPLE)
    sheets = file.sheets(["gen2"])
    fault = FieldPlant.like(file, sheets, 60, 46).events("event", 8, 8)["event_8"]
    terminal = fault[[f"gen2.{name}" for name in ("v_mag", "v_ang", "p", "q")]].to_numpy()
    given = find_events(stretch(terminal * [1, 1, 1, sign], sigma=5e-5), OPTIONS)
    wrong = sheets["gen2"].scaled(dict.fromkeys(("h", "xd", "xq", "xd1", "xd2", "xl"), 0.8))
    assert examined(wrong, given).verdict.reason.startswith("the sign of q is reversed") == (
        sign < 0
    )


@pytest.mark.parametrize("factor", [3, 9])
@pytest.mark.exhaustive
def test_a_wrong_base_is_not_taken_for_a_reversed_q(factor):
    sheet, rng = SheetFile.read(EXAMPLE).sheets()["gen1"], np.random.default_rng(1)
    trials = [plant_event(kind, 5, rng) for kind in (0, 2, 5, 6)]
    for event in events_in(simulate_trials(sheet, trials, 5, 60, 60)):
        rebased = replace(event, values=event.values * [1, 1, factor, factor, 1])
        assert "is reversed" not in examined(sheet, [rebased]).verdict.reason


def test_a_fit_settles_where_whole_steps_zigzag(saturating):
    assert examined(HYDRO, events_in(saturating)[2:3]).finding.fit.is_settled


def test_a_fit_that_has_not_settled_changes_nothing(saturating, monkeypatch):
    wrong, given = HYDRO.scaled({"h": 0.7}), events_in(saturating[1:2])
    assert "h" in examined(wrong, given).determined
    monkeypatch.setattr(optimiser, "_MOST_ROUNDS", 1)
    found = examined(wrong, given)
    assert (found.verdict.kind, found.record.sheet, found.determined) == ("too_quiet", wrong, set())


def test_one_event_of_another_simulator_leaves_a_right_sheet_alone(shared):
    plant = shared / "samples/plants/paraemt_two_area"
    result = calibrate(plant / "plant.dyr", plant / "gen_trip.csv", machines=["gen3"])
    assert result.dyr == (plant / "plant.dyr").read_bytes()


def test_a_real_unit_keeps_its_inertia(shared):
    plant = shared / "samples/plants/mostar"
    recording = pd.read_csv(plant / "underexcited_p00.csv")
    (reason,) = validate(plant / "plant.dyr", recording, frequency=50).reason
    assert "skew" not in reason and "h seems" not in reason


def test_one_real_fault_proves_no_mistake_and_gives_no_narrow_band(shared):
    plant = shared / "samples/plants/itaipu"
    result = calibrate(plant / "plant.dyr", plant / "fault.csv")
    assert result.summary.outcome[0] not in ("a sign is reversed", "the recordings have a mistake")
    changed = result.parameters.query("changed")
    assert (changed["std"] > 0.05 * changed.estimate).all()
