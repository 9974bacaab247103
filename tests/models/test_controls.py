"""The standard controls against PSS/E's traces, ANDES, and closed forms."""

import numpy as np
import pandas as pd
import pytest
from fleets import CONTROLS, FLEETS, MORE_CONTROLS, simulator_of
from numpy.testing import assert_allclose

from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.events import LoadChange
from phasorlens.models.calibration.evidence.events import Stretch
from phasorlens.models.calibration.evidence.inferred import Inferred
from phasorlens.models.calibration.evidence.playback import play_unit
from phasorlens.models.calibration.options import CalibrationOptions
from phasorlens.models.plant.controls.blocks import rectifier, saturation, saturation_through
from phasorlens.models.plant.controls.chain import Chain, signals_of
from phasorlens.models.plant.controls.diagram import Unusable
from phasorlens.models.plant.controls.table import DIAGRAMS, Control

PSS2B = CONTROLS["PSS2A"].replace(" 0.1 -0.05", " 0.1 0.03 0.002 -0.002 2 -2 0.1 -0.05")
RECORDS = CONTROLS | {"PSS2B": PSS2B}
REST, STEP = dict(v=1.02, p=0.7, q=0.2, ifd=2.0, pm=0.7), 0.005


def control(model, **changes):
    return Control.of(model, *map(float, RECORDS[model].split())).changed(**changes)


def chain(*controls):
    output = {"exciter": 2.0, "governor": 0.7, "stabiliser": 0.0}[controls[-1].diagram.role]
    return Chain.at_rest(controls, signals_of(REST), output)


def response(controls, **changes):
    moved = {name: REST.get(name, 0) + change for name, change in changes.items()}
    return chain(*controls).response(signals_of(REST | moved), STEP)


def step(size, seconds):
    return size * (np.arange(round(seconds / STEP)) > 0)


@pytest.mark.parametrize("model", DIAGRAMS)
def test_each_control_starts_at_rest_and_follows_its_order(model):
    own = control(model)
    assert chain(own).stays_at_rest
    if own.diagram.role == "governor":  # GGOV1's droop is on p, which does not follow here.
        own = own.changed(rselect=-1) if model == "GGOV1" else own
        own = own.changed(pgv1=0.4, pgv2=0.8) if model == "WSIEG1" else own
        assert response([own], order=step(0.05, 300))[-1] == pytest.approx(0.75, abs=1e-3)
    elif own.diagram.role == "exciter":
        together = response([own], order=step(0.001, 100), v=step(0.001, 100))
        assert abs(together[-1] - 2.0) < 0.01 < response([own], order=step(0.001, 100))[-1] - 2.0


@pytest.mark.parametrize("model", DIAGRAMS)
def test_each_parameter_is_described_and_a_typical_record_is_usual(model):
    described = DIAGRAMS[model].described
    assert [n for n, v in control(model).values.items() if not described[n].is_usual(v)] == []
    assert DIAGRAMS[model].of_kind("gain")


def lag(s, t):
    return 1 / (1 + s * t)


def pss2(s, signal):
    ramp = (1 + 0.5 * s) * lag(s, 0.1) ** 5
    leads = 12 * (1 + 0.2 * s) * lag(s, 0.04) * (1 + 0.25 * s) * lag(s, 0.05)
    if signal == "slip":
        return 48 * s**2 * lag(s, 8) * lag(s, 6) * lag(s, 0.02) * ramp * leads
    return 8 * s * lag(s, 8) * 0.9 * lag(s, 8) * (ramp - 1) * leads


def ggov1(s):
    """From the error to pm."""
    return (10 + 2 / s + s * lag(s, 0.5)) * lag(s, 0.5) * 1.5 * (1 + 0.1 * s) * lag(s, 0.3)


def hygov(s):
    gate, pi = 0.7 / 1.1 + 0.07, lag(s, 0.05) * (1 + 6 * s) / (0.4 * 6 * s)
    water = 1.1 * (1 - 0.8 * (gate - 0.07) * s) / (1 + 0.4 * gate * s)
    return -pi / (1 + 0.05 * pi) * lag(s, 0.4) * water - 0.3 * gate


