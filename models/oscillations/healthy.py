"""What a healthy control could make of its inputs at one frequency, with a record or without.

It is made of fans in the plane of phasors: an input, turned by any angle of a range, and scaled by
anything up to that angle's reach. They hold 0, since a control may rest in its deadband, be at a
limit, or be switched off, and is then no source.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...filters.gaussian import Array
from ..plant.controls.chain import Chain
from .options import OscillationOptions

_ANGLES = np.radians(np.arange(-180, 180, 2.0))  # of lag
_ROUGHLY = np.array([0.8, 0.9, 1.0, 1.1, 1.25])  # the rest of a record whose stabiliser is far off
# Any governor acts behind a valve of this lag in s. Past a quarter turn it adds energy, and has
# then been through so many lags, or a water column, that only this gain in pu is left.
_VALVE_LAG, _LATE_GOVERNOR_GAIN = 0.2, 8.0
# Any regulator's loop on open circuit keeps these margins.
_MOST_LAG, _MOST_LEAD, _LATE_LOOP_GAIN = np.radians(150), np.radians(20), 0.5
_STABILISER_LAG = np.radians(70)  # Any stabiliser acts within this angle of damping.


class Fan(NamedTuple):
    edge: Array  # the end of each ray
    origins: Array = np.zeros(1)  # from any of which the rays may start


def of_a_record(
    chain: Chain,
    alone: Chain,
    hertz: float,
    inputs: Mapping[str, complex],
    may_rest: bool,
    options: OscillationOptions,
) -> list[Fan]:
    """`alone` is its last control, with no stabiliser."""
    own, whole = (response(each, np.array([hertz]), inputs)[0] for each in (alone, chain))
    edge = options.record_gain * np.exp(
        -1j * _ANGLES[np.abs(_ANGLES) <= np.radians(options.record_lag)]
    )
    return [
        Fan(whole * edge, np.array([0 if may_rest else whole / 2])),
        Fan((whole - own) * edge, own * _ROUGHLY),
    ]


def response(chain: Chain, hertz: Array, inputs: Mapping[str, complex | Array]) -> Array:
    transfer = chain.transfer(hertz)
    return np.sum([transfer[name] * phasor for name, phasor in inputs.items()], axis=0)


def of_any_governor(hertz: float, slip: complex, options: OscillationOptions) -> list[Fan]:
    early = options.governor_gain / abs(1 + 2j * np.pi * hertz * _VALVE_LAG)
    is_early = (_ANGLES >= -_MOST_LEAD) & (np.pi / 2 >= _ANGLES)
    reach = np.where(is_early, max(early, _LATE_GOVERNOR_GAIN), _LATE_GOVERNOR_GAIN)
    return [Fan(-slip * reach * np.exp(-1j * _ANGLES))]


def of_any_exciter(
    hertz: float, v: complex, slip: complex, field_lag: float, options: OscillationOptions
) -> list[Fan]:
    is_stable = (_ANGLES >= -_MOST_LEAD) & (_ANGLES <= _MOST_LAG)
    loop = np.where(is_stable, max(options.crossover / hertz, 1), _LATE_LOOP_GAIN) * np.exp(
        -1j * _ANGLES
    )
    turns = np.exp(-1j * _ANGLES[np.abs(_ANGLES) <= _STABILISER_LAG][::5])
    damping = np.outer(turns, np.linspace(0, options.stabiliser_gain, 9)).ravel()
    for_a_flux = 1 + 2j * np.pi * hertz * field_lag
    return [Fan(-v * loop * for_a_flux, slip * damping * for_a_flux)]


def beyond(output: complex, cov: Array, fans: Sequence[Fan]) -> tuple[float, complex]:
    """How many deviations the output is from the nearest healthy one, and that one."""
    whiten, found = np.linalg.inv(np.linalg.cholesky(cov)), []
    for edge, origins in fans:
        along, left = (whiten @ [each.real, each.imag] for each in (edge, output - origins))
        sizes = (left.T @ along / (np.sum(along**2, axis=0) + 1e-300)).clip(0, 1)
        distances = np.linalg.norm(left[:, :, None] - sizes * along[:, None], axis=0)
        origin, ray = np.unravel_index(distances.argmin(), distances.shape)
        found.append(
            (float(distances.min()), complex(origins[origin] + sizes[origin, ray] * edge[ray]))
        )
    return min(found, key=lambda each: each[0])
