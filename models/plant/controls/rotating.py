"""The rotating exciters: IEEET1 and the DC family, and EXAC1 and ESAC1A with their rectifier.

A DC exciter is an AC one with no rectifier drop, whose rate feedback comes from its output.
"""

from dataclasses import replace
from math import inf
from typing import Any

from scipy.optimize import brentq

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from . import blocks
from .blocks import integrator, lead_lag, limited, limited_lag, rectifier, washout
from .diagram import Diagram, regulating, voltage_error


@equation
def _excitation(c: Record, s: Record, ve: float) -> float:
    """VFE: the exciter's own field current."""
    return c.ke * ve + blocks.saturation(ve, c.knee, c.steepness) + c.kd * s.ifd


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    excitation, supply = _excitation(c, s, x[3]), s.v if c.bus_fed else 1.0
    feedback, dx[4] = washout(x[4], excitation if c.alternator else x[3], c.kf, c.tf)
    reduced, dx[1] = lead_lag(x[1], voltage_error(c, x, dx, s) - feedback, c.tc, c.tb)
    regulator, dx[2] = limited_lag(x[2], c.ka * reduced, c.ta, supply * c.vamin, supply * c.vamax)
    drive = limited(regulator, supply * c.vrmin, supply * c.vrmax) - excitation
    ve, dx[3] = integrator(x[3], drive / c.te, 0.0 if c.alternator or c.floored else -inf, inf)
    return rectifier(ve, c.kc * s.ifd) * (1 + c.on_shaft * s.slip)


def _start(c: Any, s: Any, vf: float) -> list[float]:
    """As in PSS/E, a KE of 0 is self-excited, and a VRMAX of 0 is what holds the exciter at E2."""
    c.knee, c.steepness = blocks.saturation_through(c.e1, c.se1, c.e2, c.se2)
    ve, drop = vf, c.kc * s.ifd
    if drop > 0 and vf > 0:
        ve = brentq(lambda source: rectifier(source, drop) - vf, 0, vf + 2 * drop)
    if not (c.vrmax or c.alternator):
        c.vrmax = (max(c.ke, 0) + c.se2) * c.e2 or inf
        c.vrmin = c.vrmin or -c.vrmax
    if not (c.ke or c.alternator):
        c.ke = -_excitation(c, s, ve) / ve
    if not (c.vamax or c.vamin):
        c.vamax, c.vamin = c.vrmax, c.vrmin
    held = _excitation(c, s, ve)
    return [regulating(c, s, held / c.ka), held / c.ka, held, ve, held if c.alternator else ve]


_CURVE = "e1 se1 e2 se2"
ESDC1A = Diagram(
    "exciter",
    f"tr ka ta tb tc vrmax vrmin ke te kf tf switch {_CURVE}",
    _rates,
    _start,
    gains="ka kf",
    limits="vrmax vrmin vamax vamin",
    switches="switch e1 e2",
    positive="ka te",
    units="kf s",
    derived="knee steepness",
    variant={"floored": 0},  # A PSLF record may keep a DC exciter's output above 0.
)
IEEEX1 = ESDC1A
IEEET1 = replace(ESDC1A, parameters=ESDC1A.parameters.replace(" tb tc", ""))
ESDC2A = replace(ESDC1A, variant={"bus_fed": 1})
EXDC2 = replace(ESDC1A, variant={"bus_fed": 1, "on_shaft": 1})
EXAC1 = replace(
    ESDC1A,
    parameters=f"tr tb tc ka ta vrmax vrmin te kf tf kc kd ke {_CURVE}",
    variant={"alternator": 1},
)
ESAC1A = replace(
    EXAC1, parameters=f"tr tb tc ka ta vamax vamin te kf tf kc kd ke {_CURVE} vrmax vrmin"
)
