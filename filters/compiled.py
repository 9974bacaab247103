"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, so that they vectorise; NaN keeps its meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` in machine code, which is kept on disk after the first call."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a small function that compiled loops call."""
    return numba.njit(inline="always", error_model="numpy", fastmath=_FAST_MATH)(function)
