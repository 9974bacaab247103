"""How a filter's error depends on constants that it takes for exact: a consider analysis.

If a constant is wrong by one unit, the truth leaves the model's path by `forcing` in each step.
To first order, the error s of the estimate then follows the filter's own dynamics:

    s⁻ = F·s + forcing        s⁺ = (I − K·H)·s⁻

Both matrices can be read off any filter's covariances, as F = crossᵀ·P⁻¹ and I − K·H = P⁺·(P⁻)⁻¹.
"""

import numpy as np

from .gaussian import Array


def sensitivities(
    first: Array, covs: Array, predicted: Array, cross: Array, forcing: Array, fresh: Array
) -> tuple[Array, Array]:
    """The errors (steps, ..., constants, n) before each update, and after it.

    Args:
        first: the errors (..., constants, n) before the first step.
        covs: the filter's covariances (steps + 1, ..., n, n), from before the first step on.
        predicted, cross: those (steps, ..., n, n) of each step's `Prediction`.
        forcing: (steps, ..., constants, n).
        fresh: the errors of a filter that starts in this step, which a `cross` of 0 marks.
    """
    carried = cross.any(axis=(-2, -1), keepdims=True)
    unit = np.eye(cross.shape[-1])
    transition = np.linalg.solve(np.where(carried, covs[:-1], unit), cross)
    kept = np.linalg.solve(*(np.where(carried, cov, unit) for cov in (predicted, covs[1:])))
    before, after = np.where(carried, forcing, fresh), np.empty_like(forcing)
    for k in range(len(cross)):
        before[k] += first @ transition[k]
        first = after[k] = before[k] @ kept[k]
    return before, after