LINEAR = dict(se1=0, se2=0, kc=0)
NOTCH = dict(a1=0.05, a2=0.002, a3=0.1, a5=0.01, a6=0.001)
CLOSED_FORMS = [
    (control("SCRX"), "v", lambda s: 2 / 1.02 - 1.02 * 200 * (1 + s) * lag(s, 10) * lag(s, 0.05)),
    (control("GGOV1"), "p", lambda s: -0.04 * lag(s, 1) * ggov1(s)),
    (
        control("GGOV1"),
        "slip",
        lambda s: -ggov1(s) + (0.7 + 1.5 * 0.2) * (1 + 0.1 * s) * lag(s, 0.3),
    ),
    (control("HYGOV", rtemp=0.4, tr=6), "slip", hygov),
    (control("PSS2A"), "slip", lambda s: pss2(s, "slip")),
    (control("PSS2A"), "p", lambda s: pss2(s, "p")),
    (control("PSS2B"), "p", lambda s: pss2(s, "p") * (1 + 0.1 * s) * lag(s, 0.03)),
    (
        control("IEEEST", code=3, **NOTCH),
        "p",
        lambda s: (
            (1 + 0.01 * s + 0.001 * s**2) / (1 + 0.05 * s + 0.002 * s**2) * lag(s, 0.1)
        ) * ((1 + 0.15 * s) * lag(s, 0.05)) ** 2 * 6 * 5 * s * lag(s, 5),
    ),
    (
        control("ESST4B", kg=1, kpm=2, kim=5, kc=0, vrmax=9, kp=6, vbmax=6),
        "v",
        lambda s: -(4 + 3.5 / s) * lag(s, 0.02) ** 2 / (1 + 1 / (6 * (2 + 5 / s))),
    ),
    (  # With no lag of its own, the rate feedback is an algebraic loop.
        control("ESST1A", ta=0, kf=0.02),
        "v",
        lambda s: -lag(s, 0.02) / ((1 + 6 * s) / (180 * (1 + s)) + 0.02 * s * lag(s, 1)),
    ),
    (control("SEXS", xc=0.1, tb=0), "q", lambda s: -0.0978 * 120 * lag(s, 0.08)),
    (
        control("ESAC1A", tb=0, kf=0.03, kc=0, se1=0, se2=0),
        "v",
        lambda s: -lag(s, 0.01) / ((1 + 0.03 * s) * (1 + 0.4 * s) / 200 + 0.03 * s * lag(s, 1)),
    ),
    (
        control("ST5B"),
        "v",
        lambda s: -300 * (1 + 1.5 * s) * lag(s, 10) * (1 + 0.1 * s) * lag(s, 0.04)
        * lag(s, 0.01) ** 2,
    ),
    (
        control("ST6B", kdr=1, tdr=0.05),
        "order",
        lambda s: (18 + 40 / s + s * lag(s, 0.05)) * 2 * 1.02 / (1 + 1.02 * lag(s, 0.02)),
    ),
    (
        control("EXPIC1", kc=0, kf=0.01, tf2=0.1, ta3=0.1, ta4=0.05, te=0.3),
        "order",
        lambda s: 6.5 * 1.02 * lag(s, 0.3) / (
            s * (1 + 0.02 * s) * (1 + 0.05 * s) / (4 * (1 + 1.2 * s) * (1 + 0.1 * s))
            + 0.01 * s * lag(s, 1) * lag(s, 0.1)
        ),
    ),
    (
        control("IEEET2", **LINEAR),
        "order",
        lambda s: lag(s, 0.55) / ((1 + 0.03 * s) / 200 + 0.05 * s * lag(s, 0.4) * lag(s, 0.6)),
    ),
    (
        control("EXDC1", **LINEAR),
        "order",
        lambda s: 1 / ((1 + 0.04 * s) * (1 + 0.5 * s) / 50 + 0.07 * s * lag(s, 1) * lag(s, 0.05)),
    ),
    (
        control("ESAC6A", **LINEAR),
        "order",
        lambda s: 500 * (1 + 0.18 * s) * lag(s, 0.09) * (1 + 3 * s) * lag(s, 9) / (1.6 + s),
    ),
    (
        control("AC7B", kf2=0.1, **LINEAR),
        "order",
        lambda s: (12 + 8 / s)
        / ((1 + 1.1 * s) / ((20 + 30 / s) * 12 * 1.02) + 0.3 + 0.03 * s * lag(s, 1)),
    ),
    (
        control("DC4B", **LINEAR),
        "order",
        lambda s: 1 / (
            (1 + 0.03 * s) * (1 + 0.6 * s) / (1.02 * (50 + 25 / s + 10 * s * lag(s, 0.03)))
            + 0.005 * s * lag(s, 1)
        ),
    ),
    (
        control("WSIEG1", pgv2=0.8),
        "slip",
        lambda s: -20 * 0.75 * lag(s, 0.15) * lag(s, 0.2) * lag(s, 0.25)
        * (0.3 + lag(s, 6) * (0.4 + 0.3 * lag(s, 0.4))),
    ),
    (
        control("IEE2ST"),
        "p",
        lambda s: -0.1 * lag(s, 0.1) * 5 * s * lag(s, 5) * ((1 + 0.15 * s) * lag(s, 0.05)) ** 2
        * (1 + 0.1 * s) * lag(s, 0.08),
    ),
    (
        control("STAB2A"),
        "p",
        lambda s: -((4.5 * s * lag(s, 4.5)) ** 3) * (0.9 * lag(s, 2) + 0.1) * lag(s, 0.02) ** 2,
    ),
    (control("STAB3"), "p", lambda s: -0.4 * s * lag(s, 0.02) * lag(s, 0.05) * lag(s, 2)),
]  # fmt: skip


