"""The stator's equations at a filter's sigma points, in compiled code."""

from ...filters.compiled import Record, inlined, piece
from ...filters.gaussian import Array
from ...filters.twin import LANES, sine_and_cosine
from ..gp.lanes import predict_lanes
from ..gp.predict import Factors
from ..grid.machines import FLUXES
from .terminal import DELTA, EQ1, V_ANG, V_MAG

VD, VQ = len(FLUXES), len(FLUXES) + 1  # among the current's features, after the fluxes
D_AXIS, Q_AXIS = range(2)


@inlined
def rotor_voltage(states: Array, lane: int) -> tuple[float, float]:
    sine, cosine = sine_and_cosine(states[DELTA, lane] - states[V_ANG, lane])
    return states[V_MAG, lane] * sine, states[V_MAG, lane] * cosine


@piece
def find_currents(current: Factors, m: int, w: Record, query: Record) -> None:
    """Ask the model for (id, iq) at the workspace's `points`."""
    for lane in range(LANES):
        for k in range(len(FLUXES)):
            query.features[k, lane] = w.points[EQ1 + k, lane]
        query.features[VD, lane], query.features[VQ, lane] = rotor_voltage(w.points, lane)
    predict_lanes(current, m, query)


@inlined
def implied_power(query: Record, lane: int) -> tuple[float, float]:
    """(p, q) that those currents carry."""
    vd, vq = query.features[VD, lane], query.features[VQ, lane]
    i_d, i_q = query.mean[D_AXIS, lane], query.mean[Q_AXIS, lane]
    return vd * i_d + vq * i_q, vq * i_d - vd * i_q
