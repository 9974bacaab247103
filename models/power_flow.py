"""AC power flow by Newton's method in polar coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..filters.gaussian import Array
from .errors import InputError
from .network import Network

_TOLERANCE = 1e-10  # pu of power
_MAX_ITERATIONS = 30


def power_flow(network: Network) -> Array:
    """The complex voltage of each bus. Reactive limits are not enforced."""
    _require_slack_in_every_island(network)
    admittance = network.admittance()
    n = len(network.numbers)
    free = np.flatnonzero(np.isnan(np.r_[network.slack_angle, network.v_set]))
    polar = np.r_[np.full(n, np.nanmean(network.slack_angle)), np.nan_to_num(network.v_set, nan=1)]
    polar[:n] = np.where(np.isnan(network.slack_angle), polar[:n], network.slack_angle)
    for _ in range(_MAX_ITERATIONS):
        voltage = polar[n:] * np.exp(1j * polar[:n])
        excess = voltage * (admittance @ voltage).conj() - (network.generation - network.load)
        mismatch = np.r_[excess.real, excess.imag][free]
        if np.abs(mismatch).max(initial=0.0) < _TOLERANCE:
            return voltage
        try:
            factor = splu(injection_jacobian(admittance, voltage)[free][:, free].tocsc())
        except RuntimeError:
            break
        polar[free] -= factor.solve(mismatch)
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
