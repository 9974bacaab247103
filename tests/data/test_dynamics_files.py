import math

import pytest

from phasorlens.data.cases.dyr import usable_records
from phasorlens.data.simulation.andes_simulator import AndesSimulator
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
    (tmp_path / "a.dyr").write_text(DYR)
    with pytest.raises(InputError, match="DC4B at bus 2; add skip_unknown_models=true"):
        usable_records(tmp_path / "a.dyr", KNOWN, False)
    with pytest.raises(InputError, match="replace each machine"):
        usable_records(tmp_path / "a.dyr", KNOWN[:1], True)
    expected = [["1", "GENCLS", "1", "1e6", "0"], ["2", "GENROU", "1", "6.5", "0.06", "0.2"]]
    assert usable_records(tmp_path / "a.dyr", KNOWN, True) == expected


def test_a_record_left_open_is_named(tmp_path):
    (tmp_path / "a.dyr").write_text(DYR + "3 'GENCLS' 1\n 5 0")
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
