"""Standing by for a readout that is due, with the core awake and the tracker's fit in its caches.

Between two navigators a core falls asleep and its caches go cold, which costs a fifth of a pose's round trip.
`benchmarks/deadlines.py standing_by` measures that. No result depends on anything here.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_PAUSE_S = 0.003
"""Messages that are closer than this belong to one burst, such as an echo train."""
_REMEMBERED_INTERVALS = 4
_EARLY_S, _LATE_S = 0.002, 0.001
"""Standing by begins this long before a burst is due, and ends this long after. A sleep may overrun 1 ms."""
_DISTURBED_S = 0.0002
"""A turn of the polling loop that takes this long shows that another thread wants the core or interpreter."""
_of_thread = threading.local()
give_way = getattr(os, "sched_yield", lambda: None)
"""Lets a peer run that has been woken on this core."""


def kept_warm(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Mark a function that has no side effect, so that a `Standby` may repeat its thread's latest call."""

    @wraps(function)
    def remembering(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        result = function(*arguments, **keywords)
        if standby := getattr(_of_thread, "standby", None):
            standby.warm_up = partial(function, *arguments, **keywords)
        return result

    return remembering


class Standby:
    """Waits for a client that sends at a sequence's steady intervals.

    It sleeps until just before a burst of messages is due. Then it repeats the latest call that is
    `kept_warm`, drops the result, and polls.

    :param has_data: Sleeps until there are bytes to read or some seconds have passed, and says which.
    :param clock: Gives the time in seconds.
    """

    def __init__(
        self, has_data: Callable[[float], bool], clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self._has_data, self._clock = has_data, clock
        self._burst_s = self._message_s = clock()
        """When the latest burst and the latest message began."""
        self._intervals_s = deque[float](maxlen=_REMEMBERED_INTERVALS)
        self.warm_up: Callable[[], object] = lambda: None

    def wait(self, timeout_s: float) -> bool:
        """Wait for the next message to begin. Returns False if the time runs out first."""
        _of_thread.standby, until_s = self, self._clock() + timeout_s
        if not (self._stand_by_when_due(until_s) or self._sleep(until_s)):
            return False
        now_s = self._clock()
        if now_s - self._message_s > _PAUSE_S:
            self._intervals_s.append(now_s - self._burst_s)
            self._burst_s = now_s
        self._message_s = now_s
        return True

    def _stand_by_when_due(self, until_s: float) -> bool:
        """The next burst may come after any of the recent intervals."""
        for due_s in sorted(self._burst_s + interval_s for interval_s in self._intervals_s):
            if self._clock() < due_s and due_s + _LATE_S < until_s:
                if self._sleep(due_s - _EARLY_S):
                    return True
                self.warm_up()
                if self._poll(due_s + _LATE_S):
                    return True
        return False

    def _sleep(self, until_s: float) -> bool:
        return self._has_data(max(0.0, until_s - self._clock()))

    def _poll(self, until_s: float) -> bool:
        now_s = self._clock()
        while not self._has_data(0.0):
            give_way()
            before_s, now_s = now_s, self._clock()
            if now_s > until_s or now_s - before_s > _DISTURBED_S:
                return self._sleep(until_s)
        return True
