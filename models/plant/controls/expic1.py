"""EXPIC1: a PI regulator on a bridge, which feeds the field or a rotating exciter."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from . import blocks
from .blocks import lag, lag_in_loop, lead_lag, limited, pi, rectifier, washout
from .diagram import Diagram, Unusable, regulating, voltage_error
from .exciter_machine import CURVE, DERIVED
from .parameters import OF_A_ROTATING_EXCITER, Parameter, gain, lead_and_lag, limits, seconds

_SENSED, _INTEGRAL, _LEAD_LAG, _REGULATOR, _WASHOUT, _FEEDBACK, _VF = range(7)


@equation
def _source(c: Record, s: Record) -> float:
    voltage = abs(c.kp * s.v + 1j * c.ki * complex(s.p, -s.q) / max(s.v, 1e-6))
    return rectifier(voltage, c.kc * s.ifd) if c.kp or c.ki else 1.0


@equation
def _excitation(c: Record, vf: float) -> float:
    return c.ke * vf + blocks.saturation(vf, c.knee, c.steepness) if c.te else vf


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    regulator = limited(x[_REGULATOR], c.vrmin, c.vrmax)
    feedback, dx[_WASHOUT] = washout(x[_WASHOUT], regulator, c.kf, c.tf)
    feedback, dx[_FEEDBACK] = lag(x[_FEEDBACK], feedback, c.tf2)
    error = voltage_error(c, x, dx, s) - feedback
    demand, dx[_INTEGRAL] = pi(x[_INTEGRAL], error, c.ka * c.ta1, c.ka, c.vr2, c.vr1)
    shaped, dx[_LEAD_LAG] = lead_lag(x[_LEAD_LAG], demand, c.ta3, c.ta2)
    lagged, dx[_REGULATOR] = lag(x[_REGULATOR], shaped, c.ta4)
    drive = limited(limited(lagged, c.vrmin, c.vrmax) * _source(c, s), c.efdmin, c.efdmax)
    dx[_VF] = (drive - _excitation(c, x[_VF])) / c.te if c.te else 0.0
    return x[_VF] if c.te else drive


def _start(c: Any, s: Any, vf: float) -> list[float]:
    if not _source(c, s) > 0:
        raise Unusable("has no voltage on its bridge")
    c.knee, c.steepness = blocks.saturation_through(c.e1, c.se1, c.e2, c.se2)
    if not c.ta2:  # The lead then goes with the other lag.
        c.ta2, c.ta4 = c.ta4, 0.0
    c.ta4 = lag_in_loop(c.ta4, c.tf and c.ka * max(c.ta1, 1.0) * c.kf / c.tf)
    regulator = _excitation(c, vf) / _source(c, s)
    return [regulating(c, s, 0.0), regulator, regulator, regulator, regulator, 0.0, vf]


EXPIC1 = Diagram(
    "exciter",
    f"tr ka ta1 vr1 vr2 ta2 ta3 ta4 vrmax vrmin kf tf tf2 efdmax efdmin ke te {CURVE} kp ki kc",
    _rates,
    _start,
    OF_A_ROTATING_EXCITER
    | limits("vr1", "vr2", "the PI regulator", 99)
    | lead_and_lag("ta3", "ta2", "regulator", 10)
    | limits("efdmax", "efdmin", "the bridge's voltage", 99)
    | {
        "ka": gain("regulator's integral gain", 0.5, 500, "1/s"),
        "ta1": seconds("its proportional gain over its integral one", 0.05, 10),
        "ta4": seconds("regulator's second lag", 0.001, 10),
        "kp": Parameter("source's gain on the voltage", 1, 15),
        "ki": Parameter("source's gain on the current", 0.01, 10),
    },
    positive="ka",
    derived=DERIVED,
)
