"""Array work on two cores."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from knav.arrays import Array
from knav.simd import aligned

_Item = TypeVar("_Item")
_Made = TypeVar("_Made")
_MOST_BESIDE = 64
_helper, _beside, _of_thread = ThreadPoolExecutor(1), ThreadPoolExecutor(_MOST_BESIDE), threading.local()


def share(work: Callable[[int], object], count: int, *, is_worth_it: bool = True) -> None:
    """Call `work` for each index below `count`. No call may read what another writes.

    One helper thread takes the indices that it gets to first. If it is busy or slow to wake, the caller
    takes them all, so the result must not depend on who does.
    """
    indices = iter(range(count))

    def run() -> None:
        for index in indices:
            work(index)

    try:
        helping = _helper.submit(run) if is_worth_it and count > 1 else None
    except RuntimeError:  # the interpreter is ending
        helping = None
    try:
        run()
    finally:
        if helping and not helping.cancel():
            helping.result()


def mapped(make: Callable[[_Item], _Made], items: Sequence[_Item]) -> list[_Made]:
    """Apply `make` to each item, on two cores by way of `share`, and return the results in order."""
    made: dict[int, _Made] = {}
    share(lambda index: made.setdefault(index, make(items[index])), len(items))
    return [made[index] for index in range(len(items))]


def beside(make: Callable[[], _Made]) -> Future[_Made]:
    """Begin a computation on another thread, and return its future.

    Threads are kept for the next time, since starting one makes the caller wait for a core.
    """
    return _beside.submit(make)


def scratch(name: str, *shape: int) -> Array:
    """Float32s for this thread, until it asks for that name again.

    New arrays would be those that the other thread has just freed, and fetching them from its core's cache
    takes as long as the work.
    """
    kept, size = vars(_of_thread), math.prod(shape)
    if len(kept.get(name, ())) <= size:
        kept[name] = aligned(size + 1)
    return np.asarray(kept[name][:size].reshape(shape))


def _replace_threads() -> None:
    global _helper, _beside
    _helper, _beside = ThreadPoolExecutor(1), ThreadPoolExecutor(_MOST_BESIDE)


if hasattr(os, "register_at_fork"):  # a child has no threads
    os.register_at_fork(after_in_child=_replace_threads)
