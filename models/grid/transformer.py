"""A machine's terminal, from measurements on the far side of its step-up transformer."""

import numpy as np

from ...filters.gaussian import Array


def behind_impedance(
    v_mag: Array, v_ang: Array, power: Array, impedance: complex | Array
) -> tuple[Array, Array, Array, Array]:
    """(V, θ, p, q) at the sending end. With no voltage a PMU is dead, and stays so."""
    current = power.conj() * (1 / np.where(v_mag == 0, np.inf, v_mag))
    voltage, sent = v_mag + impedance * current, power + impedance * np.abs(current) ** 2
    return np.abs(voltage), v_ang + np.angle(voltage), sent.real, sent.imag
