"""The rotating exciter, behind any regulator. A DC one is an AC one with no rectifier drop."""

from math import inf
from typing import Any

from scipy.optimize import brentq

from ....filters.compiled import Record, equation
from . import blocks
from .blocks import INSTANT, Block, rectifier

CURVE = "e1 se1 e2 se2"
DERIVED = "knee steepness"


@equation
def excitation(c: Record, s: Record, ve: float) -> float:
    """VFE: the exciter's own field current."""
    return c.ke * ve + blocks.saturation(ve, c.knee, c.steepness) + c.kd * s.ifd


@equation
def exciter(c: Record, s: Record, ve: float, drive: float) -> Block:
    """The field voltage, and the rate of VE under this voltage on the exciter's own field."""
    field_current = excitation(c, s, ve)
    rate = min((drive - field_current) / c.te, (c.vfemax - field_current) / INSTANT)
    rate = max(rate, (c.vemin - ve) / INSTANT)
    return rectifier(max(ve, c.vemin), c.kc * s.ifd) * (1 + c.on_shaft * s.slip), rate


def resting_exciter(c: Any, s: Any, vf: float) -> tuple[float, float]:
    """VE and VFE. A VFEMAX of 0 is no limit."""
    c.knee, c.steepness = blocks.saturation_through(c.e1, c.se1, c.e2, c.se2)
    c.vfemax, ve, drop = c.vfemax or inf, vf, c.kc * s.ifd
    if drop > 0 and vf > 0:
        ve = brentq(lambda source: rectifier(source, drop) - vf, 0, vf + 2 * drop)
    return ve, excitation(c, s, ve)
