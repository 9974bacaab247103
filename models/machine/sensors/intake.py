"""From what sensors give to what a filter takes: powers, with their noise, and no placeholder."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....filters.gaussian import Array
from ..layout import INPUTS, MEASUREMENTS
from ..settings import FilterSettings
from ..tracking.state import State
from .channel_noise import Finding, NoiseMemory, found_noise
from .frozen import frozen

_TURNS, _MOST_TURNED = 4 * np.pi, 1e12  # rad
_CODES = (999, 9_999, 99_999, 999_999, 9_999_999, 32_767, 32_768, 65_535)  # in rad or degrees


@dataclass(frozen=True)
class Sensors:
    """Those of m machines, six each as `MEASUREMENTS`. A current may stand for the power."""

    sigma: Array  # (m, 6): of the white noise that is as strong at 1 Hz
    correlation: float
    found: Array  # (m, 6): whether the deviation is to be found from the data
    currents: list[int]  # the machines whose output is read as a current

    def as_power(self, values: Array) -> tuple[Array, Array]:
        """The values (frames, m, 6), each current made a power in place, and their deviations."""
        sigma = np.empty_like(values)
        sigma[:] = self.sigma
        for m in self.currents:
            _current_to_power(values[:, m], sigma[:, m])
        return values, sigma

    def taken_in(
        self, values: Array, state: State, settings: FilterSettings, possible: Array | None
    ) -> tuple[Array, Array, Array | float, Array, State]:
        """The same, with NaN for what is frozen or beyond the `possible` size; their correlations;
        which are such; and the state after them. With no `possible`, everything is believed.
        """
        repeats, memory, discarded = state.repeats, state.noise, np.zeros(values.shape, dtype=bool)
        if possible is not None and repeats is not None:
            terminal = values[..., len(INPUTS) :]
            flags, repeats = frozen(
                terminal.reshape(len(values), -1), repeats, settings.frozen_chance
            )
            if np.count_nonzero(flags):
                discarded[..., len(INPUTS) :] = flags.reshape(terminal.shape)
                values[discarded] = np.nan
        if possible is not None:
            angles = self._angles
            if np.count_nonzero(absurd := np.abs(values) > np.where(angles, _TURNS, possible)):
                absurd[:, angles] &= _is_placeholder(values[:, angles])
                values[absurd], discarded = np.nan, discarded | absurd
        values, sigma = self.as_power(values)
        correlation: Array | float = self.correlation
        if np.count_nonzero(self.found):
            memory = memory or NoiseMemory.empty(self.found.size)
            finding = Finding(settings.colour_confidence, settings.colour_margin)
            found, colour, memory = found_noise(values.reshape(len(values), -1), memory, finding)
            found = np.maximum(found, settings.least_found_noise).reshape(sigma.shape)
            sigma = np.where(self.found & ~np.isnan(found), found, sigma)
            correlation = np.where(self.found, colour.reshape(sigma.shape), correlation)
        return values, sigma, correlation, discarded, State(state.tracker, repeats, memory)

    @cached_property
    def _angles(self) -> Array:
        angles = np.tile(np.array(MEASUREMENTS) == "v_ang", (len(self.sigma), 1))
        angles[self.currents, -1] = True
        return angles


def _is_placeholder(angles: Array) -> Array:
    """An angle that is not wrapped may have any size, so only the usual codes can be told."""
    size = np.abs(angles)
    return (size > _MOST_TURNED) | np.isin(np.round([size, np.degrees(size)], 6), _CODES).any(
        axis=0
    )


def _current_to_power(value: Array, sigma: Array) -> None:
    """Replace (i_mag, i_ang) by (p, q) in place, with deviations to first order."""
    v_mag, v_ang, i_mag, i_ang = np.moveaxis(value[..., -4:], -1, 0)
    d_v, d_v_ang, d_i, d_i_ang = np.moveaxis(sigma[..., -4:], -1, 0)
    power = v_mag * i_mag * np.exp(1j * (v_ang - i_ang))
    parts = np.stack([power.real, power.imag], axis=-1)
    along = np.hypot(v_mag * d_i, i_mag * d_v)[..., None]
    across = np.hypot(d_v_ang, d_i_ang)[..., None] * parts[..., ::-1]
    value[..., -2:], sigma[..., -2:] = parts, np.nan_to_num(np.hypot(along, across), nan=1.0)
