"""Rotating exciters behind an amplifier with rate feedback: IEEET1, IEEET2, the DC family, and
EXAC1, ESAC1A and EXAC2 with their rectifier.
"""

from dataclasses import replace
from math import inf
from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import lag, lag_in_loop, lead_lag, limited, limited_lag, washout
from .diagram import Diagram, regulating, voltage_error
from .exciter_machine import CURVE, DERIVED, excitation, exciter, resting_exciter
from .parameters import OF_A_ROTATING_EXCITER, Parameter, gain, limit, switch

_SENSED, _LEAD_LAG, _AMPLIFIER, _VE, _WASHOUT, _FEEDBACK = range(6)


@equation
def _fed_back(c: Record, amplifier: float, ve: float, field_current: float) -> float:
    return amplifier if c.from_regulator else field_current if c.alternator else ve


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    field_current, supply = excitation(c, s, x[_VE]), s.v if c.bus_fed else 1.0
    fed_back = _fed_back(c, x[_AMPLIFIER], x[_VE], field_current)
    feedback, dx[_WASHOUT] = washout(x[_WASHOUT], fed_back, c.kf, c.tf)
    feedback, dx[_FEEDBACK] = lag(x[_FEEDBACK], feedback, c.tf2)
    error = voltage_error(c, x, dx, s) - feedback
    reduced, dx[_LEAD_LAG] = lead_lag(x[_LEAD_LAG], error, c.tc, c.tb)
    low, high = supply * c.vamin, supply * c.vamax
    drive, dx[_AMPLIFIER] = limited_lag(x[_AMPLIFIER], c.ka * reduced, c.ta, low, high)
    if c.kb:  # EXAC2 holds the exciter's field current in an inner loop, and limits it.
        drive = c.kb * min(drive - c.kh * field_current, c.kl * (c.vlr - field_current))
    vf, dx[_VE] = exciter(c, s, x[_VE], limited(drive, supply * c.vrmin, supply * c.vrmax))
    return vf


def _start(c: Any, s: Any, vf: float) -> list[float]:
    """As in PSS/E, a KE of 0 is self-excited, and a VRMAX of 0 is what holds the exciter at E2."""
    ve, held = resting_exciter(c, s, vf)
    c.vemin = 0.0 if c.alternator or c.floored else -inf
    if not (c.vrmax or c.alternator):
        c.vrmax = (max(c.ke, 0) + c.se2) * c.e2 or inf
        c.vrmin = c.vrmin or -c.vrmax
    if not (c.ke or c.alternator):
        c.ke, held = -held / ve, 0.0
    if not (c.vamax or c.vamin):
        c.vamax, c.vamin = c.vrmax, c.vrmin
    if c.from_regulator:
        c.ta = lag_in_loop(c.ta, c.tf and c.ka * c.kf / c.tf)
    amplifier = held / c.kb + c.kh * held if c.kb else held
    error = amplifier / c.ka
    return [regulating(c, s, error), error, amplifier, ve, _fed_back(c, amplifier, ve, held), 0.0]


ESDC1A = Diagram(
    "exciter",
    f"tr ka ta tb tc vrmax vrmin ke te kf tf switch {CURVE}",
    _rates,
    _start,
    OF_A_ROTATING_EXCITER
    | {
        "kf": gain("rate feedback's gain", 0.001, 0.3, "s"),
        "switch": switch("not used"),
        "kb": Parameter("second stage's gain", 1, 500),
        "kh": Parameter("feedback of the exciter's field current", 0.01, 1.5),
        "kl": limit("gain of the limiter of that current", 0.1, 20),
        "vlr": limit("limit of that current", 1, 99),
    },
    positive="ka te",
    derived=DERIVED,
    variant={"floored": 0},  # A PSLF record may keep a DC exciter's output above 0.
)
IEEEX1 = ESDC1A
IEEET1 = replace(ESDC1A, parameters=ESDC1A.parameters.replace(" tb tc", ""))
IEEET2 = replace(
    IEEET1, parameters=IEEET1.parameters.replace("switch", "tf2"), variant={"from_regulator": 1}
)
EXDC1 = replace(
    ESDC1A, parameters=ESDC1A.parameters.replace("switch", "tf2"), variant={"on_shaft": 1}
)
ESDC2A = replace(ESDC1A, variant={"bus_fed": 1})
EXDC2 = replace(ESDC1A, variant={"bus_fed": 1, "on_shaft": 1})
EXAC1 = replace(
    ESDC1A,
    parameters=f"tr tb tc ka ta vrmax vrmin te kf tf kc kd ke {CURVE}",
    variant={"alternator": 1},
)
ESAC1A = replace(
    EXAC1, parameters=f"tr tb tc ka ta vamax vamin te kf tf kc kd ke {CURVE} vrmax vrmin"
)
EXAC2 = replace(
    EXAC1,
    parameters=f"tr tb tc ka ta vamax vamin kb vrmax vrmin te kl kh kf tf kc kd ke vlr {CURVE}",
    positive="ka kb kl te",
)
