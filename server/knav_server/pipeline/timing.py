"""Where a scan's time goes in the server, and whether it keeps up."""

import time
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

_REMEMBERED = 10_000
_BACKLOG_S = 0.5
_STEPS = ("receive", "intake", "gadget", "send", "after the answer")


@dataclass(slots=True)
class StepTimes:
    """When a message passed each step on the way to its answer, in seconds by `time.perf_counter`."""

    arrived_s: float
    """Its first byte had come."""
    received_s: float
    """Its last byte had come."""
    taken_in_s: float
    """The intake had made a readout of it."""
    computed_s: float = 0.0
    """A gadget had given the answer."""
    sent_s: float = 0.0
    """The answer had been written to the socket, or `PosesFirst` had kept it for its turn."""
    answer: str | None = None
    """The kind of that answer, `pose` or `roi`, until the stopwatch has taken these times."""

    @classmethod
    def begin(cls, arrived_s: float | None = None) -> "StepTimes":
        """For a message that has just been received."""
        now_s = time.perf_counter()
        return cls(arrived_s or now_s, now_s, now_s)


class Stopwatch:
    """Keeps the duration of each step for the latest answers of each kind."""

    def __init__(self) -> None:
        self._times_s: defaultdict[str, deque[tuple[float, ...]]] = defaultdict(
            lambda: deque(maxlen=_REMEMBERED)
        )

    def stop(self, times: StepTimes) -> None:
        """Take the times of a message that has had its answer, once the work that follows that is done."""
        assert times.answer
        steps_s = times.arrived_s, times.received_s, times.taken_in_s, times.computed_s, times.sent_s
        self._times_s[times.answer].append((*steps_s, time.perf_counter()))
        times.answer = None

    def summary(self) -> dict[str, dict[str, dict[str, float]]]:
        """The median and the 99th percentile in ms, by kind of answer and by step."""
        summary = {}
        for answer, times_s in self._times_s.copy().items():
            percentiles = np.percentile(1000 * np.diff(times_s.copy()), [50, 99], axis=0).T.tolist()
            summary[answer] = {
                step: {"p50_ms": p50, "p99_ms": p99}
                for step, (p50, p99) in zip(_STEPS, percentiles, strict=True)
            }
        return summary


class Backlog:
    """Notices when readouts have been waiting each time that a thread was ready for more."""

    def __init__(self) -> None:
        self._since_s: float | None = None
        self.longest_s = 0.0
        self.is_long = False
        """Whether the present backlog has lasted half a second."""

    def begins(self, waiting: bool, arrived_s: float) -> bool:
        """Call this after each answer. Returns True the first time that a backlog has become long."""
        if not waiting:
            self._since_s, self.is_long = None, False
            return False
        self._since_s = self._since_s or arrived_s
        lasted_s, longest_before_s = time.perf_counter() - self._since_s, self.longest_s
        self.longest_s = max(self.longest_s, lasted_s)
        self.is_long = lasted_s >= _BACKLOG_S
        return longest_before_s < _BACKLOG_S <= self.longest_s

    def summary(self) -> str:
        """The end of the scan's last line, which is empty if no backlog was long."""
        return f"; the longest backlog lasted {self.longest_s:.1f} s" if self.longest_s >= _BACKLOG_S else ""
