"""What needs no model: a site's phasors in an oscillation, and its dissipating energy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...filters.gaussian import Array
from ..calibration.evidence.events import Stretch, unbroken
from ..machine.sensors.noise_level import noise_level
from .detection import Oscillation

_LONGEST = 40.0  # s of an oscillation that are used,
_MOST_CYCLES = 8  # or else so many cycles
_LEAST_CYCLES = 4
_BESIDE = np.array([0, -6, -5, -4, -3, 3, 4, 5, 6])  # the line and its neighbours, in bins
CROSSTALK = 0.01  # of the power's swing, by the instruments' phases and timing


class Flow(NamedTuple):
    """`energy` is the mean of Δp·dθ/dt + Δq·d(ln V)/dt, in pu·rad a second, counted like p."""

    p: complex
    q: complex
    angle: complex
    energy: float
    energy_std: float
    mean_power: float


@dataclass(frozen=True)
class Window:
    """The middle of a site's longest unbroken stretch of an oscillation."""

    stretch: Stretch
    oscillation: Oscillation

    @classmethod
    def of(
        cls, time: Array, terminal: Sequence[Array], frequency: float, oscillation: Oscillation
    ) -> Self | None:
        """`terminal` has V, θ, p and q, with any gaps."""
        during = slice(*np.searchsorted(time, [oscillation.start, oscillation.end]))
        time, values = time[during], np.transpose([each[during] for each in terminal])
        sigma, none = np.nan_to_num(noise_level([values])), np.zeros(len(time), bool)
        whole = Stretch("", time, np.c_[values, np.nan * time], sigma, frequency, none)
        if not (pieces := unbroken(whole)):
            return None
        piece, cycle = max(pieces, key=lambda each: len(each.time)), 1 / oscillation.frequency
        spare = max(len(piece.time) - piece.frames(max(_LONGEST, _MOST_CYCLES * cycle)), 0) // 2
        piece = piece.part(slice(spare, len(piece.time) - spare))
        return cls(piece, oscillation) if np.ptp(piece.time) > _LEAST_CYCLES * cycle else None

    @cached_property
    def phase(self) -> Array:
        return np.interp(self.stretch.time, self.oscillation.times, self.oscillation.phase)

    def hertz(self, order: int) -> Array:
        """Of a harmonic, and then of its neighbours, which show the noise."""
        return order * self.oscillation.frequency + _BESIDE / np.ptp(self.stretch.time)

    def phasors(self, signals: Array, order: int) -> Array:
        """At those, in the frames' place: under a taper, and with each signal's trend taken off."""
        time = self.stretch.time - self.stretch.time.mean()
        taper, shifts = np.hanning(len(time)), np.outer(_BESIDE, 2 * np.pi * time / np.ptp(time))
        weights = 2 * taper / taper.sum() * np.exp(-1j * (order * self.phase + shifts))
        for shape in (np.ones(len(time)), time):
            weights -= np.outer(weights @ shape, taper * shape) / (taper @ shape**2)
        return signals @ weights.real.T + 1j * (signals @ weights.imag.T)

    def flow(self, order: int) -> Flow:
        voltage, angle, p, q, _ = self.stretch.values.T
        phasors = self.phasors(np.array([angle, voltage / voltage.mean(), p, q]), order)
        nudged = phasors[:, :1] + phasors * (_BESIDE != 0)
        rate = np.pi * self.hertz(order)[0]
        energies = rate * np.sum(nudged[2:] * nudged[:2].conj(), axis=0).imag
        apparent = rate * np.abs(phasors[2:, 0]) @ np.abs(phasors[:2, 0])
        noise = 1.48 * np.median(np.abs(energies[1:] - energies[0]))  # a normal's, from its median
        deviation = float(np.hypot(noise, CROSSTALK * apparent))
        own = phasors[:, 0]
        return Flow(own[2], own[3], own[0], float(energies[0]), deviation, float(p.mean()))
