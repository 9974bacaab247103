import math

import numpy as np
import pytest
from conftest import FAULTS
from numpy.testing import assert_allclose
from test_case_files import raw as raw_text

from phasorlens.data.simulation.andes_records import usable_records
from phasorlens.data.simulation.andes_simulator import AndesSimulator
from phasorlens.data.simulation.events import Fault, Switch
from phasorlens.data.simulation.training_set import generic_events
from phasorlens.models import InputError

DYR = """@! a note
1 'GENCLS' 1 0.0 0 / an infinite bus
2,'genrou','1',6.5,0.06
   0.2 /
2 'DC4B' 1 1 /
2 'IEEEST' 1 1 /
"""
KNOWN = ["GENCLS", "GENROU", "IEEEST"]


def test_an_unknown_control_is_named_or_left_out_with_its_stabiliser(tmp_path):
    (tmp_path / "a.dyr").write_text(DYR, "utf-8")
    with pytest.raises(InputError, match="DC4B at bus 2; add skip_unknown_models=true"):
        usable_records(tmp_path / "a.dyr", KNOWN, False)
    with pytest.raises(InputError, match="replace each machine"):
        usable_records(tmp_path / "a.dyr", KNOWN[:1], True)
    expected = [["1", "GENCLS", "1", "1e6", "0"], ["2", "GENROU", "1", "6.5", "0.06", "0.2"]]
    assert usable_records(tmp_path / "a.dyr", KNOWN, True) == expected


def test_a_record_left_open_is_named(tmp_path):
    (tmp_path / "a.dyr").write_text(DYR + "3 'GENCLS' 1\n 5 0", "utf-8")
    with pytest.raises(InputError, match="line 7: a record is not closed"):
        usable_records(tmp_path / "a.dyr", KNOWN, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "machines"), [("tvc", 1), ("bus14", 5), ("ieee68", 16), ("ieee118", 54)]
)
def test_each_sample_pair_rests_and_then_moves(shared, name, machines):
    (raw,), (dyr,) = ((shared / "samples/psse" / name).glob(kind) for kind in ("*.raw", "*.dyr"))
    simulator = AndesSimulator.of(raw, dyr, skip_unknown=True)
    events = next(iter(generic_events(simulator.network).values()))
    speeds = (
        simulator.simulate([(simulator.network, events)], 1.2, 60)[0]
        .require(name)
        .filter(like="omega")
    )
    assert speeds.shape[1] == machines
    assert (speeds[:55] - 1).abs().max(axis=None) < 1e-5 < (speeds - 1).abs().max(axis=None)


def test_andes_starts_from_the_files_own_solution(shared):
    """Its step-up transformer has its ratio on the second winding."""
    folder = shared / "samples/psse/tvc"
    simulator = AndesSimulator.of(folder / "TVC_System_32.raw", folder / "TVC_System.dyr", True)
    first = simulator.simulate([(simulator.network, [])], 0.1, 60)[0].require("tvc").iloc[0]
    assert first["gen2.v_ang"] == pytest.approx(math.radians(-14.7847), abs=1e-4)
    assert first["gen2.q"] == pytest.approx(191.702 / 500, abs=1e-3)


CASES = FAULTS / "cases"
FAULT = Fault(time=0.1, bus=3, duration=0.05, reactance=0.2)


def simulated(tmp_path, name="q_limit", raw=(), dyr=(), events=(), duration=0.05):
    """A stored pair of files, each with some text replaced."""
    for suffix, changes in ((".raw", raw), (".dyr", dyr)):
        text = (CASES / name).with_suffix(suffix).read_text("utf-8")
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / f"a{suffix}").write_text(text, "utf-8")
    simulator = AndesSimulator.of(tmp_path / "a.raw", tmp_path / "a.dyr", False)
    return simulator.simulate([(simulator.network, events)], duration, 60)[0].require("it")


def test_a_machine_starts_at_its_reactive_limit(tmp_path):
    last = simulated(tmp_path).iloc[-1]
    assert_allclose(last[["gen2.q", "gen2.v_mag"]], [0.3, 0.967679], atol=1e-5)


def test_the_cases_frequency_is_simulated(tmp_path):
    frames = simulated(tmp_path, raw=[("60.00", "50.00")], events=[FAULT], duration=0.4)[12:]
    turned = np.ptp(frames["gen1.delta"]) / abs(np.trapezoid(frames["gen1.omega"] - 1, frames.time))
    assert turned / (2 * np.pi) == pytest.approx(50, rel=0.01)


