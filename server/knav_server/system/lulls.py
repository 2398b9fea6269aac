"""Letting helper threads work while no answer is due, since they share the interpreter with the scan."""

import threading
import time
from collections.abc import Iterator
from queue import Queue, SimpleQueue
from typing import TypeVar

_Item = TypeVar("_Item")
PATIENCE_S = 0.1
"""How long work waits for a lull that does not come. Over a usual TR, and little to lose in a crash."""
_due: set["Bell"] = set()


class Bell:
    """Wakes one thread. Give it its work first, and then ring."""

    def __init__(self, every_s: float = 0.0) -> None:
        """`every_s`: lulls wake it no more often, so that it works in batches."""
        self._every_s, self._not_before_s = every_s, 0.0
        self._rung, self._is_asleep = threading.Event(), False

    def ring(self) -> None:
        _due.discard(self)
        self._rung.set()

    def ring_in_lull(self) -> None:
        """A thread that has had no work for a while is woken at once, as it no longer watches the time."""
        _due.add(self)
        if self._is_asleep:
            self.ring()

    def wait(self) -> None:
        if not self._rung.wait(self._every_s + PATIENCE_S):
            self._is_asleep = True
            if self not in _due:
                self._rung.wait()
            self._is_asleep = False
        _due.discard(self)
        self._rung.clear()
        self._not_before_s = time.perf_counter() + self._every_s

    def items(self, queue: Queue[_Item | None] | SimpleQueue[_Item | None]) -> Iterator[_Item]:
        """Those that are put into a queue, up to a None."""
        while True:
            while queue.empty():
                self.wait()
            if (item := queue.get()) is None:
                return
            yield item


def begin_lull() -> None:
    """A scan has nothing to do for now."""
    now_s = time.perf_counter()
    for bell in _due.copy():
        if now_s >= bell._not_before_s:
            bell.ring()
