"""Being awake when a message comes: a core that has slept wakes slowly, and with cold caches."""

import time
from collections import deque
from collections.abc import Callable

from knav_server.sources.sender import TICK_S, give_way

_MARGIN_S, _LATE_S = 0.0007, 0.0025
"""Polling begins this long before a message is due, and goes on this long after."""
_POLL_STEP_S = 0.001  # `poll` rounds its timeout up to this
_RUNS = 2  # a cache keeps what is read twice: answers are 8% sooner than after one run
_REMEMBERED, _LONGEST_REHEARSAL_S = 8, 0.004
# Chosen on two cores, with and without other work.
_LOST_S, _FIRST_PAUSE_S, _LONGEST_PAUSE_S, _FORGIVEN_AFTER = 0.001, 0.5, 60.0, 40


class Poller:
    """It pauses while others need the core: a sleeping thread then gets it back sooner than a polling one."""

    def __init__(self, has_data: Callable[[float], bool]) -> None:
        """`has_data` waits up to so many seconds."""
        self._has_data = has_data
        self._rehearse: Callable[[], None] | None = None
        self._due_s = self._until_s = self._paused_until_s = 0.0
        self._rehearsals_s = deque([0.0], _REMEMBERED)
        self._pause_s, self._undisturbed = _FIRST_PAUSE_S, 0

    def expect(self, earliest_s: float, latest_s: float, rehearse: Callable[[], None]) -> None:
        """The next message is likely between these times, by `time.perf_counter`."""
        if earliest_s > self._paused_until_s:
            self._rehearse, self._due_s, self._until_s = rehearse, earliest_s, latest_s + _LATE_S

    def has_begun(self) -> None:
        """Its first bytes have come."""
        self._rehearse = None

    def wait(self) -> bool:
        """Sleep until the message is nearly due, rehearse, and poll. False if nothing has come by then."""
        if not (rehearse := self._rehearse):
            return self._poll()
        start_s = self._due_s - _MARGIN_S - (rehearsal_s := max(self._rehearsals_s))
        if (ahead_s := start_s - time.perf_counter()) > TICK_S:
            return False
        self._rehearse = None
        if self._has_data(max(0.0, ahead_s - _POLL_STEP_S)):
            return True
        time.sleep(max(0.0, start_s - time.perf_counter()))
        woke_s, worked_s = time.perf_counter(), time.thread_time()
        if woke_s + rehearsal_s < self._due_s:
            for _ in range(_RUNS):
                rehearse()
        self._rehearsals_s.append(min(time.thread_time() - worked_s, _LONGEST_REHEARSAL_S))
        has_come = self._poll()
        self._judge(time.perf_counter() - woke_s - (time.thread_time() - worked_s))
        return has_come

    def _poll(self) -> bool:
        while time.perf_counter() < self._until_s:
            if self._has_data(0.0):
                return True
            give_way()
        return False

    def _judge(self, lost_s: float) -> None:
        self._undisturbed = 0 if lost_s > _LOST_S else self._undisturbed + 1
        if not self._undisturbed:
            self._paused_until_s = time.perf_counter() + self._pause_s
            self._pause_s = min(3 * self._pause_s, _LONGEST_PAUSE_S)
        elif self._undisturbed % _FORGIVEN_AFTER == 0:
            self._pause_s = max(self._pause_s / 3, _FIRST_PAUSE_S)
