"""A plant's equations, behind an impedance from a source. In a playback that source is its meter.

Currents are against the terminal's voltage, and a positive iq gives reactive power.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...filters.compiled import Record, equation, in_place, piece, record_type
from ...filters.gaussian import Array
from ..plant.controls.blocks import (
    INSTANT,
    deadband,
    integrator,
    lag,
    lead_lag,
    limited,
    pi,
    washout,
)
from ..plant.integrate import WORK_ROWS, runge_kutta_in_place
from .records import CONTROLLER, DELAY, INVERTER, KQV_ALWAYS, MODELS, REACTANCE, RESISTANCE, Plant

# A drive's columns: the source and its impedance, the changes of the plant's two set-points, and
# the share of the inverters that runs.
DRIVE = SIZE, ANGLE, GRID_R, GRID_X, Q_ORDER, P_ORDER, RUNNING = range(7)
KNOTS = np.linspace(0.9, 1.1, 11)  # pu of voltage, of a static curve of q

_IP, _IQ, _V_LIMITER, _V, _P, _Q_LOOP, _V_LOOP, _IQ_ORDER, _P_ORDER, _SINCE, _IP_HELD = range(11)
_SENSED, _REACTIVE, _Q_LAG, _Q_LATE, _PLANT_P, _ACTIVE, _P_LAG, _P_LATE, _ANGLE = range(11, 20)
_STATES = 20
_LEAST_VOLTAGE = 0.01  # pu, by which a power is divided
_LEAST_LAG = 0.01  # s, of a lag whose rate is limited
_FREQUENCY_LAG = 0.04  # s
_LONG_AGO = 100.0  # s since a dip
_LONGEST_STEP = 1 / 120  # s
_UNLIMITED = 1e3
_LAGS = ("tg", "tfltr", "trv", "tp", "tiq", "tpord", "pc_tfltr", "pc_tfv", "pc_tp", "pc_tg")


def _field(name: str) -> str:
    return name.removeprefix(f"{INVERTER}.").replace(f"{CONTROLLER}.", "pc_")


_NAMES = [f"{part}.{name}" for part, names in MODELS.values() for name in names.split()]
_NAMES += [KQV_ALWAYS, RESISTANCE, REACTANCE, DELAY]
_AT_REST = ("curve_at_rest", "p_rest", "bias", "tangent", "pc_q_ref", "pc_p_ref", "turn")
_PLANT = record_type(curve=len(KNOTS), **dict.fromkeys([*map(_field, _NAMES), *_AT_REST], ()))


def run(
    plants: Sequence[Plant],
    drives: Array,
    rest: tuple[float, complex, float],
    period: float,
    frequency: float,
    curves: Array | float = 0.0,
) -> Array:
    """(lanes, frames, 4): V, θ, p and q at the meter, for drives (lanes, frames, `DRIVE`).

    At `rest` the meter has that voltage and that power, and its angle turns at that rate.
    """
    records = np.zeros(len(plants), _PLANT)
    for name in plants[0].values:
        records[_field(name)] = [each.values[name] for each in plants]
    records["curve"], records["turn"] = curves, 2 * np.pi * frequency
    for name in ("tg", "tpord"):
        records[name] = np.maximum(records[name], _LEAST_LAG)
    lags = [float(records[name][0]) for name in _LAGS if records[name][0]]
    steps = math.ceil(period / min(_LONGEST_STEP, *lags) - 1e-6)
    outputs, work = np.empty((*drives.shape[:2], 4)), np.zeros((1 + WORK_ROWS, _STATES))
    _run(records, np.ascontiguousarray(drives), rest, period, steps, work, outputs)
    return outputs


@in_place
def _run(
    plants: Array, drives: Array, rest: Any, h: float, steps: int, work: Array, out: Array
) -> None:
    for lane in range(len(plants)):
        c, drive = plants[lane], drives[lane]
        _start(c, work[0], rest, drive[0])
        for k in range(len(drive)):
            given = (c, drive[k], drive[min(k + 1, len(drive) - 1)], 1 / h)
            for step in range(steps):
                seen = runge_kutta_in_place(_rates, work, step * h / steps, h / steps, given)
                for column in range(4 if step == 0 else 0):
                    out[lane, k, column] = seen[column]


@piece
def _start(c: Record, x: Array, rest: Any, drive: Array) -> None:
    """The states and the set-points. As in PSS/E, a limit gives way to the operating point."""
    v_meter, power, slip = rest
    current = power.conjugate() / v_meter
    terminal = v_meter + complex(c.r, c.x) * current
    v, own = abs(terminal), terminal * current.conjugate()
    c.vref0 = c.vref0 or v
    x[_IP], x[_IQ] = own.real / v / max(_let_through(c, v), _LEAST_VOLTAGE), own.imag / v
    x[_V_LIMITER] = x[_V] = x[_Q_LOOP] = v
    x[_V_LOOP] = x[_IQ_ORDER] = x[_IQ] - c.kqv_always * _injection(c, v)
    x[_P], x[_SINCE], x[_IP_HELD] = own.real, _LONG_AGO, c.imax
    x[_P_ORDER] = x[_ACTIVE] = x[_P_LAG] = x[_P_LATE] = c.p_rest = x[_IP] * v
    q_order = own.imag if c.qflag else x[_IQ_ORDER] * v
    x[_REACTIVE] = x[_Q_LAG] = x[_Q_LATE] = q_order
    c.bias, c.tangent = v - q_order, q_order / (own.real or _UNLIMITED)
    c.curve_at_rest = _curve(c, v)
    x[_SENSED] = c.pc_q_ref = _regulated(c, v_meter, power)
    x[_PLANT_P], c.pc_p_ref = power.real, power.real - _droop(c, slip / c.turn)
    c.pmax, c.pc_pmax = max(c.pmax, c.p_rest), max(c.pc_pmax, c.p_rest)
    c.pmin, c.pc_pmin = min(c.pmin, c.p_rest), min(c.pc_pmin, c.p_rest)
    c.qmax, c.pc_qmax = max(c.qmax, x[_REACTIVE]), max(c.pc_qmax, x[_REACTIVE])
    c.qmin, c.pc_qmin = min(c.qmin, x[_REACTIVE]), min(c.pc_qmin, x[_REACTIVE])
    c.vmax, c.vmin = max(c.vmax, v), min(c.vmin, v)
    source = v_meter - complex(drive[GRID_R], drive[GRID_X]) * current
    x[_ANGLE] = drive[ANGLE] - cmath.phase(source) - slip * _FREQUENCY_LAG


@equation
def _rates(x: Array, dx: Array, time: float, given: Any) -> tuple[float, float, float, float]:
    c, earlier, later, pace = given

    def at(column: int) -> float:
        return earlier[column] + time * pace * (later[column] - earlier[column])

    impedance = complex(at(GRID_R) + c.r, at(GRID_X) + c.x)
    v, current, drop = at(SIZE), 0j, 0j
    for _ in range(4 if impedance else 1):  # The converter's current depends a little on V.
        absorbed = c.khv * max(v - c.volim, 0.0)
        iq = max(x[_IQ] - absorbed, min(c.iolim, x[_IQ]))
        current = at(RUNNING) * complex(x[_IP] * _let_through(c, v), -iq)
        drop = impedance * current
        v = max(drop.real + math.sqrt(max(at(SIZE) ** 2 - drop.imag**2, 0.0)), 0.0)
    meter = v - complex(c.r, c.x) * current
    angle = at(ANGLE) + (cmath.phase(meter * (v - drop).conjugate()) if impedance else 0.0)
    power = meter * current.conjugate()
    q_order = _reactive_loop(c, x, dx, abs(meter), power, at(Q_ORDER))
    p_order = _active_loop(c, x, dx, angle, power.real, at(P_ORDER))
    ip_order, iq_order = _controls(c, x, dx, v, v * current.conjugate(), p_order, q_order)
    _converter(c, x, dx, v, ip_order, iq_order)
    return abs(meter), angle, power.real, power.imag


@piece
def _let_through(c: Record, v: float) -> float:
    """The share of its active current that the converter can still give."""
    return limited((v - c.lvpnt0) / max(c.lvpnt1 - c.lvpnt0, 1e-6), 0.0, 1.0)


@piece
def _converter(c: Record, x: Array, dx: Array, v: float, ip_order: float, iq_order: float) -> None:
    """REGCA1."""
    sensed, dx[_V_LIMITER] = lag(x[_V_LIMITER], v, c.tfltr)
    most = _UNLIMITED
    if c.lvplsw and sensed < c.brkpt:
        most = c.lvpl1 * max(sensed - c.zerox, 0.0) / max(c.brkpt - c.zerox, 1e-6)
    rate = (ip_order - x[_IP]) / c.tg
    rate = min(rate, c.rrpwr) if c.p_rest >= 0 else max(rate, -c.rrpwr)
    dx[_IP] = integrator(x[_IP], rate, -_UNLIMITED, most)[1]
    dx[_IQ] = limited((iq_order - x[_IQ]) / c.tg, c.iqrmin or -_UNLIMITED, c.iqrmax or _UNLIMITED)


@piece
def _injection(c: Record, v: float) -> float:
    return limited(c.kqv * deadband(c.vref0 - v, c.dbd1, c.dbd2), c.iql1, c.iqh1)


@piece
def _curve(c: Record, v: float) -> float:
    place = limited((v - KNOTS[0]) / (KNOTS[1] - KNOTS[0]), 0.0, len(KNOTS) - 1.000001)
    k = int(place)
    return c.curve[k] + (place - k) * (c.curve[k + 1] - c.curve[k])


@piece
def _tabled(v: float, voltages: Any, currents: Any) -> float:
    """A limit by the voltage. The table ends where its voltages stop rising."""
    found = currents[0] if voltages[1] > voltages[0] else _UNLIMITED
    for k in range(3):
        if voltages[k + 1] <= voltages[k]:
            break
        share = limited((v - voltages[k]) / (voltages[k + 1] - voltages[k]), 0.0, 1.0)
        found += share * (currents[k + 1] - currents[k])
    return found


@piece
def _controls(
    c: Record, x: Array, dx: Array, v: float, power: complex, p_order: float, q_order: float
) -> tuple[float, float]:
    """REECA1, of which REECB1 is a part: the orders for the two currents."""
    sensed, dx[_V] = lag(x[_V], v, c.trv)
    is_dip, divisor = not c.vdip <= v <= c.vup, max(sensed, _LEAST_VOLTAGE)
    free = 0.0 if is_dip else 1.0  # Most states freeze in a dip.
    dx[_SINCE] = -x[_SINCE] / INSTANT if is_dip else 1.0
    injected = _injection(c, sensed)
    if not is_dip and x[_SINCE] < c.thld:
        injected = c.iqfrz
    elif not (is_dip or c.kqv_always or x[_SINCE] < -c.thld):
        injected = 0.0

    rate = free * limited((p_order - x[_P_ORDER]) / c.tpord, c.dpmin, c.dpmax)
    p_order, dx[_P_ORDER] = integrator(x[_P_ORDER], rate, c.pmin, c.pmax)
    ip_most = min(
        c.imax, _tabled(sensed, (c.vp1, c.vp2, c.vp3, c.vp4), (c.ip1, c.ip2, c.ip3, c.ip4))
    )
    iq_most = min(
        c.imax, _tabled(sensed, (c.vq1, c.vq2, c.vq3, c.vq4), (c.iq1, c.iq2, c.iq3, c.iq4))
    )
    ip = limited(p_order / divisor, -ip_most, ip_most)
    if c.pqflag:
        iq_most = min(iq_most, math.sqrt(max(c.imax**2 - ip**2, 0.0)))

    p, dx[_P] = lag(x[_P], power.real, c.tp)
    q_order = (p * c.tangent if c.pfflag else q_order) + _curve(c, sensed) - c.curve_at_rest
    error = limited(q_order, c.qmin, c.qmax) - power.imag
    v_order, rate = pi(x[_Q_LOOP], error, c.kqp, c.kqi, c.vmin, c.vmax)
    dx[_Q_LOOP] = free * rate
    v_order = v_order if c.vflag else limited(q_order + c.bias, c.vmin, c.vmax)
    looped, rate = pi(x[_V_LOOP], v_order - sensed, c.kvp, c.kvi, -iq_most, iq_most)
    dx[_V_LOOP] = free * rate
    direct, rate = lag(x[_IQ_ORDER], q_order / divisor, c.tiq)
    dx[_IQ_ORDER] = free * rate
    iq = limited((looped if c.qflag else direct) + injected, -iq_most, iq_most)

    if not c.pqflag:
        ip_most = min(ip_most, math.sqrt(max(c.imax**2 - iq**2, 0.0)))
    dx[_IP_HELD] = (ip_most - x[_IP_HELD]) / _LEAST_LAG if is_dip else 0.0
    if not is_dip and x[_SINCE] < c.thld2:
        ip_most = x[_IP_HELD]
    return limited(ip, -ip_most, ip_most), iq


@piece
def _regulated(c: Record, v: float, power: complex) -> float:
    if not c.pc_refflag:
        return power.imag
    if c.pc_vcflag:
        return abs(v - complex(c.pc_rc, c.pc_xc) * power.conjugate() / max(v, _LEAST_VOLTAGE))
    return v + c.pc_kc * power.imag


@piece
def _late(c: Record, x: float, order: float) -> tuple[float, float]:
    """Padé's first approximation of the delay."""
    change, rate = washout(x, order, c.pc_delay, abs(c.pc_delay) / 2 + _LEAST_LAG)
    return order - change, rate


