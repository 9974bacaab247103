"""`phasorlens stream`: live frames put in order, checked and estimated."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.recordings.channel_map import ChannelMap
from ...data.recordings.clock import Clock
from ...data.recordings.phase_check import PhaseCheck
from ...data.recordings.recording import interpret, require_fitting_voltages
from ...data.recordings.shapes import without_bad_rows
from ...data.recordings.timebase import JITTER
from ...data.recordings.wide import Wide
from ...data.simulation.sensors import Noise
from ...data.synchrophasor.client import Batch
from ...data.synchrophasor.tally import Tally
from ...filters.gaussian import Array
from ..machine.estimator import Estimator, at_rate, for_sites
from .windows import Position, begin, go_on

log = logging.getLogger(__name__)

_LONGEST_COAST = 10.0  # s; after a longer gap the filter starts afresh, and no rows fill it
_LATE = 1.0  # s; a frame from further back means that the clock was reset
_CLOCK = Clock(column="time")
_OPENING = 60  # frames


class _Stretch(NamedTuple):
    """Frames in order of time, and whether they break with those before."""

    wide: Wide
    rate: float
    broken: bool


def follow(
    estimator: Estimator,
    batches: Iterable[Batch],
    channel_map: ChannelMap | None,
    noise: Noise,
    source: str,
    tally: Tally | None = None,
) -> Iterator[pd.DataFrame]:
    """Estimates for each batch. `gap` is 1 for a frame that never came, and after a fresh start."""
    position: Position | None = None
    channel_map, known = channel_map or ChannelMap(), list[str]()
    opening: list[pd.DataFrame] | None = []  # Some wrong units show only over many frames.
    stretches = _in_order(batches, channel_map, source, tally or Tally())
    for (wide, rate, broken), left_out in _with_phases_checked(stretches, channel_map):
        window = interpret(wide, channel_map, left_out)
        # A new configuration may lack channels, which are then missing measurements.
        known = list(dict.fromkeys([*known, *window.frames.columns]))
        window = replace(window, frames=window.frames.reindex(columns=known))
        if position is None:
            position = begin(estimator, window, rate)
        elif broken:
            log.warning("%s: time breaks at %.3f s; starting afresh", source, wide.time[0])
            position = Position(at_rate(position.estimator, rate, source))
        if opening is not None:
            opening.append(window.frames)
            if sum(map(len, opening)) > _OPENING:
                whole = replace(window, frames=pd.concat(opening))
                for_sites(position.estimator, whole)
                require_fitting_voltages(whole, channel_map)
                opening = None
        estimates, position = go_on(position, window, noise)
        gap = ~np.isin(estimates["time"], window.frames["time"])
        gap[0] |= broken
        yield estimates.assign(gap=gap.astype(int))


def _in_order(
    batches: Iterable[Batch], channel_map: ChannelMap, source: str, tally: Tally
) -> Iterator[_Stretch]:
    told, last, last_rate, count = set[str](), None, None, 0
    trust_clock = channel_map.trust_clock
    for batch in batches:
        rate = batch.configuration.frame_rate
        table = batch.configuration.table(batch.frames, source, trust_clock)
        times, table = table.cells["time"].to_numpy(), table.numbered(channel_map.column_numbers)
        if channel_map.quality:
            table = without_bad_rows(table, channel_map.quality)
        for note in table.notes:  # once for each station and reason
            if (reason := re.sub(r"\d+ of \d+ ", "", note)) not in told:
                told.add(reason)
                log.warning("%s: %s", source, reason)
        # Stamps that are uneven from the start are refused. Later, the clock has been stepped.
        runs = _stretches(times, last, batch.fresh, rate if count > _OPENING else None)
        count += len(times)
        tally.period = 1 / rate
        tally.rejected["late"] += len(times) - sum(len(rows) for rows, _ in runs)
        if table.notes:
            tally.rejected["flagged"] += batch.configuration.disowned(batch.frames, trust_clock)
        for rows, broken in runs:
            wide = _rows_of(Wide(table, times, None, _CLOCK), rows)
            broken = broken or last_rate not in (None, rate)
            steps = np.diff(wide.time, prepend=wide.time[0] if last is None else last)
            tally.lost += int(np.maximum(np.rint(steps * rate) - 1, 0).sum())
            tally.breaks += broken
            yield _Stretch(wide, rate, broken)
            last, last_rate = float(wide.time[-1]), rate


def _with_phases_checked(
    stretches: Iterable[_Stretch], channel_map: ChannelMap
) -> Iterator[tuple[_Stretch, dict[str, Array]]]:
    """The same frames, and those that each site leaves out.

    Unbalanced frames wait until they prove a fault or a wiring mistake, since the filter cannot
    take back what it has used.
    """
    check: PhaseCheck | None = None
    held: _Stretch | None = None

    def release(more_to_come: bool) -> Iterator[tuple[_Stretch, dict[str, Array]]]:
        nonlocal held
        if held is None or check is None:
            return
        whole, (count, left_out, notes) = held, check.judge(held.wide, more_to_come)
        for note in notes:
            log.warning("%s: %s", whole.wide.table.source, re.sub(r"\d+ of \d+ ", "", note))
        if count == len(whole.wide.time):
            held = None
            yield whole, left_out
        elif count:
            held = _Stretch(_rows_of(whole.wide, slice(count, None)), whole.rate, False)
            yield whole._replace(wide=_rows_of(whole.wide, slice(count))), left_out

    for new in stretches:
        if held and (new.broken or new.wide.table.headings != held.wide.table.headings):
            yield from release(more_to_come=False)
        if check is None or new.broken:
            check = PhaseCheck(channel_map, 1 / new.rate)
        if held:
            cells = pd.concat([held.wide.table.cells, new.wide.table.cells])
            table, time = replace(new.wide.table, cells=cells), np.r_[held.wide.time, new.wide.time]
            new = held._replace(wide=Wide(table, time, None, _CLOCK))
        held = new
        yield from release(more_to_come=True)
    yield from release(more_to_come=False)


def _rows_of(wide: Wide, rows: list[int] | slice) -> Wide:
    table = replace(wide.table, cells=wide.table.cells.iloc[rows])
    return replace(wide, table=table, time=wide.time[rows])


def _stretches(
    times: Array, last: float | None, fresh: bool, rate: float | None
) -> list[tuple[list[int], bool]]:
    """The rows in runs of rising time, and whether each breaks with the past. Late rows go.

    With a `rate`, a step that is no whole number of frames is a break too.
    """
    runs: list[tuple[list[int], bool]] = []
    for row, time in enumerate(times.tolist()):
        step = None if last is None else time - last
        if step is not None and -_LATE < step <= 0 and not (fresh and row == 0):
            continue
        broken = step is not None and not 0 < step <= _LONGEST_COAST
        if step and rate:
            broken |= abs(step * rate - max(round(step * rate), 1)) > JITTER
        if broken or not runs:
            runs.append(([], broken))
        runs[-1][0].append(row)
        last = time
    return runs