@pytest.mark.parametrize(("own", "signal", "transfer"), CLOSED_FORMS)
@pytest.mark.parametrize("hertz", [0.05, 0.5])
def test_the_frequency_response_is_the_diagrams(own, signal, transfer, hertz):
    time, rate = np.arange(0, 160, STEP), 2 * np.pi * hertz
    output, late = response([own], **{signal: 1e-5 * np.sin(rate * time)}) / 1e-5, time >= 120
    found = 2j * np.mean((output * np.exp(-1j * rate * time))[late])
    assert abs(found / transfer(1j * rate) - 1) < 0.01


@pytest.mark.parametrize(
    ("own", "change", "end"),
    [
        (control("SEXS"), dict(v=-0.3), 6.0),
        (control("SCRX"), dict(v=-0.3), 5 * 0.72),
        (control("SCRX"), dict(ifd=-2.2), 10 * 0.2),
        (control("ESST1A"), dict(v=-0.3), 6.5 * 0.72 - 0.04 * 2),
        (control("ESST1A"), dict(v=0.2), -5.5 * 1.22),
        (control("ESST1A", klr=4, ilr=2.5), dict(ifd=0.7), 2 - 4 * 0.2),
        (control("ESST4B"), dict(v=-0.3), 6.4 * 0.72 - 0.577 * 0.08 * 2),
        (control("ESDC1A", se1=0, se2=0), dict(v=-0.3), 6.0),
        (control("ESDC2A", se1=0, se2=0), dict(v=-0.3), 8 * 0.72),
        (control("ESDC1A", vrmax=0), dict(v=-0.3), 3.3),
        (control("ESAC1A", se1=0, se2=0, vrmax=7), dict(v=-0.3), 7 - 0.5 * 2 - 0.577 * 0.15 * 2),
        (control("EXAC1"), dict(v=0.2), 0.0),
        (control("ST5B"), dict(v=-0.3), 6 * 0.72),
        (control("ST6B"), dict(v=-0.3), 4.8 * 0.72),
        (control("ST6B"), dict(ifd=2.35), 17 * (1.05 * 4.2 - 4.35) * 1.02),
        (control("ESST3A", kc=0, xl=0, vgmax=1), dict(v=-0.3), 6 * 0.72),
        (control("EXPIC1", kc=0, efdmax=4), dict(v=-0.3), 4.0),
        (control("IEEET2", **LINEAR), dict(v=-0.3), 7.0),
        (control("EXAC2", vlr=6, kl=4, **LINEAR), dict(v=-0.3), 6 * 100 / 101 - 0.35 * 2),
        (control("ESAC6A", **LINEAR), dict(v=-0.3), ((75 + 92 * 19) / 93 - 1.9 * 2) / 1.6),
        (control("AC7B", vfemax=5, **LINEAR), dict(v=-0.3), 5 - 0.3 * 2),
        (control("AC8B", vrmax=6, **LINEAR), dict(v=-0.3), 6 - 0.6 * 2),
        (control("DC4B", **LINEAR), dict(v=-0.3), 9 * 0.72),
        (control("DC4B", vemin=-1), dict(v=0.2), -1.0),
        (control("WSIEG1", db1=0.036), dict(slip=0.0005), 0.7),
        (control("WSIEG1", db2=0.01), dict(slip=0.001), 0.69),
        (control("WSIEG1", pmax=0, iblock=2), dict(slip=-0.02), 0.7),
        (control("IEESGO", pmax=0.8), dict(slip=-0.02), 0.8),
        (control("IEE2ST", t3=0), dict(slip=0.02), 0.06),
        (control("ST2CUT", t3=0), dict(slip=0.02, v=-0.21), 0.0),
        (control("STAB3", tx2=1e5, kx=1e5), dict(p=0.1), -0.05),
        (control("STAB2A", t2=1e5), dict(p=-0.1), 0.05),
        (control("TGOV1", vmax=0.8), dict(slip=-0.02), 0.8),
        (control("TGOV1", vmax=1, rating=0.75), dict(slip=-0.02), 0.75),
        (control("GAST", at=0.85), dict(slip=-0.02), 0.85),
        (control("IEEEG1", pmin=0.5), dict(slip=0.02), 0.5),
        (control("HYGOV", gmax=0.8, dturb=0), dict(slip=-0.02), 1.1 * (0.8 - 0.07)),
        (control("GGOV1", ldref=0.8), dict(slip=-0.02), 0.8),
        (control("GGOV1", vmin=0.5, flag=0), dict(slip=0.02), 1.5 * (0.5 - 0.2)),
        (control("GGOV1", db=0.001, flag=0), dict(slip=0.0009), 0.7),
        (control("IEEEST", t5=0), dict(slip=0.02), 0.06),
        (control("IEEEST", t5=0, vcl=0.9), dict(slip=0.02, v=-0.2), 0.0),
        (control("PSS2A", tw1=0, tw2=0), dict(slip=-0.02), -0.05),
        (control("PSS2B", tw1=0, tw2=0), dict(slip=0.02), 12 * 0.002),
    ],
)
def test_a_limit_holds_the_output_where_the_diagram_says(own, change, end):
    moved = {name: step(size, 150) for name, size in change.items()}
    assert response([own], **moved)[-1] == pytest.approx(end, abs=2e-3)


