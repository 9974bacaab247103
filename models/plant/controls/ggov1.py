"""GGOV1: a PID governor, a load limiter and an acceleration limiter, of which the lowest acts."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import INSTANT, integrator, lag, lead_lag, limited, washout
from .diagram import Diagram, Unusable

_ON_POWER, _ON_VALVE, _ON_OUTPUT = 1, -1, -2  # Rselect: what the droop acts on


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    last_output, valve = x[4], x[5]
    power, dx[0] = lag(x[0], s.p / c.rating, c.tpelec)
    load_error = c.resting_power + s.order - power
    trim, dx[1] = integrator(x[1], c.kimw * load_error, -1.1 * c.r, 1.1 * c.r)
    if c.rselect == _ON_POWER:
        shortfall = load_error
    else:
        stroke = valve if c.rselect == _ON_VALVE else last_output
        shortfall = (c.rselect != 0) * (c.reference + s.order / c.kturb - stroke)
    error = trim + c.r * shortfall - s.slip
    error = limited(error - limited(error, -c.db, c.db), c.minerr, c.maxerr)
    derivative, dx[2] = washout(x[2], error, c.kdgov, c.tdgov)
    governed = c.kpgov * error + derivative + x[3]

    fuel = valve * (1 + c.flag * s.slip)
    exhaust, dx[8] = lead_lag(x[8], fuel * (1 + s.slip) ** min(c.dm, 0.0), c.tsa, c.tsb)
    temperature, dx[9] = lag(x[9], exhaust, c.tfload)
    margin = c.ldref / c.kturb + c.wfnl - temperature
    load_limit = c.kpload * margin + x[10]
    acceleration, dx[11] = washout(x[11], s.slip, 1.0, c.ta)
    rising_limit = last_output + c.ka * INSTANT * (c.aset - acceleration) if c.ka else c.vmax
    output = limited(min(governed, min(load_limit, 1.0), rising_limit), c.vmin, c.vmax)

    dx[3] = _tracking(error, c.kpgov, c.kigov, output - governed)
    dx[10] = _tracking(margin, c.kpload, c.kiload, output - load_limit)
    dx[4] = lag(last_output, output, INSTANT)[1]
    dx[5] = limited(lag(valve, output, max(c.tact, INSTANT))[1], c.rclose, c.ropen)
    delayed, dx[6] = lead_lag(x[6], c.kturb * (fuel - c.wfnl), -c.teng / 2, c.teng / 2)  # Padé's
    turbine, dx[7] = lead_lag(x[7], delayed, c.tc, c.tb)
    return turbine - max(c.dm, 0.0) * s.slip


@equation
def _tracking(error: float, kp: float, ki: float, overruled: float) -> float:
    """The rate of a PI controller's integral, which follows the output while another acts."""
    return ki * (error + overruled / (kp if kp else INSTANT * ki + 1e-12))


def _start(c: Any, s: Any, pm: float) -> list[float]:
    if c.rselect not in (0, _ON_POWER, _ON_VALVE, _ON_OUTPUT):
        raise Unusable(f"has Rselect = {c.rselect:g}")
    if not c.ropen > 0 > c.rclose:
        raise Unusable("has a valve that cannot move; give Ropen above 0, and Rclose below")
    c.kiload *= bool(c.kpload)  # With no proportional gain, the load limiter is off.
    c.reference = valve = pm / c.kturb + c.wfnl
    c.resting_power = s.p / c.rating
    limiter = valve if c.kiload else 1.0
    return [c.resting_power, 0, 0, valve, valve, valve, pm, pm, valve, valve, limiter, 0]


GGOV1 = Diagram(
    "governor",
    "rselect flag r tpelec maxerr minerr kpgov kigov kdgov tdgov vmax vmin tact kturb wfnl tb tc"
    " teng tfload kpload kiload ldref dm ropen rclose kimw aset ka ta trate db tsa tsb rup rdown",
    _rates,
    _start,
    gains="r kpgov kigov",
    limits="maxerr minerr vmax vmin tfload kpload kiload ldref ropen rclose aset ka ta tsa tsb",
    switches="rselect flag trate rup rdown",
    positive="kturb",
    units="kigov 1/s kiload 1/s kimw 1/s kdgov s ropen pu/s rclose pu/s aset pu/s",
    derived="resting_power",
)
