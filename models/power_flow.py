"""AC power flow by Newton's method in polar coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..filters.gaussian import Array
from .errors import InputError
from .network import Network

_TOLERANCE = 1e-10  # pu of power, where rounding allows
_MAX_ITERATIONS = 40
_LONGEST_STEP = 0.5  # pu or rad


def power_flow(network: Network) -> Array:
    """The complex voltage of each bus. Reactive limits are not enforced."""
    _require_slack_in_every_island(network)
    admittance = network.admittance()
    tolerance = max(_TOLERANCE, 1e-14 * np.abs(admittance.data).max())
    n = len(network.numbers)
    free = np.flatnonzero(np.isnan(np.r_[network.slack_angle, network.v_set]))
    start = network.idle_voltage()
    polar = np.r_[np.angle(start), np.where(np.isnan(network.v_set), np.abs(start), network.v_set)]
    for _ in range(_MAX_ITERATIONS):
        voltage = polar[n:] * np.exp(1j * polar[:n])
        excess = voltage * (admittance @ voltage).conj() - (network.generation - network.load)
        mismatch = np.r_[excess.real, excess.imag][free]
        if np.abs(mismatch).max(initial=0.0) < tolerance:
            return voltage
        try:
            factor = splu(injection_jacobian(admittance, voltage)[free][:, free].tocsc())
        except RuntimeError:
            break
        step = factor.solve(mismatch)
        polar[free] -= step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
    worst = network.numbers[free[np.argmax(np.abs(mismatch))] % n]
    raise InputError(
        f"the power flow does not converge, with the largest mismatch at bus {worst};"
        " check that loads and impedances are in per unit and that the grid can carry the load"
    )


def injection_jacobian(admittance: sparse.csr_array, voltage: Array) -> sparse.csr_array:
    """The derivative of all (P, Q) injections by all (angles, magnitudes)."""
    own = sparse.diags_array((admittance @ voltage).conj())
    mutual = sparse.diags_array(voltage) @ admittance.conj()
    moves = [sparse.diags_array(move) for move in (1j * voltage, voltage / np.abs(voltage))]
    power = sparse.hstack([own @ move + mutual @ move.conj() for move in moves])
    return sparse.csr_array(sparse.vstack([power.real, power.imag]))


def _require_slack_in_every_island(network: Network) -> None:
    islands = network.islands()
    adrift = ~np.isin(islands, islands[~np.isnan(network.slack_angle)])
    if adrift.any():
        raise InputError(
            f"bus {network.numbers[adrift][0]} has no path to a slack bus;"
            " connect it, or give its island a slack generator"
        )
