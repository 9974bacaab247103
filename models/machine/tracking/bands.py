"""One machine's systematic errors from frame to frame, and the bands that they add to. Compiled.

Finite differences give the rate at which the truth leaves the filter's model if one source is off.
`filters.sensitivity` carries that through the filter, and the sources' covariance makes it a
variance. The filter's states are apparent ones: its E'' lies behind the sheet's reactance from the
measured terminal, and its δ is in the measured angle's frame. The true ones differ by an offset.
"""

import math

import numpy as np

from ....filters.compiled import Record, inlined, piece, record_type
from ....filters.compiled.vectors import leading, rows, total, width_for
from ....filters.gaussian import Array
from ....filters.sensitivity import update_errors
from ...plant import motion
from ...plant.park import FLUXES, Four
from ..dynamics.constants import Constants
from ..dynamics.lanes import lost_excitation, rotor_voltage
from ..layout import DELTA, ED1, ED2, EQ1, EQ2, LAYOUT, OMEGA, OUTPUTS, PM, V_ANG, V_MAG, VF, P, Q
from .systematic import NUDGE, NUDGED, PARAMETERS, SOURCES, WIDTH, Sources

_N, _FLUXES, _COUNT = len(LAYOUT), len(FLUXES), len(NUDGED)
_IFD, _OUTPUTS = OUTPUTS.index("ifd"), len(OUTPUTS)
_V_RATIO, _V_PHASE, _I_RATIO, _I_PHASE, _SPEED = range(SOURCES.index("voltage_ratio"), _COUNT)
_SATURATION_D, _SATURATION_Q = range(_COUNT, len(SOURCES))
_FURTHEST_OFF = 0.25  # that a sheet is taken to be
ERRORS = record_type(  # Each lane is for a unit of one source.
    error=(_N, WIDTH),  # of the apparent states
    predicted=(_N, WIDTH),
    rates=(PM, WIDTH),  # by which the true states' exceed the model's
    offsets=(_OUTPUTS, WIDTH),  # the apparent outputs less the true ones
    forcing=(PM, WIDTH),  # over this frame, so far
    output=(1, WIDTH),
    weighted=(1, width_for(len(PARAMETERS))),  # by their covariance
    gradient=_N,  # of ifd
    saturation=2,  # its variance on each axis
    sheet_error=(),  # that a misfit adds to each parameter's
)


@piece
def find_slopes(nudged: Array, mean: Array, e: Record) -> None:
    """The `rates` and `offsets` at a state."""
    load_angle, flux = mean[DELTA] - mean[V_ANG], leading(mean[EQ1:], _FLUXES)
    vd, vq = mean[V_MAG] * math.sin(load_angle), mean[V_MAG] * math.cos(load_angle)
    measured = motion.stator_of(nudged[0], flux, vd, vq, 0j)
    rates, eq2, ed2, ifd = (0.0, *flux), 0.0, 0.0, 0.0
    for k in range(-1, _COUNT):
        w, stator = nudged[1 + k], _true_stator(measured, k, mean[OMEGA])
        own_eq2, own_ed2 = motion.subtransient(w, stator)
        rotor, p = (mean[OMEGA], mean[EQ1], mean[ED1], own_eq2, own_ed2), motion.power_of(stator)[0]
        own = motion.rotor_rates(w, rotor, stator, p, mean[PM], mean[VF])
        own_ifd = mean[VF] - min(w.td1, 1e9) * own[EQ1 - OMEGA]
        if k < 0:
            rates, eq2, ed2, ifd = own, own_eq2, own_ed2, own_ifd
            continue
        for i in range(OMEGA, PM):
            e.rates[i, k] = (own[i - OMEGA] - rates[i - OMEGA]) * (1 / NUDGE)
        e.offsets[EQ2, k] = (eq2 - own_eq2) * (1 / NUDGE)
        e.offsets[ED2, k] = (ed2 - own_ed2) * (1 / NUDGE)
        e.offsets[_IFD, k] = (ifd - own_ifd) * (1 / NUDGE)
    e.offsets[DELTA, _V_PHASE], e.offsets[_IFD, _SATURATION_D] = 1.0, -mean[EQ2]
    d_axis, q_axis = (
        motion.loss_rates(nudged[0], mean[EQ2], 0.0),
        motion.loss_rates(nudged[0], 0.0, mean[ED2]),
    )
    for i in range(OMEGA, PM):
        e.rates[i, _SATURATION_D], e.rates[i, _SATURATION_Q] = d_axis[i - OMEGA], q_axis[i - OMEGA]


@inlined
def _true_stator(measured: Four, source: int, speed: float) -> Four:
    """What lies behind a measured stator, in the true rotor's frame, if this source is nudged."""
    vd, vq, i_d, i_q = measured
    voltage = 1 - NUDGE * (source == _V_RATIO) - NUDGE * (source == _SPEED) * (speed - 1)
    turn = NUDGE * (source == _V_PHASE) - NUDGE * (source == _I_PHASE)
    current = complex(i_d, i_q) * complex(1 - NUDGE * (source == _I_RATIO), turn)
    return vd * voltage, vq * voltage, current.real, current.imag


