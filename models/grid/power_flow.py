"""AC power flow by Newton's method in polar coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...filters.gaussian import Array
from ..errors import InputError
from .meters import Meters, to_state, to_voltage
from .network import Network

_TOLERANCE = 1e-10  # pu of power, where rounding allows
_MAX_ITERATIONS = 40
_LONGEST_STEP = 0.5  # pu or rad


def power_flow_inputs(network: Network) -> Meters:
    """What a power flow is given, two for each bus: p or the slack's θ, then q or a held V."""
    names = []
    for number, angle, v_set in zip(
        network.numbers, network.slack_angle, network.v_set, strict=True
    ):
        names.append(f"bus{number}." + ("p" if np.isnan(angle) else "v_ang"))
        names.append(f"bus{number}." + ("q" if np.isnan(v_set) else "v_mag"))
    return Meters.named(network, names)


def power_flow(network: Network) -> Array:
    """The complex voltage of each bus. Reactive limits are not enforced."""
    _require_slack_in_every_island(network)
    inputs, injection = power_flow_inputs(network), network.generation - network.load
    held = np.c_[network.slack_angle, network.v_set].ravel()
    given = np.where(np.isnan(held), np.c_[injection.real, injection.imag].ravel(), held)
    state = np.where(np.isnan(held), to_state(network.idle_voltage()), held)
    indptr, columns, size = inputs.pattern
    tolerance = max(_TOLERANCE, 1e-14 * np.abs(inputs.rows.data).max())
    for _ in range(_MAX_ITERATIONS):
        values, jacobian = inputs.read(state)
        mismatch = given - values
        if np.abs(mismatch).max() < tolerance:
            return to_voltage(state)
        try:  # The rows in CSR form are the transpose's columns.
            step = splu(sparse.csc_array((jacobian, columns, indptr), (size, size))).solve(
                mismatch, "T"
            )
        except RuntimeError:
            break
        state = state + step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
    worst = network.numbers[np.argmax(np.abs(mismatch)) // 2]
    raise InputError(
        f"the power flow does not converge, with the largest mismatch at bus {worst};"
        " check that loads and impedances are in per unit and that the grid can carry the load"
    )


def _require_slack_in_every_island(network: Network) -> None:
    islands = network.islands()
    cut_off = ~np.isin(islands, islands[~np.isnan(network.slack_angle)])
    if cut_off.any():
        raise InputError(
            f"bus {network.numbers[cut_off][0]} has no path to a slack bus;"
            " connect it, or give its island a slack generator"
        )
