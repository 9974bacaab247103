"""What each of a machine's parameters is, with its usual range on the machine's own base."""

from .controls.parameters import Parameter, seconds

DESCRIBED = {
    "h": seconds("inertia", 1, 12),
    "d": Parameter("damping", 0.01, 5),
    "ra": Parameter("stator's resistance", 0.0001, 0.02),
    "xd": Parameter("d-axis synchronous reactance", 0.5, 2.8),
    "xq": Parameter("q-axis synchronous reactance", 0.3, 2.7),
    "xd1": Parameter("d-axis transient reactance", 0.12, 0.6),
    "xq1": Parameter("q-axis transient reactance", 0.2, 1.2),
    "xd2": Parameter("d-axis subtransient reactance", 0.08, 0.45),
    "xq2": Parameter("q-axis subtransient reactance", 0.08, 0.5),
    "xl": Parameter("leakage reactance", 0.04, 0.3),
    "td1": seconds("d-axis transient time constant, on open circuit", 1.5, 13),
    "td2": seconds("d-axis subtransient time constant, on open circuit", 0.01, 0.15),
    "tq1": seconds("q-axis transient time constant, on open circuit", 0.2, 4),
    "tq2": seconds("q-axis subtransient time constant, on open circuit", 0.01, 0.3),
    "s10": Parameter("saturation at 1.0 pu", 0.02, 0.3),
    "s12": Parameter("saturation at 1.2 pu", 0.1, 1.0),
}
