"""The playback of a whole unit: V and θ drive it, and p and q come out.

Nothing is held to the recording but the set-points, which are fitted unless they were recorded,
and the moment of a switch between two frames.
A part that has no usable record is given the output that the terminal implies, and is not tested.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from ...filters.gaussian import Array
from ..plant.controls.diagram import Unusable
from ..plant.controls.table import Control
from ..plant.machines import Machines
from ..plant.sheet import Sheet
from ..plant.unit import GRID, OUTPUT_OF, OUTPUTS, PARTS, Part, Unit
from .controls.event_rows import EventRows, at_rest
from .controls.moves import order_shapes
from .events import RESTING, Stretch
from .inferred import Inferred
from .options import CalibrationOptions

Parts = Mapping[Part, Sequence[Control]]

_ORDERS = {"exciter": "voltage_order", "governor": "power_order"}
_P, _Q = OUTPUTS.index("p"), OUTPUTS.index("q")
_MOST_TRIALS, _RUNAWAY = 8, 10.0
_WHOLE_FRAME = np.sqrt(3)  # deviations of a moment that is equally likely anywhere in its frame
_MOST_SWITCHES, _LEAST_JUMP = 4, 0.02  # and pu
_TOLERATED = 0.05  # of the swing: the error beside which the set-points' priors are weighed


@dataclass(frozen=True)
class Playback:
    """Complex numbers hold p and q. `made` is the vf or pm of each part that ran by its record."""

    event: Stretch
    modelled: Array
    trusted: Array
    made: Mapping[Part, Array]
    grids: Array | None = None  # that drove it, if it is of a whole unit

    @property
    def error(self) -> Array:
        return (self.modelled - self.event.power)[self.trusted]

    @property
    def swing(self) -> Array:
        """The recorded power less its first values, in the same frames."""
        power = self.event.power
        return (power - power[: self.event.frames(RESTING)].mean())[self.trusted]

    def with_others(self, sheet: Sheet, parts: Parts) -> Array:
        """`error` under other parameters, and the same set-points."""
        assert self.grids is not None
        outputs = _run(sheet, {part: parts[part] for part in self.made}, self.event, self.grids)
        return replace(self, modelled=_power(outputs)).error


def play_unit(
    sheet: Sheet,
    parts: Parts,
    event: Stretch,
    options: CalibrationOptions,
    found: Mapping[Part, EventRows] = {},
) -> Playback:
    """`found` has any moves of the set-points that the parts' own fits saw."""
    seen, trusted = Inferred.of(sheet, event), event.trusted(options)
    parts = {part: controls for part, controls in parts.items() if _can_run(part, controls, seen)}
    grids, shapes, start = _terminal(seen), [], []
    for part in PARTS:
        if part in parts:
            recorded, moves = event.order(part), found[part].moves if part in found else []
            grids[_ORDERS[part]] = 0.0 if recorded is None else _at_middles(recorded)
            own = order_shapes(event, moves)
            shapes += [(_ORDERS[part], _at_middles(shape)) for shape in own]
            start += [0.0, *(found[part].z[1 : len(own)] if moves else ())]
        else:
            grids[_ORDERS[part]] = _at_middles(seen.output(part) - seen.resting_output(part))

    for shape in _moments(grids, event):
        shapes, start = [*shapes, ("source", shape)], [*start, 0.0]

    def ordered(z: Array) -> Array:
        moved = grids.copy()
        for size, (name, shape) in zip(z, shapes, strict=True):
            moved[name] += size * shape
        return moved

    size = _TOLERATED * np.std(event.power[trusted]) * np.sqrt(event.frames(1.0))

    def rows(z: Array) -> Array:
        error = (_power(_run(sheet, parts, event, ordered(z))) - event.power)[trusted]
        return np.r_[error.real / size, error.imag / size, z]

    z = np.array(start)
    if shapes:
        most = np.array([_WHOLE_FRAME if name == "source" else np.inf for name, _ in shapes])
        z = least_squares(rows, z, bounds=(-most, most), ftol=0.05, max_nfev=_MOST_TRIALS).x
    outputs = _run(sheet, parts, event, ordered(z))
    made = {part: outputs[:, OUTPUTS.index(OUTPUT_OF[part])] for part in parts}
    return Playback(event, _power(outputs), trusted, made, ordered(z))


def _can_run(part: Part, controls: Sequence[Control], seen: Inferred) -> bool:
    try:
        return at_rest(part, controls, seen).stays_at_rest
    except Unusable:
        return False


def _terminal(seen: Inferred) -> Array:
    """The `GRID` from each frame to the next, with angles against the rotor's first speed."""
    event = seen.event
    v, angle = event.values[:, 0], 2 * np.pi * event.frequency * seen.signals["angle"]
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


def _run(sheet: Sheet, parts: Parts, event: Stretch, grids: Array) -> Array:
    unit = Unit.at_rest(Machines.one(sheet.parameters()), parts, *event.operating_point)
    return unit.run(grids, event.period, event.frequency)


def _power(outputs: Array) -> Array:
    p, q = np.nan_to_num(outputs[:, [_P, _Q]], nan=_RUNAWAY).clip(-_RUNAWAY * 10, _RUNAWAY * 10).T
    return p + 1j * q
