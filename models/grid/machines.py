"""Synchronous machines: the Park equations of classical, fifth and sixth order.

Everything is in per unit on the machine's own base. Parameters have one entry a machine, on the
last axis, and broadcast against states. Fluxes are stacked on the *first* axis, as `FLUXES`.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...filters.gaussian import Array

FLUXES = ("eq1", "ed1", "eq2", "ed2")
FLUXES_OF_ORDER = {2: ("eq1",), 5: ("eq1", "eq2", "ed2"), 6: FLUXES}
REACTANCES = ("xd", "xd1", "xd2", "xq", "xq1", "xq2")


@dataclass(frozen=True)
class Machines:
    """Parameters of a set of machines; a suffix 1 is a prime, and 2 a double prime.

    Lower orders are special cases of the sixth. A winding that is absent has an infinite time
    constant and the reactance of the one before it, so a classical machine is a constant `eq1`
    behind `xd1`.
    """

    ra: Array
    xd: Array
    xd1: Array
    xd2: Array
    xq: Array
    xq1: Array
    xq2: Array
    td1: Array  # open-circuit time constants, s
    td2: Array
    tq1: Array
    tq2: Array
    inertia: Array  # M = 2H, s
    damping: Array

    def select(self, index: Array | tuple[slice | None, ...]) -> Self:
        """The machines with every parameter indexed alike."""
        return replace(self, **{f.name: getattr(self, f.name)[index] for f in fields(self)})

    def stator_current(self, flux: Array, vd: Array, vq: Array) -> tuple[Array, Array]:
        """(id, iq) from 0 = vq + ra·iq − e''q + x''d·id and 0 = vd + ra·id − e''d − x''q·iq."""
        drop_q, drop_d = flux[2] - vq, flux[3] - vd
        determinant = self.ra**2 + self.xd2 * self.xq2
        return (
            (self.ra * drop_d + self.xq2 * drop_q) / determinant,
            (self.ra * drop_q - self.xd2 * drop_d) / determinant,
        )

    def acceleration(self, omega: Array, p: Array, i_d: Array, i_q: Array, pm: Array) -> Array:
        """The swing equation. Air-gap power is the terminal's, `p`, plus the stator's loss."""
        air_gap = p + self.ra * (i_d**2 + i_q**2)
        return (pm - air_gap - self.damping * (omega - 1)) / self.inertia

    def flux_rates(self, flux: Array, i_d: Array, i_q: Array, vf: Array) -> Array:
        """Kumari (2017), equation 2.9, without saturation and with T_AA = 0."""
        eq1, ed1, eq2, ed2 = flux
        slow_d, slow_q, fast_d, fast_q = self._armature_reaction
        return np.array(
            [
                (vf - eq1 - slow_d * i_d) / self.td1,
                (slow_q * i_q - ed1) / self.tq1,
                (eq1 - eq2 - fast_d * i_d) / self.td2,
                (ed1 - ed2 + fast_q * i_q) / self.tq2,
            ]
        )

    def steady_state(self, voltage: Array, power: Array) -> tuple[Array, Array, Array, Array]:
        """(δ, fluxes, pm, vf) at rest, from the terminal's complex voltage and power."""
        current = (power / voltage).conj()
        behind = voltage + (self.ra + 1j * self.xq) * current
        delta = np.angle(voltage) + np.angle(behind / voltage)
        to_rotor = 1j * np.exp(-1j * delta)
        v, i = voltage * to_rotor, current * to_rotor
        slow_d, slow_q, fast_d, fast_q = self._armature_reaction
        eq2 = v.imag + self.ra * i.imag + self.xd2 * i.real
        eq1, ed1 = eq2 + fast_d * i.real, slow_q * i.imag
        flux = np.stack([eq1, ed1, eq2, ed1 + fast_q * i.imag])
        return delta, flux, power.real + self.ra * np.abs(i) ** 2, eq1 + slow_d * i.real

    @property
    def shortest_time_constant(self) -> float:
        """That of the fastest damper winding, with the terminals shorted."""
        return float(np.min([self.td2 * self.xd2 / self.xd1, self.tq2 * self.xq2 / self.xq1]))

    @cached_property
    def _armature_reaction(self) -> tuple[Array, Array, Array, Array]:
        """The reactances through which id and iq act on each of the four fluxes."""

        def split(x: Array, x1: Array, x2: Array, t1: Array, t2: Array) -> tuple[Array, Array]:
            shared = np.where(np.isfinite(t1), t2, 0.0) / t1 * x2 / x1 * (x - x1)
            return x - x1 - shared, x1 - x2 + shared

        slow_d, fast_d = split(self.xd, self.xd1, self.xd2, self.td1, self.td2)
        slow_q, fast_q = split(self.xq, self.xq1, self.xq2, self.tq1, self.tq2)
        return slow_d, slow_q, fast_d, fast_q
