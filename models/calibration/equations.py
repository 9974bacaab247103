"""The equations in which to fit a sheet: its own, or those in which every reactance saturates.

GENROU and GENSAL saturate little or nothing of the q axis, and a real machine does. A fit in their
equations takes what saturation does in an event for a larger xq, when at rest it is like a smaller.
"""

from dataclasses import replace

import numpy as np

from ...filters.gaussian import Array
from .least_squares import FAR_MORE, Problem

_KIS, _KIS_DEVIATION = 0.05, 0.8  # a typical one, and the deviation of its logarithm
_LEAST_EVENTS, _LEAST_RATIO = 3, 1.3


def likeliest_equations(
    problem: Problem, x: Array, precision: Array
) -> tuple[Problem, Array, Array]:
    """A solved problem, or the same as a GENTPJ if several events make that far more probable.

    That has Kis as a last parameter.
    """
    sheet, count = problem.sheet, len(problem.names)
    if len(problem.events) < _LEAST_EVENTS or "xq2" in sheet.values or not sheet.values.get("s10"):
        return problem, x, precision
    values = {"tq1": 0.0, "xq1": sheet.values["xq"], **sheet.values, "xq2": 0.0, "kis": _KIS}
    other = replace(
        problem, sheet=replace(sheet, model="GENTPJ1", values=values), names=[*problem.names, "kis"]
    )
    wider = np.insert(precision, count, _KIS_DEVIATION**-2)
    start, fitted = np.insert(x, count, 0.0), problem.sheet_at(x).values
    if "xq1" in problem.names:  # A GENTPJ is unstable unless x'q is above x''q.
        lacking = np.log(_LEAST_RATIO * fitted["xd2"] / fitted["xq1"])
        start[problem.names.index("xq1")] += max(lacking, 0.0)
    solution = other.solve(start, wider)
    if other.cost(solution, wider) < problem.cost(x, precision) - FAR_MORE:
        return other, solution, wider
    return problem, x, precision
