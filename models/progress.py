"""Progress bars, which show on a terminal and stay out of logs and worker processes."""

from collections.abc import Iterable, Sized
from multiprocessing import parent_process
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """`items`, with a bar once they have taken half a second."""
    if isinstance(items, Sized) and len(items) < 2:  # A bar would cost more than a frame does.
        return items
    hidden = True if parent_process() else None
    return tqdm(items, desc=label, total=total, disable=hidden, leave=False, delay=0.5)