@piece
def add_forcing(sources: Sources, m: int, mean: Array, e: Record) -> None:
    """To the `predicted` errors, from the last slopes' state to this one, by the trapezoid rule."""
    sizes, forcing, predicted = sources.sizes[m], rows(e.forcing), rows(e.predicted)
    for i in range(OMEGA, PM):
        forcing[i] = 0.5 * rows(e.rates)[i] - rows(e.offsets)[i] * (1 / sizes.period)
    find_slopes(sources.nudged[m], mean, e)
    for i in range(OMEGA, PM):
        forcing[i] += 0.5 * rows(e.rates)[i] + rows(e.offsets)[i] * (1 / sizes.period)
    for i in range(_FLUXES):
        for j in range(_FLUXES):
            predicted[EQ1 + i] += sizes.over_a_frame[i, j] * forcing[EQ1 + j]
    predicted[OMEGA] += sizes.period * forcing[OMEGA]
    predicted[DELTA] += 0.5 * sizes.turn * sizes.period * forcing[OMEGA]


@piece
def start_errors(nudged: Array, mean: Array, e: Record) -> None:
    """The `predicted` errors of a filter that starts from the steady state at this terminal."""
    find_slopes(nudged, mean, e)
    for i in range(_N):
        rows(e.predicted)[i] = 0.0
    measured = (mean[V_MAG], 0.0, mean[P] / mean[V_MAG], -mean[Q] / mean[V_MAG])
    for k in range(-1, _COUNT):
        v, _, i_real, i_imag = _true_stator(measured, k, mean[OMEGA])
        own = motion.steady_state(nudged[1 + k], np.complex128(v), v * complex(i_real, -i_imag))
        if k < 0:
            rest = own
            continue
        for i in range(_N):
            slope = (own[i] - rest[i]) / NUDGE if i < V_MAG else 0.0
            e.predicted[i, k] = slope + (e.offsets[i, k] if EQ1 <= i < PM else 0.0)


@piece
def finish_errors(w: Record, starting: bool, e: Record) -> None:
    if starting:
        for i in range(_N):
            rows(e.error)[i] = rows(e.predicted)[i]
    else:
        update_errors(w, e.predicted, e.error)


@piece
def smeared_speed(c: Constants, m: int, memory: Record) -> float:
    """The deviation that a switch leaves in ω, since a PMU's window spreads its change of p."""
    impulse, inertia = c.settings[0].switch_seconds * memory.activity[P - PM], c.machines[m].inertia
    return impulse / inertia if inertia else 0.0


@piece
def report(
    c: Constants,
    sources: Sources,
    m: int,
    w: Record,
    query: Record,
    e: Record,
    unseen: Array,
    numbers: Array,
) -> None:
    """The belief's `OUTPUTS` and their whole deviations, in `numbers` that hold its misfit.

    The slopes must be those at its mean.
    """
    s = c.settings[0]
    e.sheet_error = min(s.misfit_error * max(numbers[-1] - s.misfit_alarm, 0.0), _FURTHEST_OFF)
    unknown, carried = 0 * w.mean[0], len(sources.sizes) > 0  # NaN until it has started
    numbers[_IFD] = _field_current(c, m, w, query, e) if carried else np.nan
    for i in range(_IFD):
        numbers[i], variance = w.mean[i], w.cov[i, i] + unseen[i]
        if carried:
            rows(e.output)[0] = rows(e.error)[i] - rows(e.offsets)[i]
            variance += _variance(sources.sizes[m], e)
        numbers[_OUTPUTS + i] = math.sqrt(variance) + unknown
    numbers[_OUTPUTS + _IFD], variance = np.nan, 0.0
    if carried:
        # The offsets of E'' are in that of ifd already, which is taken at the apparent state.
        rows(e.output)[0] = -rows(e.offsets)[_IFD]
        for i in range(_N):
            rows(e.output)[0] += e.gradient[i] * rows(e.error)[i]
            spread = total(rows(w.cov)[i] * rows(e.gradient)[0]) + unseen[i] * e.gradient[i]
            variance += e.gradient[i] * spread
        numbers[_OUTPUTS + _IFD] = math.sqrt(variance + _variance(sources.sizes[m], e))


@piece
def _field_current(c: Constants, m: int, w: Record, query: Record, e: Record) -> float:
    """At the mean, with its `gradient`, and the variances of the `saturation` there."""
    for i in range(_N):
        rows(w.points)[i] = w.mean[i]
        w.points[i, 1 + i] += NUDGE
    flux, (vd, vq) = leading(rows(w.points), PM)[EQ1:], rotor_voltage(w.points)
    stator = motion.stator_of(c.machines[m], flux, vd, vq, 0j)
    lost, (e.saturation[0], e.saturation[1]) = lost_excitation(c, m, flux, stator, query)
    rows(w.mapped)[0] = motion.field_current(c.machines[m], flux, stator) + lost[0]
    for i in range(_N):
        e.gradient[i] = (w.mapped[0, 1 + i] - w.mapped[0, 0]) * (1 / NUDGE)
    return w.mapped[0, 0]


@piece
def _variance(sizes: Record, e: Record) -> float:
    """That the sources give to the `output`."""
    variance, count = 0.0, len(sizes.cov)
    weighted = e.output[0, 0] * rows(sizes.cov)[0]
    for k in range(1, count):
        weighted += e.output[0, k] * rows(sizes.cov)[k]
    rows(e.weighted)[0] = weighted
    for k in range(_COUNT):
        weight = e.weighted[0, k] if k < count else sizes.variances[k - count] * e.output[0, k]
        variance += weight * e.output[0, k]
    for k in range(count if e.sheet_error > 0 else 0):
        variance += (e.sheet_error * e.output[0, k]) ** 2
    for axis, k in enumerate((_SATURATION_D, _SATURATION_Q)):
        variance += e.saturation[axis] * e.output[0, k] ** 2
    return variance
