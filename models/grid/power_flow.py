"""AC power flow by Newton's method in polar coordinates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...filters.gaussian import Array
from ..errors import InputError
from .meters import Meters, to_state, to_voltage
from .network import Network, VoltageControl

_TOLERANCE = 1e-10  # pu of power, where rounding allows
_MAX_ITERATIONS = 40
_LONGEST_STEP = 0.5  # pu or rad
_MARGIN = 1e-8  # pu by which a limit or a set point must be passed
_STORED_ROUNDING = 2e-5  # pu
_MOST_RELEASES = 20  # rounds, after which a bus stays at its limit, and so the switching ends

Mismatch = Callable[[Array], tuple[Array, sparse.csr_array]]  # and its Jacobian, at a state


def power_flow_inputs(network: Network) -> Meters:
    """What a power flow is given, two for each bus: p or the slack's θ, then q or a held V."""
    names = []
    for number, angle, v_set in zip(
        network.numbers, network.slack_angle, network.v_set, strict=True
    ):
        names.append(f"bus{number}." + ("p" if np.isnan(angle) else "v_ang"))
        names.append(f"bus{number}." + ("q" if np.isnan(v_set) else "v_mag"))
    return Meters.named(network, names)


def with_slacks(network: Network) -> Network:
    """The network, in which an island that lacks a slack has its largest generator for one."""
    islands, angle, v_set = network.islands(), network.slack_angle.copy(), network.v_set.copy()
    for island in np.setdiff1d(islands, islands[~np.isnan(angle)]):
        bus = np.argmax(np.where(islands == island, np.abs(network.generation), -1))
        angle[bus], v_set[bus] = 0.0, np.nan_to_num(v_set[bus], nan=1.0)
    return replace(network, slack_angle=angle, v_set=v_set)


def power_flow(network: Network) -> Array:
    """The complex voltage of each bus, from the file's own solution or else from a flat start."""
    _require_slack_in_every_island(network)
    if network.stored is not None:
        with suppress(InputError):
            voltage = _solved(network, network.stored, _limited_in(network, network.stored))
            if np.abs(voltage / network.stored).min() > 0.7:  # and not the low, unstable solution
                return voltage
    return _solved(network, network.idle_voltage(), np.zeros(len(network.numbers)))


def newton(mismatch_at: Mismatch, state: Array, tolerance: float) -> tuple[Array, Array, bool]:
    """The state with no mismatch, or else the last; its mismatch; and whether it is the former."""
    for _ in range(_MAX_ITERATIONS):
        mismatch, jacobian = mismatch_at(state)
        if np.abs(mismatch).max() < tolerance:
            return state, mismatch, True
        try:
            step = splu(sparse.csc_array(jacobian)).solve(mismatch)
        except RuntimeError:
            break
        state = state - step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
    return state, mismatch, False


def tolerance_of(meters: Meters) -> float:
    return max(_TOLERANCE, 1e-14 * np.abs(meters.rows.data).max())


def _solved(network: Network, start: Array, limited: Array) -> Array:
    """`limited` is 1 at a bus that generates its most reactive power, and −1 at its least."""
    control = network.control or _unlimited(network)
    injections = Meters.named(network, [f"bus{n}.{q}" for n in network.numbers for q in "pq"])
    state, slack = to_state(start), ~np.isnan(network.slack_angle)
    holding = ~np.isnan(network.v_set) & (limited == 0)
    state[2 * control.regulated[holding] + 1] = network.v_set[holding]
    state[0::2][slack] = network.slack_angle[slack]
    for attempt in count():
        equations = partial(_mismatch, injections, *_conditions(network, control, limited))
        state, mismatch, settled = newton(equations, state, tolerance_of(injections))
        if not settled:
            raise InputError(
                "the power flow does not converge, with the largest mismatch at bus"
                f" {network.numbers[np.argmax(np.abs(mismatch)) // 2]}; check that loads and"
                " impedances are in per unit and that the grid can carry the load"
            )
        q = network.produced(to_voltage(state)).imag
        free = ~np.isnan(network.v_set) & ~slack & (limited == 0)
        beyond = free * (1 * (q > control.q_max + _MARGIN) - (q < control.q_min - _MARGIN))
        # At its upper limit, a generator whose voltage is too high could hold it with less.
        recovered = limited * (state[1::2][control.regulated] - network.v_set) > _MARGIN
        recovered &= (control.q_max > control.q_min) & control.releases & (attempt < _MOST_RELEASES)
        if not (beyond.any() or recovered.any()):
            break
        limited = np.where(recovered, 0, limited + beyond)
    return to_voltage(state)


