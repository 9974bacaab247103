"""The playback of a whole unit: V and θ drive it, and p and q come out.

Nothing is held to the recording but the set-points, which are fitted unless they were recorded,
the moment of a switch between two frames, and the rotor at a start that is not at rest.
A part that has no usable record is given its recorded output, or that which the terminal implies.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from ....filters.gaussian import Array, rms
from ...machine.sensors.noise_level import noise_level
from ...plant.machines import Machines
from ...plant.sheet import Sheet
from ...plant.unit import GRID, OUTPUT_OF, OUTPUTS, PARTS, Part, Unit
from ..options import CalibrationOptions
from .events import Stretch
from .inferred import Inferred
from .unknowns import Parts
from .unrecorded import Unrecorded

_ORDERS = {"exciter": "voltage_order", "governor": "power_order"}
_P, _Q = OUTPUTS.index("p"), OUTPUTS.index("q")
_MOST_TRIALS = 8
_RUNAWAY = 100.0  # pu
_WHOLE_FRAME = np.sqrt(3)  # deviations of a moment that is equally likely anywhere in its frame
_MOST_SWITCHES = 4
_LEAST_JUMP = 0.02  # pu
_TOLERATED = 0.05  # of the swing: the error beside which the set-points' priors are weighed


@dataclass(frozen=True)
class Conditions:
    """What the inference has found of an event, and no record could hold."""

    unrecorded: Mapping[Part, Unrecorded] = field(default_factory=dict)
    speed_share: float = 0.0  # in the stator's voltage

    def is_manual(self, part: Part) -> bool:
        return part in self.unrecorded and self.unrecorded[part].is_manual


@dataclass(frozen=True)
class Played:
    """Of anything but a lone machine. Complex numbers hold p and q."""

    event: Stretch
    trusted: Array
    modelled: Array

    @property
    def error(self) -> Array:
        return (self.modelled - self.event.power)[self.trusted]

    @property
    def swing(self) -> Array:
        return (self.event.power - self.event.operating_point[1])[self.trusted]

    @property
    def noise(self) -> float:
        """It counts all that is too rough for a device."""
        return float(np.hypot(*noise_level([np.c_[self.error.real, self.error.imag]])))

    def size_of(self, values: Array) -> float:
        return float(rms(np.abs(self.event.in_rows(values))))


@dataclass(frozen=True)
class Playback:
    """Complex numbers hold p and q. `made` is the vf or pm of each part that ran by its record."""

    event: Stretch
    trusted: Array
    grids: Array  # that drive it
    rotor: Array  # by which δ and ω start away from rest
    speed: Array  # that the stator's voltage has as a factor
    sheet: Sheet
    parts: Parts

    @cached_property
    def modelled(self) -> Array:
        p, q = np.nan_to_num(self._outputs[:, [_P, _Q]], nan=_RUNAWAY).clip(-_RUNAWAY, _RUNAWAY).T
        return (p + 1j * q) * self.speed

    @property
    def made(self) -> dict[Part, Array]:
        return {part: self._outputs[:, OUTPUTS.index(OUTPUT_OF[part])] for part in self.parts}

    @property
    def error(self) -> Array:
        return (self.modelled - self.event.power)[self.trusted]

    @property
    def swing(self) -> Array:
        """The recorded power less its first values, in the same frames.

        With the breaker open, it has the q that the change of V would drive through x'd.
        """
        event, (voltage, power) = self.event, self.event.operating_point
        driven = event.is_open * (event.values[:, 0] - voltage) / self.sheet.values["xd1"]
        return (event.power - power + 1j * driven)[self.trusted]

    def size_of(self, values: Array) -> float:
        """The RMS of the rows of an error or a swing."""
        return float(rms(np.abs(self.event.in_rows(values))))

    @cached_property
    def noise(self) -> float:
        """The size of the error that the sensors alone cause, through the regulator too."""
        v, angle, p, q, _ = (self.event.with_probe().values - self.event.values).T
        grids = self.grids.copy()
        grids["source"] *= _at_middles(1 + v + 1j * angle)
        moved = self._with(grids).modelled - self.modelled - p - 1j * q
        return self.size_of(moved[self.trusted])

    @cached_property
    def _unit(self) -> Unit:
        machine = Machines.one(self.sheet.parameters())
        return Unit.at_rest(machine, self.parts, *self.event.operating_point)

    @cached_property
    def _outputs(self) -> Array:
        unit = replace(self._unit, rotor=self._unit.rotor + np.r_[self.rotor, np.zeros(4)])
        return unit.run(self.grids, self.event.period, self.event.frequency)

    def _with(self, grids: Array, rotor: Array | float = 0.0) -> "Playback":
        other = replace(self, grids=grids, rotor=self.rotor + rotor)
        vars(other)["_unit"] = self._unit
        return other


def play_unit(
    sheet: Sheet,
    parts: Parts,
    event: Stretch,
    options: CalibrationOptions,
    conditions: Conditions = Conditions(),
) -> Playback:
    seen = Inferred.of(sheet, event)
    parts = {part: own for part, own in parts.items() if not seen.obstacle(part, own)}
    parts = {part: own for part, own in parts.items() if not conditions.is_manual(part)}
    speed = 1 + conditions.speed_share * seen.slip
    grids = terminal_of(event, event.values[:, 0] / speed, seen.turn * seen.signals["angle"])
    shapes, start = [], []
    for part in PARTS:
        if part in parts:
            unrecorded = conditions.unrecorded.get(part) or Unrecorded.nothing(part, event)
            shapes += [(_ORDERS[part], _at_middles(shape)) for shape in unrecorded.shapes]
            start += unrecorded.sizes.tolist()
            change = unrecorded.setpoint_change(0 * unrecorded.z)
            if part == "exciter":  # Its regulator sees the voltage, and not the flux.
                change = change - (speed - 1) * event.values[:, 0]
        elif conditions.is_manual(part):
            change = np.zeros(len(event.time))
        elif part == "exciter" and event.has_vf:
            vf = event.values[:, 4]
            change = seen.resting_output(part) * (vf / vf[: event.resting].mean() - 1)
        else:
            change = seen.output(part) - seen.resting_output(part)
        grids[_ORDERS[part]] = _at_middles(change)
    shapes += [("source", shape) for shape in _moments(grids, event)]
    plain = Playback(event, event.trusted(options), grids, np.zeros(2), speed, sheet, parts)
    # A power of 1 pu is about a radian, and a swing of 1 Hz has that at a speed of 1/f.
    swinging = np.ptp(event.power.real[: event.opening]) * np.diag([1, 1 / event.frequency])
    rotors = swinging[: 0 if event.starts_at_rest else 2]

    def played(z: Array) -> Playback:
        moved = grids.copy()
        for size, (name, shape) in zip(z, shapes, strict=False):
            moved[name] += size * shape
        return plain._with(moved, z[len(shapes) :] @ rotors)

    size = _TOLERATED * np.std(plain.swing) * np.sqrt(event.frames(1.0))

    def rows(z: Array) -> Array:
        error = played(z).error / size
        return np.r_[error.real, error.imag, z]

    most = [_WHOLE_FRAME if name == "source" else np.inf for name, _ in shapes]
    most += [np.inf] * len(rotors)
    if not most:
        return plain
    z, bounds = np.r_[start, np.zeros(len(most) - len(start))], (np.negative(most), most)
    return played(least_squares(rows, z, bounds=bounds, ftol=0.05, max_nfev=_MOST_TRIALS).x)


def terminal_of(event: Stretch, v: Array, angle: Array) -> Array:
    """The `GRID` from each frame to the next, with angles against the rotor's first speed."""
    grids = np.zeros(len(v), GRID)
    grids["source"] = _at_middles(v) * np.exp(1j * _at_middles(angle))
    grids["slip"][:-1] = np.diff(angle) / event.period
    grids["growth"][:-1] = np.diff(v) / event.period / _at_middles(v)[:-1]
    return grids


def _moments(grids: Array, event: Stretch) -> Array:
    """What one deviation of each switch's moment within its frame does to the source there."""
    jumps = grids["source"] * (grids["growth"] + 1j * grids["slip"]) * event.period
    sizes = np.abs(jumps) * event.switching
    frames = np.argsort(-sizes)[:_MOST_SWITCHES]
    frames = frames[sizes[frames] > _LEAST_JUMP]
    return (np.arange(len(jumps)) == frames[:, None]) * jumps / np.sqrt(12)


def _at_middles(values: Array) -> Array:
    return (values + np.r_[values[1:], values[-1]]) / 2
