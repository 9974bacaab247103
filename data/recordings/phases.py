"""Three phases: their symmetrical components, and the wiring mistakes that unbalance them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import PositiveFloat

from ...filters.gaussian import Array
from ..files.schema import Schema

Pair = Literal["ab", "bc", "ca", "ba", "cb", "ac"]
Rotation = Literal["abc", "acb"]

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))  # These lay balanced phases on the first.


class Unbalance(Schema):
    """How much negative or zero sequence is ordinary, and for how long a fault may give more."""

    voltage: PositiveFloat = 0.05  # pu
    zero_current: PositiveFloat = 0.05  # of the phases' mean current
    negative_current: PositiveFloat = 0.1  # likewise
    least_current: PositiveFloat = 0.02  # pu; less may be noise
    reactance: PositiveFloat = 0.1  # pu; the least through which V2 drives a true I2
    seconds: PositiveFloat = 0.5


@dataclass(frozen=True)
class ThreePhases:
    """A voltage's or a current's `phasors` (3, frames) in pu, and what each phase is called."""

    letter: str
    phasors: Array
    names: Sequence[str]
    between_phases: bool = False

    def unbalanced(self, limits: Unbalance, voltage: "ThreePhases | None") -> Array:
        zero, _, negative = np.abs(sequences(self.phasors))
        size = np.abs(self.phasors).mean(axis=0)
        if self.letter == "v":
            return np.maximum(zero, negative) > limits.voltage * np.maximum(size, 1)
        # The grid's unbalance drives a current that does not fall with the load.
        driving = np.abs(sequences(voltage.phasors)[2]) if voltage else np.nan
        driven = np.nan_to_num(driving, nan=limits.voltage / 5) / limits.reactance
        return (zero > np.maximum(limits.zero_current * size, limits.least_current)) | (
            negative > np.maximum(limits.negative_current * size, limits.least_current) + driven
        )

    def mistake(self, frame: int, sound: complex | None) -> str:
        """What most likely unbalances a frame. `sound` is about where the first phase belongs."""
        aligned, names = _TURNS * self.phasors[:, frame], self.names
        sizes, (_, positive, negative) = np.abs(aligned), np.abs(sequences(self.phasors[:, frame]))
        device, dead = ("VT", "a blown VT fuse") if self.letter == "v" else ("CT", "a dead CT")
        if negative > 3 * positive:
            if sound is None:
                return f"two of {', '.join(names)} are swapped, or not in their order of rotation"
            kept = np.argmax((aligned * np.conj(sound)).real)
            pair = " and ".join(np.delete(names, kept))
            return f"two phases are out of their order of rotation, probably {pair} swapped"
        if len(low := _below(0.7, sizes, names)) == 2 and self.between_phases:
            return f"{low[0]} and {low[1]} are low, as from {dead} that they share"
        if lost := _below(0.1, sizes, names):
            return f"nothing is read on {' and '.join(lost)}, as from {dead}"
        apart = np.abs(np.roll(aligned, 1) - np.roll(aligned, -1))  # each phase's two others
        odd = int(np.argmin(apart))
        if apart[odd] < apart.max() / 2:
            ratio = aligned[odd] / np.delete(aligned, odd).mean()
            if ratio.real < -0.9 * abs(ratio):
                return f"{names[odd]} opposes the other phases, as from a reversed {device}"
            if ratio.real > 0.9 * abs(ratio):
                fuse = f" or {dead}" if self.letter == "v" and abs(ratio) < 1 else ""
                return (
                    f"{names[odd]} reads {abs(ratio):.2f} times the other phases, as from a wrong"
                    f" {device} ratio{fuse}"
                )
        return (
            f"{', '.join(names)} are not a balanced set in their order of rotation, as from a wrong"
            " unit or column"
        )


def _below(share: float, sizes: Array, names: Sequence[str]) -> list[str]:
    return [name for name, size in zip(names, sizes, strict=True) if size < share * sizes.max()]


def sequences(phasors: Array) -> Array:
    """The zero, positive and negative sequence of three phasors (3, ...), in order of rotation."""
    return np.vander(_TURNS, increasing=True) @ phasors / 3


def lead_of(pair: str, rotation: str, over: str = "a") -> float:
    """The radians by which the voltage between two phases leads that of one phase to neutral."""
    unit = dict(zip(rotation, _TURNS.conj(), strict=True))
    return float(np.angle((unit[pair[0]] - unit[pair[1]]) / unit[over]))
