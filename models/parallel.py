"""The one parallel map. `joblib.parallel_config` says where it runs; by default, right here."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from .progress import progress

T = TypeVar("T")


def parallel_map(jobs: Sequence[Callable[[], T]], label: str) -> list[T]:
    """The jobs' results, in order. Each runs on one thread, so none depends on where it ran."""
    if len(jobs) < 2:
        return list(map(_on_one_thread, jobs))
    # joblib takes a worker's import of torch for a leak, and replaces it. No job is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    results = Parallel(return_as="generator", batch_size=1)(
        delayed(_in_a_worker)(job) for job in jobs
    )
    return list(progress(results, label, len(jobs)))


def blocks(count: int, size: int) -> list[slice]:
    """A batch of `count`, cut into jobs of at most `size`, however many workers there are."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _in_a_worker(job: Callable[[], T]) -> T:
    with parallel_config(backend="sequential"):  # The other workers have jobs of their own.
        return _on_one_thread(job)


def _on_one_thread(job: Callable[[], T]) -> T:
    with threadpool_limits(1):
        return job()