@piece
def _reactive_loop(c: Record, x: Array, dx: Array, v: float, power: complex, order: float) -> float:
    """Of REPCA1."""
    sensed, dx[_SENSED] = lag(x[_SENSED], _regulated(c, v, power), c.pc_tfltr)
    error = limited(
        deadband(c.pc_q_ref + order - sensed, c.pc_dbd1, c.pc_dbd2), c.pc_emin, c.pc_emax
    )
    order, rate = pi(x[_REACTIVE], error, c.pc_kp, c.pc_ki, c.pc_qmin, c.pc_qmax)
    dx[_REACTIVE] = rate if v >= c.pc_vfrz else 0.0
    order, dx[_Q_LAG] = lead_lag(x[_Q_LAG], order, c.pc_tft, c.pc_tfv)
    order, dx[_Q_LATE] = _late(c, x[_Q_LATE], order)
    return order


@piece
def _droop(c: Record, slip: float) -> float:
    fall = deadband(-slip, c.pc_fdbd1, c.pc_fdbd2)
    return fall * (c.pc_dup if fall > 0 else c.pc_ddn)


@piece
def _active_loop(c: Record, x: Array, dx: Array, angle: float, p: float, change: float) -> float:
    """Of REPCA1."""
    slip, dx[_ANGLE] = washout(x[_ANGLE], angle, 1 / c.turn, _FREQUENCY_LAG)
    sensed, dx[_PLANT_P] = lag(x[_PLANT_P], p, c.pc_tp)
    error = limited(c.pc_p_ref + change - sensed + _droop(c, slip), c.pc_femin, c.pc_femax)
    order, dx[_ACTIVE] = pi(x[_ACTIVE], error, c.pc_kpg, c.pc_kig, c.pc_pmin, c.pc_pmax)
    order, dx[_P_LAG] = lag(x[_P_LAG], order, c.pc_tg)
    order, dx[_P_LATE] = _late(c, x[_P_LATE], order)
    return order if c.pc_fflag else c.p_rest + change