def test_a_limit_without_wind_up_lets_go_at_once():
    dip = np.r_[step(-0.3, 20), np.zeros(400)]
    prompt = response([control("SEXS", ta_tb=1)], v=dip)[-400:]
    assert_allclose(prompt[1:], 2 + 4 * np.exp(-STEP * np.arange(1, 400) / 0.08), atol=0.06)
    wound = response([control("EXST1", tc=7, ta=0.5, kf=0, vrmax=6)], v=dip)[-400:]
    assert wound[100] == pytest.approx(6 * 1.02)


def test_the_transfer_function_is_the_closed_form_whatever_the_deadband():
    found = chain(control("GGOV1", db=6e-4)).transfer(np.array([0.3]))["p"][0]
    assert found == pytest.approx(CLOSED_FORMS[1][2](0.6j * np.pi), rel=0.01)


def test_rates_are_limited():
    opening = np.diff(response([control("GGOV1", tb=0, flag=0)], slip=step(-0.02, 1))) / STEP
    assert opening.max() == pytest.approx(1.5 * 0.1, rel=1e-3)
    closing = np.diff(response([control("IEEEG1", uc=-0.1, t4=0, t5=0, t6=0)], slip=step(0.02, 1)))
    assert closing.min() / STEP == pytest.approx(-0.1, rel=1e-3)


