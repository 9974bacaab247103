"""A PMU's window blurs a dip's edges, so that it would cross its thresholds too early.

Each edge is made a step of equal area for the equations. What they give is then blurred alike.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import find_objects, label

from ....filters.gaussian import Array
from ..evidence.events import Stretch

_LONGEST_TICK = 1 / 120  # s
_EDGE = 1.5  # pu/s of voltage, which only a switch makes


class Edge(NamedTuple):
    frames: slice  # that are blurred
    done: Array  # the share of the step that each of them shows
    tick: int  # the last before the step


class Sharpened(NamedTuple):
    time: Array
    terminal: Array  # V and θ in each tick
    ticks: int  # in a frame
    edges: list[Edge]

    @classmethod
    def of(cls, event: Stretch) -> Self:
        ticks, values = int(np.ceil(event.period / _LONGEST_TICK - 1e-6)), event.values[:, :2]
        frames = np.arange((len(values) - 1) * ticks + 1) / ticks
        terminal = np.transpose([np.interp(frames, np.arange(len(x)), x) for x in values.T])
        rates, edges = np.diff(values[:, 0]) / event.period, []
        for (run,) in (
            each for way in (1, -1) for each in find_objects(label(way * rates > _EDGE)[0])
        ):
            first, last = values[run.start], values[run.stop]
            done = (values[run.start : run.stop + 1, 0] - first[0]) / (last[0] - first[0])
            moment = run.stop - np.trapezoid(done)
            inside = slice(run.start * ticks + 1, run.stop * ticks)
            share = ((frames[inside] - moment) * ticks + 0.5).clip(0, 1)
            terminal[inside] = first + share[:, None] * (last - first)
            edges.append(
                Edge(slice(run.start + 1, run.stop), done[1:-1], int(moment * ticks - 0.5))
            )
        return cls(event.time[0] + frames * event.period, terminal, ticks, edges)

    def blurred(self, outputs: Array) -> Array:
        """(lanes, frames), from (lanes, ticks)."""
        found = outputs[:, :: self.ticks].copy()
        for frames, done, tick in self.edges:
            own = self.ticks * np.arange(frames.start, frames.stop)
            before = outputs[:, np.minimum(own, tick)]
            after = outputs[:, np.clip(own, tick + 2, outputs.shape[1] - 1)]
            found[:, frames] = before + done * (after - before)
        return found
