"""What every benchmark needs: a clock, a way to run the command, and a line of output."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from phasorlens.filters.gaussian import Array

COMMAND = Path(sys.executable).with_name("phasorlens")


def times_ms(work: Callable[[Any], object], items: Iterable[Any]) -> Array:
    """The time that `work` takes on each item but the first, which warms it up."""
    times = []
    for item in items:
        started = time.perf_counter()
        work(item)
        times.append(1e3 * (time.perf_counter() - started))
    return np.array(times[1:])


def median_ms(work: Callable[[Any], object], items: Iterable[Any]) -> float:
    return float(np.median(times_ms(work, items)))


def phasorlens(*words: str, status: int = 0) -> tuple[float, float]:
    """Run the command. Returns its seconds, and the peak MB of it and its workers together."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None:
        try:
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(True))))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.05)
    if process.returncode != status:
        raise RuntimeError(os.fsdecode(process.stderr.read()))
    return time.perf_counter() - started, peak / 2**20


def report(work: str, **figures: float) -> None:
    print(
        f"{work}: " + ", ".join(f"{name} {value:.3g}" for name, value in figures.items()),
        flush=True,
    )
