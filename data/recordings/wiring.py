"""Where a recording's columns go in the arrays that trackers and learning take."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.terminal import INPUTS
from ..simulation.sensors import Noise
from .channels import split

Inputs = Mapping[str, Sequence[str]]  # each site, and which of pm and vf are read there

_LEAST_SIGMA = 1e-5  # Below this, the model's own error is all that counts.


@dataclass(frozen=True)
class Wiring:
    """It is worked out once for a set of columns, and then serves any number of frames."""

    sites: list[str]
    names: list[str]  # six for each machine, as `MEASUREMENTS`; a current may stand for the power
    read: list[str]  # those that are read, among which is never a true state
    places: Array  # their positions in `names`
    sigma: Array  # (m, 6)
    found: Array  # (m, 6): whether the deviation is to be found from the data
    currents: list[int]  # the machines whose output is read as a current

    @classmethod
    def of(cls, columns: Collection[str], inputs: Inputs, noise: Noise, source: str) -> Self:
        names, unread, currents = [], set(), []
        for m, (site, used) in enumerate(inputs.items()):
            flow = _flow_quantities(columns, site)
            names += [f"{site}.{q}" for q in (*INPUTS, "v_mag", "v_ang", *flow)]
            unread |= {f"{site}.{q}" for q in INPUTS if q not in used}
            currents += [m] * (flow != ("p", "q"))
        read = [name for name in names if name not in unread]
        if absent := [name for name in read if name not in columns]:
            # A machine that is absent as a whole should not be blamed on its inputs.
            name = min(absent, key=lambda name: split(name)[1] in INPUTS)
            other = ", or set training.inputs=[] and train without" * (split(name)[1] in INPUTS)
            raise InputError(f"{source} has no column {name}; add it{other}")
        sigma = np.maximum([noise.assumed(name) for name in names], _LEAST_SIGMA)
        places = np.flatnonzero([name not in unread for name in names])
        found = np.array([noise.is_found(name) and name not in unread for name in names])
        sigma, found = sigma.reshape(len(inputs), -1), found.reshape(len(inputs), -1)
        return cls(list(inputs), names, read, places, sigma, found, currents)

    def measurements(self, columns: Mapping[str, Any]) -> tuple[Array, Array]:
        """The measurements and their deviations (frames, m, 6). Plain numbers make one frame."""
        return self.as_power(self.channels(columns))

    def channels(self, columns: Mapping[str, Any]) -> Array:
        """The values (frames, m, 6) of the `names`."""
        given = np.array([columns[name] for name in self.read], dtype=float)
        given = given.reshape(len(self.read), -1).T
        values = np.full((len(given), *self.sigma.shape), np.nan)
        values.reshape(len(given), -1)[:, self.places] = given
        return values

    def as_power(self, values: Array) -> tuple[Array, Array]:
        """The `channels`, with each current made a power in place, and their deviations."""
        sigma = np.empty_like(values)
        sigma[:] = self.sigma
        for m in self.currents:
            _current_to_power(values[:, m], sigma[:, m])
        return values, sigma


def _flow_quantities(columns: Collection[str], site: str) -> tuple[str, str]:
    """How a machine's output is read: as power, or failing that as current."""
    has_power = f"{site}.p" in columns and f"{site}.q" in columns
    has_current = f"{site}.i_mag" in columns or f"{site}.i_ang" in columns
    return ("i_mag", "i_ang") if has_current and not has_power else ("p", "q")


def _current_to_power(value: Array, sigma: Array) -> None:
    """Replace (i_mag, i_ang) by (p, q) in place, with deviations to first order."""
    v_mag, v_ang, i_mag, i_ang = np.moveaxis(value[..., -4:], -1, 0)
    d_v, d_v_ang, d_i, d_i_ang = np.moveaxis(sigma[..., -4:], -1, 0)
    power = v_mag * i_mag * np.exp(1j * (v_ang - i_ang))
    parts = np.stack([power.real, power.imag], axis=-1)
    along = np.hypot(v_mag * d_i, i_mag * d_v)[..., None]
    across = np.hypot(d_v_ang, d_i_ang)[..., None] * parts[..., ::-1]
    value[..., -2:], sigma[..., -2:] = parts, np.nan_to_num(np.hypot(along, across), nan=1.0)
