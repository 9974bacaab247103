"""The network filters when measurements come and go, on a grid that stands still."""

import numpy as np
import pandas as pd
import pytest

from phasorlens.data.cases import load_case
from phasorlens.filters.gaussian import wrap
from phasorlens.models.grid.meters import Meters, all_meters, to_state
from phasorlens.models.grid.power_flow import power_flow

FRAMES, SIGMA = 30, 0.001
NETWORK = load_case("ieee14").network
STATES = [f"bus{number}.{q}" for number in NETWORK.numbers for q in ("v_ang", "v_mag")]

pytestmark = pytest.mark.parametrize("name", ["tracking", "network_iekf"])


def measurements(turns, seed=0):
    """Every kind of meter and the true states, with each frame's angles turned by its `turns`."""
    currents = [f"line{line}.{q}" for line in NETWORK.branch_names for q in ("i_mag", "i_ang")]
    meters = Meters.named(NETWORK, [*all_meters(NETWORK), *STATES[0::2], *currents])
    truth = to_state(power_flow(NETWORK) * np.exp(1j * (turns + np.zeros(FRAMES)))[:, None])
    exact = meters.read(truth)[0]
    noisy = exact + SIGMA * np.random.default_rng(seed).standard_normal(exact.shape)
    return pd.DataFrame(noisy, columns=meters.names), truth


@pytest.fixture
def estimate(phasorlens, tmp_path, name):
    def run(frames, truth, *words):
        """The estimates, and which states they give; none may be five deviations out."""
        frames.assign(time=range(FRAMES)).to_csv(tmp_path / "r.csv", index=False)
        given = (f"estimator={name}", f"noise.sigma={SIGMA}", "recording=r.csv", "out=e.csv")
        assert phasorlens("estimate", *given, *words) == 0
        table = pd.read_csv(tmp_path / "e.csv")
        error = np.abs(wrap(table[STATES].to_numpy() - truth))
        assert not (error > 5 * table[[f"{s}_std" for s in STATES]].to_numpy() + 1e-8).any()
        return table, ~np.isnan(error)

    return run


@pytest.mark.parametrize("seed", range(4))
def test_most_measurements_missing_at_random(estimate, seed):
    frames, truth = measurements(2.0 + 0.7 * np.arange(FRAMES), seed)
    kept = np.random.default_rng(seed).random(frames.shape) < 0.15
    table, known = estimate(frames.where(kept | (frames.columns == "bus2.v_ang")), truth)
    assert known[15:].all()
    assert table.bad_data.notna().mean() < 0.25


def test_a_pmu_that_comes_and_goes(estimate):
    live = (np.arange(FRAMES) >= 10) & (np.arange(FRAMES) < 20)
    frames, truth = measurements(2.0 * live)
    scada = frames.filter(regex=r"\.(v_mag|p|q)$")
    table, known = estimate(scada.assign(**{"bus3.v_ang": frames["bus3.v_ang"].where(live)}), truth)
    assert known.all()
    assert set(table.status) == {"ok"}


def test_a_zero_injection_that_no_meter_reaches(estimate):
    frames, truth = measurements(1.0)
    frames = frames.filter(regex=r"^(bus[25]\.v_|line(2-3|1-5)\.i_)")
    table, known = estimate(frames, truth, "network.zero_injection=auto")
    assert known[:, [2, 3, 4, 5, 8, 9]].all()
    assert not known[:, 12:].any()
    assert table.bad_data.notna().mean() < 0.25


@pytest.mark.parametrize("value", [-9999, 1e9, 3.4e38])
def test_a_wild_cell_costs_its_frame_at_most(estimate, value):
    frames, truth = measurements(0.0)
    frames.loc[[0, 12], "bus5.q"] = value
    table, known = estimate(frames.filter(regex=r"\.(v_mag|p|q)$"), truth)
    assert known[1:].all()
    assert set(table.status.drop([0, 12])) == {"ok"}
