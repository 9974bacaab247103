"""GGOV1: a PID governor, a load limiter and an acceleration limiter, of which the lowest acts."""

from typing import Any

from ....filters.compiled import Record, equation
from ....filters.gaussian import Array
from .blocks import INSTANT, deadband, integrator, lag, lead_lag, limited, washout
from .diagram import Diagram, Unusable
from .parameters import Parameter, gain, lead_and_lag, limit, limits, seconds, switch

_ON_POWER, _ON_VALVE, _ON_OUTPUT = 1, -1, -2  # Rselect: what the droop acts on
_POWER, _TRIM, _DERIVATIVE, _INTEGRAL, _OUTPUT, _VALVE = range(6)
_DELAY, _TURBINE, _EXHAUST, _TEMPERATURE, _LOAD_INTEGRAL, _SPEED = range(6, 12)


@equation
def _rates(c: Record, x: Array, dx: Array, s: Record) -> float:
    last_output, valve = x[_OUTPUT], x[_VALVE]
    power, dx[_POWER] = lag(x[_POWER], s.p / c.rating, c.tpelec)
    load_error = c.resting_power + s.order - power
    trim, dx[_TRIM] = integrator(x[_TRIM], c.kimw * load_error, -1.1 * c.r, 1.1 * c.r)
    if c.rselect == _ON_POWER:
        shortfall = load_error
    else:
        stroke = valve if c.rselect == _ON_VALVE else last_output
        shortfall = (c.rselect != 0) * (c.reference + s.order / c.kturb - stroke)
    error = trim + c.r * shortfall - s.slip
    error = limited(deadband(error, -c.db, c.db), c.minerr, c.maxerr)
    derivative, dx[_DERIVATIVE] = washout(x[_DERIVATIVE], error, c.kdgov, c.tdgov)
    governed = c.kpgov * error + derivative + x[_INTEGRAL]

    fuel = valve * (1 + c.flag * s.slip)
    exhaust, dx[_EXHAUST] = lead_lag(
        x[_EXHAUST], fuel * (1 + s.slip) ** min(c.dm, 0.0), c.tsa, c.tsb
    )
    temperature, dx[_TEMPERATURE] = lag(x[_TEMPERATURE], exhaust, c.tfload)
    margin = c.ldref / c.kturb + c.wfnl - temperature
    load_limit = c.kpload * margin + x[_LOAD_INTEGRAL]
    acceleration, dx[_SPEED] = washout(x[_SPEED], s.slip, 1.0, c.ta)
    rising_limit = last_output + c.ka * INSTANT * (c.aset - acceleration) if c.ka else c.vmax
    output = limited(min(governed, min(load_limit, 1.0), rising_limit), c.vmin, c.vmax)

    dx[_INTEGRAL] = _tracking(error, c.kpgov, c.kigov, output - governed)
    dx[_LOAD_INTEGRAL] = _tracking(margin, c.kpload, c.kiload, output - load_limit)
    dx[_OUTPUT] = lag(last_output, output, INSTANT)[1]
    dx[_VALVE] = limited(lag(valve, output, max(c.tact, INSTANT))[1], c.rclose, c.ropen)
    delayed, dx[_DELAY] = lead_lag(
        x[_DELAY], c.kturb * (fuel - c.wfnl), -c.teng / 2, c.teng / 2
    )  # Padé's
    turbine, dx[_TURBINE] = lead_lag(x[_TURBINE], delayed, c.tc, c.tb)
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
    {
        "rselect": switch("what the droop acts on"),
        "flag": switch("1 if the fuel's flow grows with the speed"),
        "r": gain("droop", 0.02, 0.1),
        "tpelec": seconds("power transducer's lag", 0.01, 10),
        **limits("maxerr", "minerr", "the speed's error", 10),
        "kpgov": gain("proportional gain", 1, 30),
        "kigov": gain("integral gain", 0.05, 10, "1/s"),
        "kdgov": Parameter("derivative gain", 0.01, 10, "s"),
        "tdgov": seconds("derivative's lag", 0.01, 2),
        **limits("vmax", "vmin", "the valve", 2),
        "tact": seconds("actuator's lag", 0.02, 5),
        "kturb": Parameter("turbine's gain", 0.8, 3),
        "wfnl": Parameter("fuel's flow at no load", 0.01, 0.4),
        **lead_and_lag("tc", "tb", "turbine", 10),
        "teng": seconds("engine's delay", 0.01, 1),
        "tfload": limit("load limiter's lag", 0.1, 10, "s"),
        "kpload": limit("load limiter's proportional gain", 0.1, 10),
        "kiload": limit("load limiter's integral gain", 0.05, 10, "1/s"),
        "ldref": limit("load limit", 0.5, 10),
        "dm": Parameter("damping, or if negative the fuel's exponent of the speed", -3, 2),
        **limits("ropen", "rclose", "the valve's rate", 99, "pu/s"),
        "kimw": Parameter("power controller's gain", 0.0001, 0.1, "1/s"),
        "aset": limit("limit of the acceleration", 0.001, 99, "pu/s"),
        "ka": limit("acceleration limiter's gain", 1, 50),
        "ta": limit("acceleration limiter's lag", 0.01, 2, "s"),
        "trate": switch("turbine's rating in MW"),
        "db": Parameter("speed's deadband", 0.00001, 0.002),
        "tsa": limit("lead of the temperature's sensor", 0.1, 10, "s"),
        "tsb": limit("lag of the temperature's sensor", 0.1, 10, "s"),
        "rup": switch("fastest rise of the load limit, which is not used"),
        "rdown": switch("fastest fall of the load limit, which is not used"),
    },
    positive="kturb",
    derived="resting_power",
)
