"""A dynamic estimator on a grid whose topology changes: it starts afresh on each."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from ...filters.gaussian import Array
from .estimate import NetworkEstimate
from .layout import Layout
from .trust import earned_status

Follow = Callable[[Layout, slice], Iterable[NetworkEstimate]]  # on one layout, over these frames


def across_layouts(
    static: Iterable[tuple[Layout, NetworkEstimate]], frames: Array, follow: Follow
) -> Iterator[NetworkEstimate]:
    """The estimator's frames, on the topology that the `static` estimates found for each.

    What those found wrong with the statuses or the signs holds for it too.
    """
    first = 0
    for _, run in groupby(
        static, key=lambda pair: (pair[0].closed.tobytes(), pair[0].live.tobytes())
    ):
        layouts, alone = zip(
            *((layout, _findings(estimate)) for layout, estimate in run), strict=True
        )
        layout, rows = layouts[0], slice(first, first + len(alone))
        nothing = np.full(2 * layout.live.sum(), np.nan)
        own = (
            follow(layout, rows)
            if len(layout.kept)
            else [NetworkEstimate(nothing, nothing, "no_readings")] * len(alone)
        )
        for frame, estimate, found in zip(frames[rows], own, alone, strict=True):
            estimate = layout.widened(estimate, frame)
            status = earned_status(estimate, layout, frame)
            if found.status == "inconsistent" and status in ("ok", "partial"):
                status = found.status
            yield replace(estimate, status=status, suspects=found.suspects, reversed=found.reversed)
        first = rows.stop


def _findings(estimate: NetworkEstimate) -> NetworkEstimate:
    """Without its arrays. A filter has its own view of mere bad meters."""
    status, nothing = (
        estimate.status if estimate.suspects or estimate.reversed else "ok",
        np.empty(0),
    )
    return NetworkEstimate(
        nothing, nothing, status, suspects=estimate.suspects, reversed=estimate.reversed
    )
