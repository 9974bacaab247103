"""Where a recording's columns go in the arrays that trackers and learning take."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np

from ...filters.gaussian import Array
from ...models.errors import InputError
from ...models.machine.layout import INPUTS
from ...models.machine.sensors.intake import Sensors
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
    sensors: Sensors

    @classmethod
    def of(cls, columns: Collection[str], inputs: Inputs, noise: Noise, source: str) -> Self:
        names, unread, currents, columns = [], set(), [], set(columns)
        for m, (site, used) in enumerate(inputs.items()):
            flow = _flow_quantities(columns, site)
            names += [f"{site}.{q}" for q in (*INPUTS, "v_mag", "v_ang", *flow)]
            unread |= {f"{site}.{q}" for q in INPUTS if q not in used}
            currents += [m] * (flow != ("p", "q"))
        read = [name for name in names if name not in unread]
        if absent := [name for name in read if name not in columns]:
            # A machine that is absent as a whole should not be blamed on its inputs.
            name = min(absent, key=lambda name: split(name)[1] in INPUTS)
            other = (
                ", or set training.inputs=[] and train without" if split(name)[1] in INPUTS else ""
            )
            raise InputError(f"{source} has no column {name}; add it{other}")
        sigma = np.maximum([noise.assumed(name) for name in names], _LEAST_SIGMA)
        places = np.flatnonzero([name not in unread for name in names])
        found = np.array([noise.is_found(name) and name not in unread for name in names])
        sigma, found = sigma.reshape(len(inputs), -1), found.reshape(len(inputs), -1)
        return cls(
            list(inputs), names, read, places, Sensors(sigma, noise.correlation, found, currents)
        )

    def measurements(self, columns: Mapping[str, Any]) -> tuple[Array, Array]:
        """The measurements and their deviations (frames, m, 6). Plain numbers make one frame."""
        return self.sensors.as_power(self.channels(columns))

    def channels(self, columns: Mapping[str, Any]) -> Array:
        """The values (frames, m, 6) of the `names`."""
        given = np.array([columns[name] for name in self.read], dtype=float)
        return self.placed(given.reshape(len(self.read), -1).T)

    def one_frame(self, frame: Mapping[str, Any]) -> Array:
        """The same from plain numbers, in a third of the time."""
        return self.placed(np.array([self._getter(frame)], dtype=float))

    @cached_property
    def _getter(self) -> Callable[[Mapping[str, Any]], Any]:
        return itemgetter(*self.read)

    def placed(self, given: Array) -> Array:
        """The same from an array (frames, channels) of those that are `read`."""
        values = np.empty((len(given), *self.sensors.sigma.shape))
        values.fill(np.nan)
        values.reshape(len(given), -1)[:, self.places] = given
        return values


def _flow_quantities(columns: Collection[str], site: str) -> tuple[str, str]:
    """How a machine's output is read: as power, or failing that as current."""
    has_power = f"{site}.p" in columns and f"{site}.q" in columns
    has_current = f"{site}.i_mag" in columns or f"{site}.i_ang" in columns
    return ("i_mag", "i_ang") if has_current and not has_power else ("p", "q")