def test_an_esac1a_keeps_its_rate_feedback(tmp_path):
    def field_voltage(model, limits, more=""):
        record = (
            f"2 '{model}' 1 0 0 0 400 0.02 {limits} 0.8 0.03 1 0.2 0.38 1 3 0.03 4 0.1 {more} /"
        )
        dyr = [("2 'GENROU'", f"{record}\n2 'GENROU'")]
        return simulated(tmp_path, dyr=dyr, events=[FAULT], duration=0.3)["gen2.vf"]

    assert_allclose(field_voltage("ESAC1A", "14 -14", "7 -6"), field_voltage("EXAC1", "7 -6"))


def test_closing_a_closed_line_does_nothing(tmp_path):
    frames = simulated(tmp_path, events=[Switch(kind="close", time=0.01, line="2-3")])
    assert np.ptp(frames["gen2.p"]) < 1e-6


def test_spellings_and_models_that_andes_lacks(tmp_path, caplog):
    raw = [
        ("2,'1',8.0", "2,'ga',8.0"),
        ("2,3,'1'", "2,-3,'1'"),
        ("0 / END OF BUS", "9,'X',20,4\n0"),
    ]
    salient = (
        "2 'GENSAE' GA 7.5 0.035 0.05 6.0 1.0 1.85 1.1 0.3 0.25 1.5D-1 0.0 0.0 /\n9 'GENROE' 1"
    )
    last = simulated(
        tmp_path, raw=raw, dyr=[("2 'GENROU' 1", salient), ("1 'GENROU'", "1 'GENROE'")]
    ).iloc[-1]
    behind_xq = last["gen2.v_mag"] + 1.1j * complex(0.8, -0.3) / last["gen2.v_mag"]
    assert last["gen2.delta"] - last["gen2.v_ang"] == pytest.approx(np.angle(behind_xq), abs=1e-5)
    assert "GENSAE at bus 2 runs as a GENROU" in caplog.text
    assert "bus 9 are not running" in caplog.text


@pytest.mark.parametrize("version", [30, 35])
def test_every_raw_version_simulates(tmp_path, version):
    (tmp_path / "a.raw").write_text(raw_text(version), "utf-8")
    (tmp_path / "a.dyr").write_text("30 'GENCLS' 1 0 0 /\n900 'GENCLS' 1 4 0 /", "utf-8")
    simulator = AndesSimulator.of(tmp_path / "a.raw", tmp_path / "a.dyr", False)
    frames = simulator.simulate([(simulator.network, [])], 0.05, 60)[0].require("it")
    assert_allclose(frames[["gen900.p", "gen900.v_mag"]].iloc[-1], [0.16, 1.01], atol=1e-6)


def test_a_generators_own_step_up_transformer(tmp_path):
    last = simulated(
        tmp_path, raw=[("10.0,0.0,0.25,0.0,0.0,1.0", "10.0,0.0,0.25,0.0,0.1,1.05")]
    ).iloc[-1]
    inner = 0.967679 / 1.05
    current = complex(0.8, -0.3) / inner
    expected = [abs(inner + 0.1j * current), 0.8, 0.3 + 0.1 * abs(current) ** 2]
    assert_allclose(last[["gen2.v_mag", "gen2.p", "gen2.q"]], expected, atol=1e-5)


def test_an_inverter_with_a_bypassed_loop_rests(tmp_path):
    assert np.ptp(simulated(tmp_path, "inverter", duration=0.2)["gen2.q"]) < 1e-5


def test_a_generator_with_no_record_is_named(tmp_path, caplog):
    last = simulated(tmp_path, dyr=[("2 'GENROU'", "# 2 'GENROU'")]).iloc[-1]
    assert last["gen1.p"] == pytest.approx(293.955 / 600, abs=1e-5)
    assert "no model for 1 generators, such as at bus 2" in caplog.text


def test_what_cannot_rest_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot start at rest: .* SEXS at bus 1"):
        simulated(tmp_path, "inverter", dyr=[("0.0 5.0 /\n2", "4.0 5.0 /\n2")])
    with pytest.raises(InputError, match=r"gen1 gives 5.* times its rating"):
        simulated(
            tmp_path, raw=[("293.955,106.355,400.0,-400.0,1.0,0,600.0", "0,0,9999,-9999,1.0,0,60")]
        )


def test_a_bolted_fault_clears():
    simulator = AndesSimulator.bundled("kundur/kundur", "kundur/kundur_full")
    events = [Fault(time=1, bus=1, duration=0.1, reactance=1e-4)]
    frames = simulator.simulate([(simulator.network, events)], 5, 50)[0].require("it")
    assert_allclose(frames["gen1.v_mag"][[56, 250]], [0.75, 0.996], atol=0.01)
