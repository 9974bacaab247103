"""The errors that no filtering averages out: those of a data sheet and of its instruments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import expm

from ....filters.compiled import record_type
from ....filters.compiled.vectors import width_for
from ....filters.gaussian import Array
from ...plant.machines import MACHINE, Machines
from ...plant.motion import flux_system
from ...plant.park import FLUXES
from ...plant.sheet import Sheet
from ..layout import LAYOUT

PARAMETERS = ("h", "d", "xd", "xq", "xd1", "xq1", "xd2", "xl", "td1", "td2", "tq1", "tq2", "s10")
_INSTRUMENTS = ("voltage_ratio", "voltage_phase", "current_ratio", "current_phase")
# The last is no instrument's. A real stator's voltage is its flux times the speed, as in PSLF,
# while the standard models of PSS/E, which the filter's follow, leave the speed out.
NUDGED = (*PARAMETERS, *_INSTRUMENTS, "speed_voltage")
# What the saturation's GPs do not know. Its variance is theirs, at the machine's present load.
SOURCES = (*NUDGED, "saturation_d", "saturation_q")
WIDTH, NUDGE = width_for(len(SOURCES)), 1e-6

SHEET_ERROR, INSTRUMENT_ERROR = 0.1, 0.003  # unless the configuration says otherwise
_SPEED_VOLTAGE = 0.6  # its deviation, with which the 95 % band spans both conventions
_GUESSED = 0.5  # the relative deviation of a parameter that no file gave
_SIZES = record_type(
    cov=(len(PARAMETERS), width_for(len(PARAMETERS))),
    variances=len(NUDGED) - len(PARAMETERS),  # of the other sources, which are independent
    over_a_frame=(len(FLUXES), len(FLUXES)),  # ∫exp(A·t)·dt, where A is the `flux_system`
    period=(),  # s
    turn=(),  # rad a frame, for each pu of speed
)


class Sources(NamedTuple):
    """What compiled code needs of m machines. With none, no error is carried."""

    sizes: Array = np.zeros(0, _SIZES)
    nudged: Array = np.zeros((0, 0), MACHINE)  # (m, 1 + `NUDGED`): as it is, and with each nudged


def prior_deviations(sheet: Sheet, sheet_error: float) -> dict[str, float]:
    """The relative deviation of each of the `PARAMETERS`, before any recording."""
    return {name: max(sheet_error, _GUESSED * (name in sheet.assumed)) for name in PARAMETERS}


def saturation_deviations(sheet: Sheet, saturation_error: float) -> tuple[float, float]:
    """Of the share of each axis's flux that the sheet's saturation leaves out, a priori.

    The d axis's curve is measured on open circuit. The q axis's seldom is, and so errs far more.
    """
    return (0.0, 0.0) if sheet.order == 2 else (saturation_error / 3, saturation_error)


@dataclass(frozen=True)
class SystematicErrors:
    """Of m machines. `parameter_cov` (m, k, k) is that of the logarithms of the `PARAMETERS`."""

    sheets: tuple[Sheet, ...]
    parameter_cov: Array
    instrument_error: float
    frequency: float
    frame_rate: float

    @classmethod
    def of(cls, sheets: Sequence[Sheet], sheet_error: float, *others: float) -> Self:
        """With every parameter wrong on its own, by this relative deviation."""
        stds = [list(prior_deviations(sheet, sheet_error).values()) for sheet in sheets]
        return cls(tuple(sheets), np.array([np.diag(np.square(std)) for std in stds]), *others)

    def select(self, machines: Array) -> Self:
        sheets = tuple(self.sheets[m] for m in machines)
        return replace(self, sheets=sheets, parameter_cov=self.parameter_cov[machines])

    def initial(self) -> Array:
        """The estimate's error for a unit of each source, before any frame."""
        return np.zeros((len(self.sheets), len(LAYOUT), len(SOURCES)))

    @cached_property
    def sources(self) -> Sources:
        changes = [{}, *({name: 1 + NUDGE} for name in NUDGED)]
        rows = [sheet.scaled(change).parameters() for sheet in self.sheets for change in changes]
        nudged = Machines.of(rows).records.reshape(len(self.sheets), -1)
        sizes, n = np.zeros(len(nudged), _SIZES), len(FLUXES)
        system = np.zeros((len(nudged), 2 * n, 2 * n))
        system[:, :n, :n], system[:, :n, n:] = flux_system(Machines(nudged[:, 0])), np.eye(n)
        sizes["over_a_frame"] = expm(system / self.frame_rate)[:, :n, n:]
        others = [self.instrument_error**2] * len(_INSTRUMENTS) + [_SPEED_VOLTAGE**2]
        sizes["cov"][..., : len(PARAMETERS)], sizes["variances"] = self.parameter_cov, others
        sizes["period"] = 1 / self.frame_rate
        sizes["turn"] = 2 * np.pi * self.frequency / self.frame_rate
        return Sources(sizes, nudged)
