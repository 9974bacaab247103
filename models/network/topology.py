"""Static estimates on a grid whose branches switch, and whose stated statuses may be wrong.

A wrong status and some bad meters are rival explanations of a frame that fails its test. Each has a
cost: the χ² that it leaves, plus a price for every measurement that it rejects and every status
that it denies. The price is the χ² of the largest residual that chance allows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ...filters.bad_data import Screening
from ...filters.gaussian import Array
from ..grid.meters import V_MAG, Meters
from .estimate import NetworkEstimate
from .layout import DEAD_VOLTAGE, Layout, carries_power, live_buses
from .trust import is_doubtful, judged, reversed_together

_MARGIN = 10.0  # of cost, by which an explanation must beat another: a likelihood ratio of 150
_CANDIDATES = 6  # branches that are tried in each round
_REMEMBERED = 32  # layouts
_SAME = 3.0  # deviations within which two estimates tell the same


@dataclass(frozen=True)
class Explanation:
    """A frame's estimate if the `denied` branches have the opposite of their stated statuses."""

    denied: frozenset[int]
    layout: Layout
    estimate: NetworkEstimate
    cost: float


class TopologyEstimator:
    """WLS, frame after frame. It denies at most `most_denied` statuses, and those of dead buses."""

    def __init__(
        self, meters: Meters, sigma: Array, screening: Screening, most_denied: int
    ) -> None:
        self.meters, self.sigma, self.screening, self.most_denied = (
            meters,
            sigma,
            screening,
            most_denied,
        )
        self._price = 2 * np.log(len(sigma) / min(screening.false_alarm, 0.05))
        self._voltmeters = np.flatnonzero(meters.kind == V_MAG)
        self._islands = lru_cache(_REMEMBERED)(self._islands_of)
        self._layout = lru_cache(_REMEMBERED)(self._layout_of)

    def follow(
        self, frames: Array, statuses: Array, flat_start: bool = False
    ) -> Iterator[tuple[Layout, NetworkEstimate]]:
        """Each frame's topology and estimate, given its stated `statuses` (frames, branches)."""
        start, denied, stated = None, frozenset[int](), b""
        for frame, closed in zip(frames, statuses, strict=True):
            if stated != (stated := closed.tobytes()):
                denied = frozenset()
            best, estimate = self._explained(frame, closed, denied, start)
            yield best.layout, judged(estimate, best.layout, frame)
            start = estimate.state if estimate.status == "ok" and not flat_start else None
            denied = best.denied

    def _explained(
        self, frame: Array, closed: Array, earlier: frozenset[int], start: Array | None
    ) -> tuple[Explanation, NetworkEstimate]:
        def explain(denied: frozenset[int]) -> Explanation:
            layout = self._layout_for(closed, denied, frame)
            estimate = layout.estimate(frame, start)
            # A dead bus is one event, however many branches it has.
            inside = [layout.live[self._ends[branch]].all() for branch in denied]
            events = sum(inside) + (not all(inside))
            return Explanation(
                denied, layout, estimate, estimate.chi2 + self._price * (len(estimate.bad) + events)
            )

        if earlier and self._still_needed(held := explain(earlier), frame, closed):
            return held, replace(held.estimate, suspects=sorted(earlier))
        stated = best = explain(frozenset())
        failed = stated.estimate.status in ("inconsistent", "not_converged")
        if (failed or len(stated.estimate.bad) > 1) and (
            turned := reversed_together(stated.layout, frame)
        ):
            return stated, replace(stated.estimate, status="inconsistent", reversed=turned)
        rivals: list[Explanation] = []
        for _ in range(self.most_denied):
            if not (best.estimate.bad or best.estimate.status not in ("ok", "partial")):
                break
            trials = [explain(best.denied | each) for each in self._candidates(best, frame)]
            before, (best, *rivals) = (
                best,
                sorted([best, *trials, *rivals], key=lambda each: each.cost),
            )
            if best is before:
                break
        if best.denied and (
            best.estimate.status == "inconsistent"
            or is_doubtful(best.estimate.bad, self.meters, frame)
        ):
            # No topology explains the frame, so only a branch's own meters can accuse it.
            accused = best.denied.intersection(self.meters.branch[~np.isnan(frame)].tolist())
            return best, replace(best.estimate, status="inconsistent", suspects=sorted(accused))
        close = [each for each in rivals if each.cost < best.cost + _MARGIN]
        if not (best.denied or close):
            return best, best.estimate
        differing = [each for each in close if _differ(each.estimate, best.estimate)]
        if modest := [each for each in close if each.denied < best.denied and not differing]:
            return modest[0], replace(modest[0].estimate, suspects=sorted(modest[0].denied))
        suspects = best.denied.union(
            *(each.denied for each in (close if best.denied else differing))
        )
        estimate = replace(best.estimate, suspects=sorted(suspects))
        return best, replace(estimate, status="inconsistent") if differing else estimate

    def _still_needed(self, held: Explanation, frame: Array, closed: Array) -> bool:
        """Whether the last frame's denials explain this one, and it fails without any of them."""
        if held.estimate.bad or held.estimate.status not in ("ok", "partial") or held.estimate.dead:
            return False
        for branch in held.denied:
            layout = self._layout_for(closed, held.denied - {branch}, frame)
            first = layout.estimate(frame, held.estimate.state)
            if (
                first.chi2 + self._price * len(first.bad)
                < held.estimate.chi2 + self._price + _MARGIN
            ):
                return False
        return not any(map(self._has_twin, held.denied))

    def _has_twin(self, branch: int) -> bool:
        """Whether another branch runs beside it, which the measurements may not tell from it."""
        return np.isin(self._ends, self._ends[branch]).all(axis=1).sum() > 1

    def _candidates(self, best: Explanation, frame: Array) -> list[frozenset[int]]:
        """The branches around the largest residuals, and all those of the buses that look dead."""
        meters, closed, n = self.meters, best.layout.closed, len(best.layout.live)
        if np.isnan(frame).all() or not len(self._voltmeters):
            return []
        flowing, residuals = carries_power(meters, self.sigma, frame), best.estimate.residuals
        weight = np.zeros(len(frame)) if residuals is None else residuals.normalised**2
        weight[best.estimate.bad] += self._price
        at_bus = np.bincount(meters.bus, weight, n) + np.bincount(
            meters.far_bus, weight * (meters.branch >= 0), n
        )
        on_branch, loaded, metered = (
            np.bincount(meters.branch + 1, each, len(closed) + 1)[1:]
            for each in (weight, flowing, ~np.isnan(frame))
        )
        evidence = at_bus[self._ends].min(axis=1) + on_branch
        # A branch's own meters must not deny the change: a flow says closed, and none says open.
        possible = np.where(closed, loaded == 0, (loaded > 0) | (metered == 0)) & (
            evidence > self._price
        )
        possible[list(best.denied)] = False
        ranked = np.argsort(-(evidence * np.where(metered > 0, 10, 1)) * possible)[:_CANDIDATES]
        found = [frozenset([k]) for k in ranked[possible[ranked]].tolist()]
        looks_dead = np.zeros(n, dtype=bool)
        looks_dead[meters.bus[self._voltmeters[frame[self._voltmeters] < DEAD_VOLTAGE]]] = True
        looks_dead[np.r_[meters.bus[flowing], meters.far_bus[flowing]]] = False
        at_edge = closed & (looks_dead[self._ends].sum(axis=1) == 1)
        edge = frozenset(np.flatnonzero(at_edge).tolist()) - best.denied
        return found + [edge] * (bool(edge) and edge not in found)

    @cached_property
    def _ends(self) -> Array:
        return np.c_[self.meters.network.branches.start, self.meters.network.branches.end]

    def _layout_for(self, stated: Array, denied: frozenset[int], frame: Array) -> Layout:
        closed = stated ^ np.isin(np.arange(len(stated)), list(denied)) if denied else stated
        islands = self._islands(key := closed.tobytes())
        live = b"" if islands is None else live_buses(self.meters, islands, frame).tobytes()
        return self._layout(key, live)

    def _islands_of(self, closed: bytes) -> Array | None:
        """None for a grid in one piece."""
        islands = self.meters.network.switched(np.frombuffer(closed, bool)).islands()
        return islands if islands.any() else None

    def _layout_of(self, closed: bytes, live: bytes) -> Layout:
        flags = (
            np.frombuffer(live, bool) if live else np.ones(len(self.meters.network.numbers), bool)
        )
        return Layout(self.meters, self.sigma, self.screening, np.frombuffer(closed, bool), flags)


def _differ(one: NetworkEstimate, other: NetworkEstimate) -> bool:
    apart = np.abs(one.state - other.state) > _SAME * np.fmin(one.std, other.std) + 1e-9
    return bool(apart.any())
