"""From a scan's gadgets to its outlets. Every thread of the scan hands its results to one dispatcher."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import cast

from knav.stream import Internal, Notice, PoseResult, Result
from knav_server.monitor.items import Item, Lap, Status
from knav_server.outlets import Outlet
from knav_server.pipeline.timing import Backlog, StepTimes, Stopwatch
from knav_server.stages.stage import Timed
from knav_server.stages.tally import ANSWERS, Tally
from knav_server.system.notices import NoticeFilter, as_notice
from knav_server.system.runtime import tidy
from knav_server.system.thread_lane import ThreadLane


class Dispatcher:
    """Gives each result to the scanner first, then to the other outlets and the monitor, and counts it.

    :param outlets: In a live scan, none of them may block.
    :param feedback: The outlet to the scanner.
    :param monitor: Gets the results, the internal ones too, and the answers' latencies.
    :param has_input: Whether a message is waiting on the scan's connection.
    """

    def __init__(
        self,
        outlets: Sequence[Outlet],
        feedback: Outlet | None,
        monitor: Callable[[Item], None] | None,
        has_input: Callable[[], bool],
    ) -> None:
        self._outlets, self._feedback, self._monitor = outlets, feedback, monitor
        self._has_input = has_input
        self._notices, self._lock = NoticeFilter(), threading.Lock()
        self._backlogs = {answer: Backlog() for answer in ANSWERS.values()}
        self.tally, self.stopwatch = Tally(), Stopwatch()

    def put(self, result: Result, times: StepTimes | None = None) -> None:
        """Dispatch a result. If the scanner waits for it, its times are added to those of its message."""
        computed_s = time.perf_counter()
        if self._feedback:
            self._feedback.put(result)
        if times and (answer := ANSWERS.get(type(result))):
            times.answer, times.computed_s, times.sent_s = answer, computed_s, time.perf_counter()
            lap = Lap(answer, cast(Timed, result).time_s, times.sent_s - times.arrived_s)
        else:
            lap = None
        with self._lock:
            if isinstance(result, Notice) and not self._notices.admits(result):
                return
            if not isinstance(result, Internal):
                for outlet in self._outlets:
                    outlet.put(result)
                self.tally.add(result)
            if self._monitor:
                if lap:
                    self._monitor(lap)
                self._monitor(result)

    def notify(self, notice: Notice | str) -> None:
        """Dispatch a notice."""
        self.put(as_notice(notice))

    def end_of_work(self, times: StepTimes, lane: ThreadLane | None) -> None:
        """A section, on its lane if it has one, has done all its work on a message."""
        # Garbage is collected after the scan's most urgent kind of answer, when the next is furthest off.
        if times.answer == ("pose" if self.tally.counts[PoseResult] else "roi") or not self.tally.answers:
            tidy()
        if not times.answer:
            return
        backlog = self._backlogs[times.answer]
        self.stopwatch.stop(times)
        is_behind = bool(lane and lane.submitted > lane.done + 1) or self._has_input()
        if backlog.begins(is_behind, times.arrived_s):
            self.notify("backlog: readouts have been waiting for 0.5 s; none is dropped")
        if self._monitor and backlog.is_long:
            self._monitor(Status("backlog", ""))

    def sum_up_notices(self) -> None:
        """At the end of the scan, say how many notices were held back."""
        for notice in self._notices.summaries():
            self.put(notice)

    def backlog_summary(self) -> str:
        """The end of the scan's last line, which is empty if no backlog was long."""
        return max(self._backlogs.values(), key=lambda backlog: backlog.longest_s).summary()