def _unlimited(network: Network) -> VoltageControl:
    ones = np.ones(len(network.numbers))
    return VoltageControl(-np.inf * ones, np.inf * ones, np.arange(len(ones)), ones, False)


def _limited_in(network: Network, solution: Array) -> Array:
    """The buses that a stored solution has at a limit, and off their voltage."""
    if (control := network.control) is None or not control.releases:
        return np.zeros(len(solution))
    sag = np.nan_to_num(network.v_set - np.abs(solution)[control.regulated])
    at_limit = (
        np.abs(np.where(sag > 0, control.q_max, control.q_min) - network.generation.imag) < 1e-3
    )
    return np.sign(sag) * (
        at_limit & (np.abs(sag) > _STORED_ROUNDING) & np.isnan(network.slack_angle)
    )


def _conditions(
    network: Network, control: VoltageControl, limited: Array
) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """A, B and c of the equations A·g + B·x = c in the generated powers g and the state x.

    A bus generates its p, or has the slack's angle. It generates its q, or is the first to regulate
    some voltage, or generates its share beside that first one.
    """
    n, slack = len(limited), ~np.isnan(network.slack_angle)
    holders = np.flatnonzero(~np.isnan(network.v_set) & (limited == 0))
    holders = holders[np.argsort(~slack[holders], kind="stable")]
    _, firsts, groups = np.unique(control.regulated[holders], True, True)
    leaders, is_follower = holders[firsts], holders != holders[firsts][groups]
    followers, followed = holders[is_follower], leaders[groups][is_follower]
    q = np.select(
        [limited > 0, limited < 0], [control.q_max, control.q_min], network.generation.imag
    )
    q[leaders], q[followers] = network.v_set[leaders], 0.0
    given = np.c_[np.where(slack, network.slack_angle, network.generation.real), q].ravel()
    rows = np.r_[2 * np.flatnonzero(slack), 2 * leaders + 1]
    columns = np.r_[2 * np.flatnonzero(slack), 2 * control.regulated[leaders] + 1]
    of_state = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (2 * n, 2 * n))
    ratios = control.share[followers] / control.share[followed]
    shares = sparse.csr_array((ratios, (2 * followers + 1, 2 * followed + 1)), (2 * n, 2 * n))
    return sparse.csr_array(sparse.diags_array(1 - of_state.sum(axis=1)) - shares), of_state, given


def _mismatch(
    injections: Meters,
    of_power: sparse.csr_array,
    of_state: sparse.csr_array,
    given: Array,
    state: Array,
) -> tuple[Array, sparse.csr_array]:
    net, entries = injections.read(state)
    load, slope = (
        part.astype(complex).view(float) for part in injections.network.load_at(state[1::2])
    )
    by_own_magnitude = (np.arange(len(state)), np.arange(len(state)) | 1)
    jacobian = injections.as_sparse(entries) + sparse.csr_array((slope, by_own_magnitude))
    return of_power @ (net + load) + of_state @ state - given, of_power @ jacobian + of_state


def _require_slack_in_every_island(network: Network) -> None:
    islands = network.islands()
    cut_off = ~np.isin(islands, islands[~np.isnan(network.slack_angle)])
    if cut_off.any():
        raise InputError(
            f"bus {network.numbers[cut_off][0]} has no path to a slack bus;"
            " connect it, or give its island a slack generator"
        )
