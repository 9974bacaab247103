from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandapower.estimation import estimate
from peers import give_to_pandapower, pandapower_grid
from scipy import sparse
from scipy.optimize import least_squares

from phasorlens.data.cases import load_case
from phasorlens.filters.bad_data import Screening
from phasorlens.filters.gaussian import wrap
from phasorlens.filters.sparse import NormalEquations
from phasorlens.models.grid.meters import Meters, all_meters, to_state, to_voltage
from phasorlens.models.grid.power_flow import power_flow
from phasorlens.models.network.wls import WeightedLeastSquares


def set_up(network, names, sigma=0.01, offset=0.0, **screening):
    meters = Meters.named(network, names)
    truth = to_state(power_flow(network) * np.exp(1j * offset))
    wls = WeightedLeastSquares(meters, np.full(len(names), sigma), Screening(**screening))
    return wls, truth, meters.read(truth)[0]


def phasors(network, every=1):
    names = [
        f"line{name}.{q}" for name in network.branch_names[::every] for q in ("i_mag", "i_ang")
    ]
    return names + [f"bus{number}.v_ang" for number in network.numbers[::every]]


def noisy(measurements, seed, sigma=0.01):
    return measurements + sigma * np.random.default_rng(seed).standard_normal(len(measurements))


@pytest.mark.parametrize("seed", range(5))
def test_sparse_normal_equations_are_the_dense_ones(seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.vstack(
        [sparse.random_array((60, 30), density=0.08, rng=rng), sparse.eye_array(30)]
    )
    matrix, weights, residual = matrix.tocsr(), rng.uniform(0.1, 9, 90), rng.normal(size=90)
    equations, held = NormalEquations(matrix.indptr, matrix.indices, 30), rng.random(30) < 0.1
    assert np.array_equal(equations.factorise(matrix.data, weights, held, 1e-12), held)
    dense = matrix.toarray() * ~held
    cov = np.linalg.pinv(dense.T * weights @ dense)
    variances, fitted = equations.variances(matrix.data)
    assert_allclose(
        equations.solve(matrix.data, weights * residual),
        cov @ dense.T @ (weights * residual),
        atol=1e-10,
    )
    assert_allclose(variances, np.diag(cov), atol=1e-10)
    assert_allclose(fitted, np.diag(dense @ cov @ dense.T), atol=1e-10)


def test_jacobians_are_the_derivatives(ieee14):
    names = all_meters(ieee14.network) + phasors(ieee14.network) + ["line7-4.p", "line7-4.i_ang"]
    wls, truth, _ = set_up(ieee14.network, names)
    ahead, behind = (wls.meters.read(truth + h * np.eye(28))[0] for h in (1e-7, -1e-7))
    assert_allclose(
        wls.meters.dense(wls.meters.read(truth)[1]), (ahead - behind).T / 2e-7, atol=1e-5
    )


@pytest.mark.parametrize("name", ["case14", "case89pegase", "case1354pegase", "case9241pegase"])
def test_exact_measurements_give_back_the_power_flow(tmp_path, name):
    network = pandapower_grid(name, tmp_path)[1]
    wls, truth, measurements = set_up(network, all_meters(network))
    assert_allclose(to_voltage(wls.estimate(measurements).state), to_voltage(truth), atol=1e-8)


@pytest.mark.parametrize("name", ["case14", "case118"])
def test_noisy_measurements_give_pandapowers_estimate(tmp_path, name):
    net, network = pandapower_grid(name, tmp_path)
    net.shunt.drop(net.shunt.index, inplace=True)
    network = replace(network, shunt=0 * network.shunt)
    wls, _, measurements = set_up(network, all_meters(network), remedy="keep")
    give_to_pandapower(net, wls.meters, noisy(measurements, 0), wls.sigma)
    assert estimate(net, tolerance=1e-10, maximum_iterations=50, zero_injection=None)["success"]
    theirs = net.res_bus_est.vm_pu * np.exp(1j * np.radians(net.res_bus_est.va_degree))
    assert_allclose(to_voltage(wls.estimate(noisy(measurements, 0)).state), theirs, atol=1e-6)


@pytest.mark.parametrize("offset", [0.0, 3.2])
@pytest.mark.parametrize("angles", ["voltages", "currents"])
def test_phasors_in_any_frame_give_scipys_optimum(ieee14, offset, angles):
    network = ieee14.network
    names = [n for n in phasors(network) if angles == "voltages" or "bus" not in n] + ["bus1.v_mag"]
    names += all_meters(network) if angles == "currents" else []
    wls, truth, measurements = set_up(
        network, list(dict.fromkeys(names)), 0.002, offset, remedy="keep"
    )
    measurements = noisy(measurements, 1, 0.002)
    fit = least_squares(
        lambda x: wrap(wls.meters.read(x)[0] - measurements) / 0.002, truth, xtol=1e-14, ftol=1e-14
    )
    ours = wls.estimate(measurements)
    assert_allclose(to_voltage(ours.state), to_voltage(fit.x), atol=1e-7)
    assert_allclose(ours.std, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac))), rtol=1e-4)


