"""Array work on two cores."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from knav.arrays import Array
from knav.lanes import aligned

_helper, _of_thread = ThreadPoolExecutor(1), threading.local()


def share(work: Callable[[int], object], count: int) -> None:
    """Call `work` for each index below `count`. No call may read what another writes.

    One helper thread takes the indices that it gets to first. If it is busy or slow to wake, the caller
    takes them all, so the result must not depend on who does.
    """
    indices = iter(range(count))

    def run() -> None:
        for index in indices:
            work(index)

    try:
        helping = _helper.submit(run) if count > 1 else None
    except RuntimeError:  # the interpreter is ending
        helping = None
    try:
        run()
    finally:
        if helping and not helping.cancel():
            helping.result()


def scratch(name: str, *shape: int) -> Array:
    """Float32s for this thread, until it asks for that name again.

    New arrays would be those that the other thread has just freed, and fetching them from its core's cache
    takes as long as the work.
    """
    kept, size = vars(_of_thread), math.prod(shape)
    if len(kept.get(name, ())) <= size:
        kept[name] = aligned(size + 1)
    return np.asarray(kept[name][:size].reshape(shape))


def _replace_helper() -> None:
    global _helper
    _helper = ThreadPoolExecutor(1)


if hasattr(os, "register_at_fork"):  # a child has no threads
    os.register_at_fork(after_in_child=_replace_helper)
