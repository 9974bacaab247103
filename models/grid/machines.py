"""Synchronous machines: the Park equations of classical, fifth and sixth order, with saturation.

Everything is in per unit on the machine's own base. Parameters have one entry a machine, on the
last axis, and broadcast against states. Fluxes are stacked on the *first* axis, as `FLUXES`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...filters.gaussian import Array

FLUXES = ("eq1", "ed1", "eq2", "ed2")
FLUXES_OF_ORDER = {2: ("eq1",), 5: ("eq1", "eq2", "ed2"), 6: FLUXES}
REACTANCES = ("xd", "xd1", "xd2", "xq", "xq1", "xq2")
# Saturation's curve and its argument: the air-gap flux |E''|, or e'q for the d axis alone.
QUADRATIC, EXPONENTIAL, QUADRATIC_D_AXIS = range(3)


class _Axis(NamedTuple):
    """How an axis's current and its two rotor windings act on each other."""

    slow: Array  # the reactance through which the current acts on the transient flux
    fast: Array  # and on the subtransient flux
    damper_share: Array  # of the damper's drive, that acts on the transient flux as well
    transient_share: Array  # of a change in the transient flux, that the subtransient one has


@dataclass(frozen=True)
class Machines:
    """Parameters of a set of machines; a suffix 1 is a prime, and 2 a double prime.

    Lower orders are special cases of the sixth. A winding that is absent has an infinite time
    constant and the reactance of the one before it, so a classical machine is a constant `eq1`
    behind `xd1`.

    With a leakage reactance `xl`, the equations are those of GENROU and its relatives. Where it
    is NaN they are Kumari's (2017), equation 2.9 with T_AA = 0, whose windings are not coupled.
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
    xl: Array
    s10: Array  # the saturation factor at 1.0 pu of flux; 0 for none
    s12: Array  # and at 1.2 pu
    saturation_form: Array

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, float]]) -> Self:
        """The machines whose parameters are given one by one."""
        return cls(*(np.array([row[f.name] for row in rows], dtype=float) for f in fields(cls)))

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
        eq1, ed1, eq2, ed2 = flux
        d, q = self._axes
        field, slow_q = vf - eq1 - d.slow * i_d, q.slow * i_q - ed1
        damper_d, damper_q = eq1 - eq2 - d.fast * i_d, ed1 - ed2 + q.fast * i_q
        if not self._coupled:
            return np.array(
                [field / self.td1, slow_q / self.tq1, damper_d / self.td2, damper_q / self.tq2]
            )
        saturation_d, saturation_q = self._saturation(eq1, eq2, ed2)
        rate_eq1 = (field - d.damper_share * damper_d - saturation_d) / self.td1
        rate_ed1 = (slow_q - q.damper_share * damper_q - saturation_q) / self.tq1
        rate_eq2 = damper_d / self.td2 + d.transient_share * rate_eq1
        # A salient rotor has one winding on its q axis, which takes all of that axis's saturation.
        damper_q = damper_q - self._salient * saturation_q
        rate_ed2 = damper_q / self.tq2 + q.transient_share * rate_ed1
        return np.array([rate_eq1, rate_ed1, rate_eq2, rate_ed2])

    def steady_state(self, voltage: Array, power: Array) -> tuple[Array, Array, Array, Array]:
        """(δ, fluxes, pm, vf) at rest, from the terminal's complex voltage and power."""
        current, (d, q) = (power / voltage).conj(), self._axes
        air_gap = np.abs(voltage + (self.ra + 1j * self.xd2) * current)
        factor_q = self._saturation_factor(air_gap) * self._q_axis_share
        saturated_xq = self.xq - (self.xq - self.xq2) * factor_q / (1 + factor_q)
        behind = voltage + (self.ra + 1j * saturated_xq) * current
        delta = np.angle(voltage) + np.angle(behind / voltage)
        to_rotor = 1j * np.exp(-1j * delta)
        v, i = voltage * to_rotor, current * to_rotor
        eq2 = v.imag + self.ra * i.imag + self.xd2 * i.real
        lost = (self.xq - saturated_xq) * i.imag
        eq1, ed1 = eq2 + d.fast * i.real, q.slow * i.imag - ~self._salient * lost
        ed2 = ed1 + q.fast * i.imag - self._salient * lost
        vf = eq1 + d.slow * i.real + self._saturation(eq1, eq2, ed2)[0]
        return delta, np.stack([eq1, ed1, eq2, ed2]), power.real + self.ra * np.abs(i) ** 2, vf

    @property
    def shortest_time_constant(self) -> float:
        """That of the fastest damper winding, with the terminals shorted."""
        d, q = self._axes
        lags = []
        for axis, slow, lag, ratio in (
            (d, self.td1, self.td2, self.xd2 / self.xd1),
            (q, self.tq1, self.tq2, self.xq2 / self.xq1),
        ):
            coupling = axis.damper_share * axis.transient_share / slow  # which quickens a damper
            lags.append(ratio * lag / (1 + coupling * np.where(np.isinf(lag), 0.0, lag)))
        return float(np.min(lags))

    def _saturation(self, eq1: Array, eq2: Array, ed2: Array) -> tuple[Array, Array]:
        """The excitation that saturation takes from each axis."""
        d_only = self.saturation_form == QUADRATIC_D_AXIS
        factor = self._saturation_factor(np.where(d_only, eq1, np.sqrt(eq2**2 + ed2**2)))
        return factor * np.where(d_only, eq1, eq2), factor * self._q_axis_share * ed2

    def _saturation_factor(self, flux: Array) -> Array:
        """Se, through `s10` and `s12`: B·(flux − A)² / flux above A, or s10·fluxⁿ."""
        knee, steepness, power = self._saturation_curve
        flux = np.maximum(flux, 1e-6)
        factor = steepness * np.maximum(flux - knee, 0.0) ** 2 / flux
        if (exponential := self.saturation_form == EXPONENTIAL).any():
            factor = np.where(exponential, self.s10 * flux**power, factor)
        return factor

    @cached_property
    def _saturation_curve(self) -> tuple[Array, Array, Array]:
        """A, B and n."""
        ratio = np.divide(self.s12, self.s10, out=np.ones_like(self.s10), where=self.s10 > 0)
        root = np.sqrt(1.2 * ratio)
        knee = (root - 1.2) / (root - 1)
        return knee, self.s10 / (1 - knee) ** 2, np.log(ratio) / np.log(1.2)

    @cached_property
    def _q_axis_share(self) -> Array:
        """How much the q axis saturates beside the d axis."""
        share = np.nan_to_num((self.xq - self.xl) / (self.xd - self.xl))
        return share * (self.saturation_form != QUADRATIC_D_AXIS)

    @cached_property
    def _salient(self) -> Array:
        return np.isinf(self.tq1)

    @cached_property
    def _coupled(self) -> bool:
        return not np.isnan(self.xl).all()

    @cached_property
    def _axes(self) -> tuple[_Axis, _Axis]:
        def axis(x: Array, x1: Array, x2: Array, t1: Array, t2: Array) -> _Axis:
            uncoupled = np.isfinite(t1) & np.isnan(self.xl)
            shared = np.where(uncoupled, t2, 0.0) / t1 * x2 / x1 * (x - x1)
            shares = np.nan_to_num([x - x1, x2 - self.xl] / (x1 - self.xl))
            return _Axis(x - x1 - shared, x1 - x2 + shared, *shares)

        return (
            axis(self.xd, self.xd1, self.xd2, self.td1, self.td2),
            axis(self.xq, self.xq1, self.xq2, self.tq1, self.tq2),
        )
