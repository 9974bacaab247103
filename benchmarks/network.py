"""WLS beside pandapower and power-grid-model, and the bus-dynamics Monte Carlo."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from measure import median_ms, phasorlens, report, times_ms

from phasorlens.data.cases import load_case
from phasorlens.filters.bad_data import Screening
from phasorlens.filters.gaussian import Array
from phasorlens.models.grid.meters import Meters, all_meters, to_state, to_voltage
from phasorlens.models.grid.network import Network
from phasorlens.models.grid.power_flow import power_flow
from phasorlens.models.network.wls import WeightedLeastSquares
from phasorlens.pipeline.studies.bus_bench import Bench, Loading
from phasorlens.pipeline.studies.bus_study import scores

SIGMA, FRAMES = 0.01, 12
VOLTS = 1e4  # power-grid-model has no per-unit input; any base will do


def beside_peers() -> None:
    from peers import give_to_pandapower, pandapower_grid

    for name in ("case118", "case1354pegase", "case9241pegase"):
        net, network = pandapower_grid(name, Path())
        network = replace(network, shunt=0 * network.shunt) if name == "case118" else network
        meters, frames = _beside_power_grid_model(network)
        if name == "case118":
            net.shunt.drop(net.shunt.index, inplace=True)
            give_to_pandapower(net, meters, frames[0], np.full(len(frames[0]), SIGMA))
            _beside_pandapower(net, network, frames)


def _beside_pandapower(net: Any, network: Network, frames: Array) -> None:
    """A first frame, with each side's set-up; and a following one, with what each can keep."""
    from pandapower.estimation import StateEstimation, estimate

    def set_up() -> WeightedLeastSquares:
        meters = Meters.named(network, all_meters(network))
        return WeightedLeastSquares(meters, np.full(frames.shape[1], SIGMA), Screening(1e-6))

    wls, keeping = set_up(), StateEstimation(net, recycle=True)
    last = wls.solve(frames[-1])[0]
    estimate(net, zero_injection=None)
    solved = net.res_bus_est.vm_pu.to_numpy(), net.res_bus_est.va_degree.to_numpy()
    pairs = {
        "first frame": (
            lambda frame: set_up().solve(frame),
            lambda _: estimate(net, zero_injection=None),
        ),
        "following frame": (
            lambda frame: wls.solve(frame, last),
            lambda _: keeping.estimate(*solved, zero_injection=None),
        ),
    }
    for work, pair in pairs.items():
        ms, peer_ms = (times_ms(each, frames[:-1]) for each in pair)
        ratio, worst = np.median(peer_ms) / np.median(ms), peer_ms.max() / ms.max()
        report(
            f"  pandapower, {work}",
            ours_ms=np.median(ms),
            ms=np.median(peer_ms),
            ratio=ratio,
            worst_ratio=worst,
        )


def largest_grid() -> None:
    """The whole command on 9241 buses, with a bad measurement to find."""
    import pandas as pd

    code = "import pandapower as p, pandapower.networks as n;"
    code += "p.to_json(n.case9241pegase(), 'large.json')"
    subprocess.run([sys.executable, "-c", code], check=True)
    meters, _, frames = _readings(load_case("large.json").network)
    frames[0, 20_000] += 30 * SIGMA
    pd.DataFrame(frames[:1], columns=meters.names).assign(time=0.0).to_csv("large.csv", index=False)
    words = ("estimator=wls", "case_file=large.json", "recording=large.csv", f"noise.sigma={SIGMA}")
    seconds, peak = phasorlens("estimate", *words, "out=large_out.csv")
    found = meters.names[20_000] in str(pd.read_csv("large_out.csv").bad_data[0]).split()
    report(
        f"estimate, {len(meters.names)} measurements",
        seconds=seconds,
        peak_mb=peak,
        error_found=found,
    )


def monte_carlo() -> None:
    started = time.perf_counter()
    names = ("bus_dynamics_augmented", "bus_dynamics")
    table = scores(Bench.of(load_case("ieee14").network), Loading(), 50_000, 0, names)[
        "bus_dynamics"
    ][80:150]
    agreement = table.inverse_variance_sum.mean() / table.inverse_variance_sum_predicted.mean()
    report(
        "50,000 passes of three estimators",
        seconds=time.perf_counter() - started,
        measured_over_predicted=agreement,
    )


