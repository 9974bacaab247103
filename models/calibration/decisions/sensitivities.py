"""How much each parameter of a unit matters to its playback."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...plant.controls.diagram import Unusable
from ...plant.sheet import FOLLOWS, Sheet
from ..evidence.playback import Playback
from ..evidence.unknowns import Parts, label

_NUDGE = 0.01  # the change that is made
_CHANGE = 0.1  # that which is reported
_MOST_EVENTS = 3


def sensitivities(playbacks: Sequence[Playback]) -> dict[str, complex]:
    """The RMS change of p and of q, as shares of their swings, if a parameter grows by a tenth.

    It is taken on the largest events, with the set-points and any part that has no record held.
    """
    changes: dict[str, complex] = {}
    largest = sorted(playbacks, key=lambda each: -np.std(each.swing))[:_MOST_EVENTS]
    for each in largest:
        for name, sheet, parts in _nudged(each.sheet, each.parts):
            try:
                change = replace(each, sheet=sheet, parts=parts).error - each.error
            except Unusable:
                continue
            changes[name] = changes.get(name, 0j) + _squares(change * _CHANGE / _NUDGE)
    swing = sum(_squares(each.swing) for each in largest)
    return {
        name: complex(np.sqrt(change.real / swing.real), np.sqrt(change.imag / swing.imag))
        for name, change in changes.items()
    }


def _squares(power: np.ndarray) -> complex:
    return complex(power.real @ power.real, power.imag @ power.imag)


def _nudged(sheet: Sheet, parts: Parts) -> Iterator[tuple[str, Sheet, Parts]]:
    for name, value in sheet.values.items():
        if value and name not in (*FOLLOWS, "curve"):
            yield name, sheet.scaled({name: 1 + _NUDGE}), parts
    for part, controls in parts.items():
        for place, control in enumerate(controls):
            for name in control.diagram.of_kind("parameter", "gain", "limit"):
                if control.values[name]:
                    moved = list(controls)
                    moved[place] = control.changed(**{name: control.values[name] * (1 + _NUDGE)})
                    yield label(control, name), sheet, {**parts, part: moved}