@pytest.mark.parametrize("case", ["ieee14", "ieee118", "case1354pegase"])
def test_false_alarms_come_at_the_configured_rate(tmp_path, case):
    network = load_case(case).network if "ieee" in case else pandapower_grid(case, tmp_path)[1]
    wls, truth, measurements = set_up(network, all_meters(network), false_alarm=0.1, remedy="keep")
    seeds = range(1500 if "ieee" in case else 500)
    alarms = [wls.estimate(noisy(measurements, seed), truth).status != "ok" for seed in seeds]
    assert np.mean(alarms) == pytest.approx(0.1, abs=3 * np.sqrt(0.09 / len(seeds)))


@pytest.mark.parametrize("remedy", ["remove", "correct"])
def test_several_errors_are_found_and_undone(ieee14, remedy):
    names = all_meters(ieee14.network)
    wls, _, measurements = set_up(ieee14.network, names, remedy=remedy, false_alarm=1e-3)
    bad = [names.index(name) for name in ("bus4.p", "line6-13.q", "bus2.v_mag")]
    spoiled, without = noisy(measurements, 2), noisy(measurements, 2)
    spoiled[bad] += [0.3, -2.0, 0.2]
    without[bad] = np.nan
    result = wls.estimate(spoiled)
    assert set(result.bad) == set(bad)
    assert_allclose(
        result.state, wls.estimate(without).state, atol=1e-8 if remedy == "remove" else 2e-3
    )


def test_an_unmetered_bus_is_flagged_and_the_rest_estimated(ieee14):
    names = [name for name in all_meters(ieee14.network) if "8" not in name and name != "bus7.p"]
    wls, truth, measurements = set_up(ieee14.network, [name for name in names if name != "bus7.q"])
    result = wls.estimate(measurements)
    truth[14:16] = np.nan
    assert result.status == "partial"
    assert_allclose(result.state, truth, atol=1e-9)


def test_islands_and_critical_measurements(ieee14):
    lines = ["1-2", "1-5", "2-5", "2-3", "9-10", "10-11"]
    names = [f"line{line}.{q}" for line in lines for q in "pq"] + ["bus1.v_mag", "bus10.v_mag"]
    wls, truth, measurements = set_up(ieee14.network, names)
    result, islands = wls.estimate(measurements), wls.observability(measurements).islands
    groups = [set(np.flatnonzero(islands == label) + 1) for label in set(islands)]
    assert [group for group in groups if len(group) > 1] == [{1, 2, 3, 5}, {9, 10, 11}]
    assert set(np.flatnonzero(~np.isnan(result.state[0::2])) + 1) == {1, 2, 3, 5}
    assert_allclose(result.state[1::2][8:11], truth[1::2][8:11])
    assert [names[m] for m in result.critical] == names[6:]


@pytest.mark.parametrize("seed", range(40))
def test_whatever_is_missing_what_is_reported_is_right(ieee14, seed):
    rng, network = np.random.default_rng(seed), ieee14.network
    wls, truth, measurements = set_up(
        network, all_meters(network) + phasors(network, 3) * (seed % 2)
    )
    measurements[rng.random(len(measurements)) < rng.uniform(0.2, 0.8)] = np.nan
    result = wls.estimate(measurements)
    known = ~np.isnan(result.state)
    assert result.status in ("ok", "partial")
    assert_allclose(result.state[known], truth[known], atol=1e-7)