def _readings(network: Network) -> tuple[Meters, Array, Array]:
    meters, truth = Meters.named(network, all_meters(network)), power_flow(network)
    noise = SIGMA * np.random.default_rng(0).standard_normal((FRAMES, len(meters.names)))
    return meters, truth, meters.read(to_state(truth))[0] + noise


def _beside_power_grid_model(network: Network) -> tuple[Meters, Array]:
    """`solve` does what the peer does; `estimate` adds deviations and the bad-data test."""
    meters, truth, frames = _readings(network)
    wls = WeightedLeastSquares(meters, np.full(frames.shape[1], SIGMA), Screening(1e-6))
    last, peer = wls.solve(frames[-1])[0], _power_grid_model(network, frames[-1])
    options = dict(
        calculation_method="newton_raphson", error_tolerance=1e-8, output_component_types=["node"]
    )
    peer_ms = median_ms(lambda _: peer.calculate_state_estimation(**options), frames)
    nodes = peer.calculate_state_estimation(**options)["node"]
    slack = np.argmax(~np.isnan(network.slack_angle))
    theirs = nodes["u_pu"] * np.exp(
        1j * (nodes["u_angle"] - nodes["u_angle"][slack] + np.angle(truth[slack]))
    )
    error, peer_error = (
        np.sqrt(np.mean(np.abs(v - truth) ** 2)) for v in (to_voltage(last), theirs)
    )
    flat, tested = median_ms(wls.solve, frames), median_ms(wls.estimate, frames)
    following = median_ms(lambda frame: wls.solve(frame, last), frames[:-1])
    following_tested = median_ms(lambda frame: wls.estimate(frame, last), frames[:-1])
    report(f"wls, {len(truth)} buses", flat_ms=flat, following_ms=following, error_pu=error)
    report("  with deviations and tests", flat_ms=tested, following_ms=following_tested)
    report("  power-grid-model", ms=peer_ms, error_pu=peer_error)
    return meters, frames


def _power_grid_model(network: Network, measurements: Array) -> Any:
    """The network, with measurements in the order of `all_meters`."""
    from power_grid_model import PowerGridModel, initialize_array

    lines, n, watts = network.branches, len(network.numbers), 1e6 * network.base_mva
    ohms, data, next_id = VOLTS**2 / watts, {}, 0

    def add(kind: str, count: int, **columns: Any) -> Array:
        nonlocal next_id
        data[kind] = initialize_array("input", kind, count)
        for column, values in {"id": next_id + np.arange(count), **columns}.items():
            data[kind][column] = values
        next_id += count
        return data[kind]["id"]

    nodes, charging = add("node", n, u_rated=VOLTS), 2 * lines.start_shunt / ohms
    branches = add(
        "generic_branch",
        len(lines.tap),
        from_node=lines.start,
        to_node=lines.end,
        from_status=1,
        to_status=1,
        r1=ohms * lines.impedance.real,
        x1=ohms * lines.impedance.imag,
        g1=charging.real,
        b1=charging.imag,
        k=np.abs(lines.tap),
        theta=np.angle(lines.tap),
        sn=watts,
    )
    add(
        "shunt",
        n,
        node=nodes,
        status=1,
        g1=network.shunt.real / ohms,
        b1=network.shunt.imag / ohms,
        g0=0,
        b0=0,
    )
    add("sym_load", n, node=nodes, status=1, type=0)
    add("source", 1, node=np.argmax(~np.isnan(network.slack_angle)), status=1, u_ref=1)
    at_buses, flows = measurements[: 3 * n].reshape(n, 3), measurements[3 * n :].reshape(-1, 2)
    add(
        "sym_voltage_sensor",
        n,
        measured_object=nodes,
        u_sigma=SIGMA * VOLTS,
        u_measured=VOLTS * at_buses[:, 0],
    )
    p, q = watts * np.r_[at_buses[:, 1:], flows].T
    add(
        "sym_power_sensor",
        len(p),
        measured_object=np.r_[nodes, branches],
        measured_terminal_type=np.repeat([9, 0], [n, len(flows)]),  # a node, and a branch's start
        p_measured=p,
        q_measured=q,
        p_sigma=SIGMA * watts,
        q_sigma=SIGMA * watts,
    )
    return PowerGridModel(data)
