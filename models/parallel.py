"""The one parallel map. `joblib.parallel_config` says where it runs; by default, right here."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from .progress import progress

T = TypeVar("T")


def parallel_map(jobs: Sequence[Callable[[], T]], label: str) -> list[T]:
    """The jobs' results, in order. Each runs on one thread, so none depends on where it ran."""
    if len(jobs) == 1:
        return [_on_one_thread(jobs[0])]
    results = Parallel(return_as="generator")(delayed(_on_one_thread)(job) for job in jobs)
    return list(progress(results, label, len(jobs)))


def _on_one_thread(job: Callable[[], T]) -> T:
    with threadpool_limits(1):
        return job()
