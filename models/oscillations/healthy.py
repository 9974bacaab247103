"""What a control may make of its inputs at one frequency: a mixture of Gaussian phasors.

A healthy control's output is in proportion to the terminal's swing, whether its record is right,
wrong or missing. A forced one has a phasor of its own on top, of any phase and almost any size.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from ...filters.gaussian import Array
from ..plant.controls.chain import Chain
from .options import OscillationOptions

_VALVE_LAG = 0.2  # s, behind which any governor acts
_LATE_GOVERNOR_GAIN = 4.0  # pu, that is left after more lags or a water column, at any phase
_LOOP_LAGS = np.radians([20, 55, 90])  # of a regulator's loop on open circuit
_SHARES = np.array([0.1, 0.25, 0.6])  # of its greatest gain, that a control may have
_BLUR = 0.25  # of an output with no record, which fills the gaps between those
_RIGHT, _OTHER_STABILISER, _RESTING, _WRONG = 0.9, 0.05, 0.03, 0.02  # a record's chances
_FORCES = np.array([0.12, 0.35, 1.0, 2.0])  # over what the unit's swing would need alone


class Mixture(NamedTuple):
    chances: Array
    means: Array  # (k, 2): the real part, and the imaginary
    covariances: Array

    @classmethod
    def about(cls, phasors: Array | complex, across: Array | float, along: float = 0.0) -> Self:
        """Equally likely ones. Each errs by `across` in any direction, and by a share `along`."""
        phasors, across = np.broadcast_arrays(np.ravel(phasors), across)
        means = np.c_[phasors.real, phasors.imag]
        covariances = along**2 * means[:, :, None] * means[:, None]
        covariances += across[:, None, None] ** 2 * np.eye(2)
        return cls(np.full(len(means), 1 / len(means)), means, covariances)

    @classmethod
    def either(cls, choices: Iterable[tuple[float, Self]]) -> Self:
        parts = [(chance * each.chances, *each[1:]) for chance, each in choices]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def plus(self, other: Self) -> Self:
        means, covariances = self.means[:, None] + other.means, self.covariances[:, None]
        covariances = (covariances + other.covariances).reshape(-1, 2, 2)
        chances = np.outer(self.chances, other.chances).ravel()
        return type(self)(chances, means.reshape(-1, 2), covariances)

    def forced(self, size: float) -> "Mixture":
        return self.plus(type(self).about(0j, size * _FORCES / np.sqrt(2)))


def response(chain: Chain, hertz: Array, inputs: Mapping[str, complex | Array]) -> Array:
    transfer = chain.transfer(hertz)
    return np.sum([transfer[name] * phasor for name, phasor in inputs.items()], axis=0)


def of_a_record(
    whole: complex, alone: complex, stabiliser: Mixture, any_: Mixture, options: OscillationOptions
) -> Mixture:
    """From its response, `whole` and `alone` with no stabiliser. It may also rest at a limit."""
    across, along = np.radians(options.record_lag) / 2, np.log(options.record_gain) / 4
    right, bare = (Mixture.about(each, across * abs(each), along) for each in (whole, alone))
    choices = [(_RIGHT, right), (_OTHER_STABILISER, bare.plus(stabiliser)), (_WRONG, any_)]
    return Mixture.either([*choices, (_RESTING, Mixture.about(0j, 0.0))])


def of_any_governor(hertz: float, slip: complex, options: OscillationOptions) -> Mixture:
    early = -slip * _SHARES * options.governor_gain / (1 + 2j * np.pi * hertz * _VALVE_LAG)
    late = Mixture.about(0j, abs(slip) * _LATE_GOVERNOR_GAIN * np.array([0.3, 1.0]))
    return Mixture.either([(0.5, _blurred(early)), (0.5, late)])


def of_any_regulator(hertz: float, v: complex, options: OscillationOptions) -> Mixture:
    """`v` is the vf that would make the voltage's swing on open circuit."""
    gains = _SHARES * max(options.crossover / hertz, 1)
    return _blurred(-v * np.outer(gains, np.exp(-1j * _LOOP_LAGS)).ravel())


def of_any_stabiliser(slip: complex, options: OscillationOptions) -> Mixture:
    """`slip` is the vf that would make a flux like the speed's swing. It damps, if there is one."""
    sizes = np.r_[0, _SHARES[::2]] * options.stabiliser_gain
    return Mixture.about(slip * sizes, 2 * _BLUR * abs(slip) * sizes)


def _blurred(phasors: Array) -> Mixture:
    return Mixture.about(phasors, _BLUR * np.abs(phasors), _BLUR / 2)
