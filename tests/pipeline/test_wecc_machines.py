"""GENTPJ and GENQEC, from their DYR records on, against a separate implementation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import wecc_machines
import yaml
from conftest import TERMINAL
from examining import stretch
from numpy.testing import assert_allclose
from wecc_machines import RECORDS

from phasorlens.data import Noise, case_path
from phasorlens.data.cases import load_case
from phasorlens.data.cases.data_sheets import SheetFile
from phasorlens.data.simulation.events import Fault
from phasorlens.data.simulation.grid_simulator import simulate
from phasorlens.data.simulation.sensors import sense
from phasorlens.models.calibration.evidence.inferred import Inferred
from phasorlens.models.plant import motion
from phasorlens.models.plant.machines import Machines
from phasorlens.pipeline import validate

fault = cache(wecc_machines.fault)


def written(folder, name):
    (folder / "a.dyr").write_text(RECORDS[name] + "\n", "utf-8")
    return folder / "a.dyr"


def sensed(exact):
    return sense(exact.filter(regex=TERMINAL), Noise(sigma=3e-4), 0, "")


@pytest.mark.parametrize("name", RECORDS)
def test_the_steady_state_and_the_rates_are_the_published_ones(tmp_path, name):
    ours = Machines.of([SheetFile.read(written(tmp_path, name)).sheets()["gen1"].parameters()])
    theirs, rng = wecc_machines.Machine(name), np.random.default_rng(0)
    for v, p, q in rng.uniform([0.95, 0, -0.3], [1.08, 1, 0.6], (5, 3)):
        delta, *windings, vf = theirs.at_rest(v, complex(p, q))
        expected = [delta, 1, *windings[:2], *theirs.subtransient(windings), p, vf]
        assert_allclose(np.ravel(motion.steady_state(ours, v, complex(p, q))), expected, atol=1e-8)
        windings = windings + rng.normal(0, 0.05, 4) * [1, theirs.x.tq1 > 0, 1, 1]
        voltage, current = theirs.stator(windings, 0.4 + 0.8j, 0.1j)
        flux, rates = (
            (*windings[:2], *theirs.subtransient(windings)),
            theirs.rates(windings, voltage, current, 2)[0],
        )
        stator = motion.stator_of(ours, flux, 0.4, 0.8, 0.1j)
        assert_allclose(np.ravel(stator[2:]), [current.real, current.imag], atol=1e-4)
        expected = [*rates[:2], *theirs.subtransient(rates)]
        assert_allclose(np.ravel(motion.flux_rates(ours, flux, stator, 2)), expected, atol=1e-4)


@pytest.mark.parametrize("name", RECORDS)
def test_a_right_sheet_gives_the_angle_and_the_field_current(phasorlens, tmp_path, name):
    sensed(truth := fault(name)).to_csv(tmp_path / "r.csv", index=False)
    given = (f"dynamics_file={written(tmp_path, name)}", "sheet_error=0", "instrument_error=0")
    assert phasorlens("estimate", "estimator=ukf", *given, "recording=r.csv", "out=e.csv") == 0
    table = pd.read_csv(tmp_path / "e.csv")[30:]
    for state, most in (("delta", np.radians(0.08)), ("omega", 1e-4), ("ifd", 0.02)):
        error = table[f"gen1.{state}"] - truth[f"gen1.{state}"][30:]
        assert np.sqrt(np.mean(error**2)) < most
        assert np.mean(error.abs() < 1.96 * table[f"gen1.{state}_std"]) > 0.88


@pytest.mark.parametrize("name", ["GENTPJU1 hydro", "GENQEC steam"])
def test_the_playback_follows_the_rotor_of_a_right_sheet(tmp_path, name):
    file, truth = SheetFile.read(written(tmp_path, name)), fault(name)
    values = truth[[f"gen1.{quantity}" for quantity in ("v_mag", "v_ang", "p", "q", "vf")]]
    seen = Inferred.of(sheet := file.sheets()["gen1"], stretch(values.to_numpy(), sigma=0))
    assert_allclose(seen.delta[120:], truth["gen1.delta"][120:], atol=1e-3)
    assert_allclose(seen.excess_flux(truth["gen1.vf"].to_numpy())[120:], 0, atol=5e-3)
    row = validate(file.path, sensed(truth)).iloc[0]
    assert row.verdict == "fits" and "or 0 % of the swing" in row.reason
    file.path.write_bytes(file.edited({"gen1": (other := sheet.scaled({"h": 2, "xd2": 1.1}))}))
    assert SheetFile.read(file.path).sheets()["gen1"] == other


def test_the_grid_simulator_takes_them_beside_other_models(tmp_path):
    case, theirs = (
        yaml.safe_load(case_path("ieee14").read_text("utf-8")),
        wecc_machines.Machine("GENTPJ1 steam"),
    )
    x = {k: v for k, v in vars(theirs.x).items() if k not in ("h", "d", "kis", "kw")}
    unit = next(each for each in case["generators"] if each["bus"] == 2)
    unit["machine"] = dict(x, model="GENTPJ1", mva=100, inertia=8.4, extra={"kis": theirs.x.kis})
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(case), "utf-8")
    events = [Fault(time=0.2, bus=4, duration=0.08, reactance=0.1)]
    table = simulate(load_case(tmp_path / "c.yaml"), events, 0.5).filter(like="gen2.")
    assert_allclose(table.iloc[10], table.iloc[0], atol=1e-4)
    for row in table.rename(columns=lambda name: name[5:])[::3].itertuples():
        voltage = row.v_mag * 1j * np.exp(1j * (row.v_ang - row.delta))
        current = theirs.stator([row.eq1, row.ed1, row.eq2, row.ed2], voltage, 0)[1]
        assert voltage * current.conjugate() == pytest.approx(complex(row.p, row.q), abs=2e-4)
