"""What a control may do beyond its record, or with none: a sum of lagged inputs.

The lags are few and far apart. With more freedom near a swing's frequency, a governor could stand
in for the inertia.
"""

from typing import NamedTuple

import numpy as np

from ....filters.gaussian import Array
from ...plant.unit import Part
from .events import lagged

_LINEAR_RANGE = 0.05  # pu of voltage, beyond which any regulator is at its ceiling


class Shape(NamedTuple):
    """`size` is that of its gain. A usual one is there however right the record is."""

    signal: str
    lags: tuple[float, ...]
    size: float
    is_usual: bool = False


SHAPES: dict[Part, dict[str, Shape]] = {
    "exciter": {
        "exciter's delay": Shape("rate", (), 0.02, True),
        "fast regulator": Shape("v", (0.05,), 30.0),
        "regulator": Shape("v", (0.05, 0.5), 50.0),
        "slow regulator": Shape("v", (0.05, 4.0), 150.0),
        "fast stabiliser": Shape("slip", (0.05,), 200.0),
        "stabiliser": Shape("slip", (0.05, 0.5), 200.0),
        "washout": Shape("slip", (0.05, 4.0), 200.0),
        "compensation": Shape("q", (0.05, 0.5), 2.0),
    },
    "governor": {
        # Simulators differ by about pm in this, since they take power or torque.
        "damping": Shape("slip", (), 0.7, True),
        "fast turbine": Shape("slip", (0.1, 0.1), 5.0),
        "turbine": Shape("slip", (0.1, 0.4), 8.0),
        "reheater": Shape("slip", (0.2, 1.5), 12.0),
        "slow turbine": Shape("slip", (0.2, 6.0), 20.0),
    },
}
STABILISING = [name for name, shape in SHAPES["exciter"].items() if shape.signal == "slip"]


def outputs_of(part: Part, signals: Array, resting: Array, output: Array, period: float) -> Array:
    """(shapes, frames): what a gain of 1 on each adds to the part's output."""
    change = (signals["v"] - resting["v"]).clip(-_LINEAR_RANGE, _LINEAR_RANGE)
    inputs = {"v": change, "q": signals["q"] - resting["q"], "slip": signals["slip"]}
    inputs["rate"] = np.gradient(output, period)
    found = []
    for shape in SHAPES[part].values():
        values = -inputs[shape.signal]
        for lag in shape.lags:
            values = lagged(values, lag, period)
        found.append(values)
    return np.array(found)