def test_the_rectifier_and_the_saturation_pass_through_their_published_points():
    loads = [0, 0.433, 0.75, 1, 1.2]
    assert_allclose([rectifier(2, 2 * k) / 2 for k in loads], [1, 0.75, 0.433, 0, 0], atol=1e-3)
    curve = saturation_through(4.2, 0.1, 3.1, 0.03)
    assert_allclose(saturation(np.array([3.1, 4.2]), *curve), [0.093, 0.42])


@pytest.mark.parametrize(
    ("own", "reason"),
    [
        (control("TGOV1", r=0), "its TGOV1 needs r above 0"),
        (control("IEEEST", code=2, bus=7), "reads bus 7"),
        (control("GGOV1", ropen=0), "a valve that cannot move"),
        (control("PSS2A", m=5, n=2), "M = 5 and N = 2"),
    ],
)
def test_a_record_that_cannot_run_says_why(own, reason):
    with pytest.raises(Unusable, match=reason):
        chain(own)


@pytest.mark.parametrize(("name", "site"), [("sexs", "gen102"), ("exst1", "gen2")])
def test_psses_own_field_voltage(shared, name, site):
    trace = pd.read_csv(shared / f"samples/controls/{name}.csv").drop_duplicates(
        "time", keep="last"
    )
    parts = SheetFile.read(shared / f"samples/controls/{name}.dyr").controls(site).parts
    signals = signals_of({"v": trace.v_mag})
    vf = Chain.at_rest(parts["exciter"], signals[0], trace.vf[0]).response(signals, STEP)
    error = np.abs(vf - trace.vf) / np.ptp(trace.vf)
    assert np.sqrt(np.mean(error**2)) < 0.003 and np.quantile(error, 0.99) < 0.01
    assert vf.max() == pytest.approx(trace.vf.max(), rel=0.002)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fleet", FLEETS | MORE_CONTROLS)
def test_andess_controls_and_its_whole_units(tmp_path, fleet):
    simulator = simulator_of(fleet, tmp_path)
    bus, size = (7, 0.8) if fleet == "c" else (4, 0.15)
    ramp = LoadChange(time=0.6, bus=bus, p=size, q=size / 2, duration=0.2)
    truth = simulator.simulate([(simulator.network, [ramp])], 3, 120)[0].require("the ramp")
    file, none = SheetFile.read(tmp_path / f"{fleet}.dyr"), np.zeros(len(truth), bool)
    for site, sheet in file.sheets().items():
        values = truth.reindex(columns=[f"{site}.{q}" for q in ("v_mag", "v_ang", "p", "q", "")])
        event = Stretch("", truth.time.to_numpy(), values.to_numpy(), np.full(4, 5e-5), 60, none)
        seen, parts = Inferred.of(sheet, event), file.controls(site).parts
        for part, name in (("exciter", "vf"), ("governor", "pm")):
            made = seen.resting_chain(part, parts[part]).response(seen.signals, event.period)
            true = truth[f"{site}.{name}"]
            assert np.sqrt(np.mean((made - true) ** 2)) < 0.01 * np.ptp(true), parts[part]
        played = play_unit(sheet, parts, event, CalibrationOptions())
        for part, most in ((np.real, 0.03), (np.imag, 0.03)):
            assert np.linalg.norm(part(played.error)) < most * np.linalg.norm(part(played.swing))
