"""Where a scan's time goes in the server, and whether it keeps up."""

import time
from collections import defaultdict, deque
from collections.abc import Hashable

import numpy as np

_REMEMBERED = 10_000
_BACKLOG_S = 0.5
_GAPS, _MOST_JITTER_S = 5, 0.003
_SHORTEST_GAP_S, _SHORTEST_PAIR_S = 0.003, 0.024
_LULL_S = 0.015


class Stopwatch:
    """Laps are kept under the kind of answer that they led to; only the latest, so memory is bounded."""

    def __init__(self) -> None:
        self._laps: defaultdict[tuple[str, str], deque[float]] = defaultdict(
            lambda: deque(maxlen=_REMEMBERED)
        )
        self._marks: list[tuple[str, float]] = []
        self.answered: str | None = None

    def start(self, arrived_s: float | None) -> None:
        """A readout has been received; its first byte came at `arrived_s`, by `time.perf_counter`."""
        now_s = time.perf_counter()
        self._marks, self.answered = [("", arrived_s or now_s), ("receive", now_s)], None

    def lap(self, stage: str) -> None:
        self._marks.append((stage, time.perf_counter()))

    def answer(self, kind: str, early: dict[str, float] | None) -> None:
        """It has just been sent; or it went `early`, with the laps that are given."""
        self.lap("send")
        self.answered = kind
        if early:
            self._marks[1:] = early.items()

    @property
    def elapsed_s(self) -> float:
        """From the first byte to the latest lap."""
        return self._marks[-1][1] - self._marks[0][1]

    def stop(self) -> None:
        self.lap("after the answer")
        if self.answered:
            for (_, start_s), (stage, end_s) in zip(self._marks, self._marks[1:], strict=False):
                self._laps[self.answered, stage].append(end_s - start_s)

    def summary(self) -> dict[str, dict[str, dict[str, float]]]:
        """By answer and stage, in ms."""
        summary: dict[str, dict[str, dict[str, float]]] = {}
        for (answer, stage), laps in self._laps.items():
            p50, p99 = np.percentile(laps, [50, 99]) * 1000
            summary.setdefault(answer, {})[stage] = {"p50_ms": p50, "p99_ms": p99}
        return summary


class Rhythm:
    """When the next message is likely, from how long after each kind of message the next has lately come."""

    def __init__(self) -> None:
        self._gaps_s: defaultdict[Hashable, deque[float]] = defaultdict(lambda: deque(maxlen=_GAPS))
        self._gap_s = 0.0
        self._latest: tuple[deque[float], float] | None = None

    def observe(self, kind: Hashable, arrived_s: float) -> None:
        if self._latest:
            self._gap_s = arrived_s - self._latest[1]
            self._latest[0].append(self._gap_s)
        self._latest = self._gaps_s[kind], arrived_s

    def is_tight(self) -> bool:
        """Whether the next message will come soon, and a longer pause after it is likely."""
        return bool(self._latest and self._latest[0] and self._latest[0][-1] < _LULL_S < self._gap_s)

    def due_s(self) -> tuple[float, float] | None:
        """From when to when; None if that is unknown, or if messages come too fast to spare the time."""
        if not (self._latest and self._latest[0]):
            return None
        gaps_s, arrived_s = sorted(self._latest[0]), self._latest[1]
        usual_s = gaps_s[len(gaps_s) // 2]
        if usual_s < _SHORTEST_GAP_S or usual_s + self._gap_s < _SHORTEST_PAIR_S:
            return None
        jitter_s = min(_MOST_JITTER_S, usual_s / 10)
        return arrived_s + max(gaps_s[0], usual_s - jitter_s), arrived_s + min(gaps_s[-1], usual_s + jitter_s)


class Backlog:
    """Notices when data have been waiting each time that the server was ready for more."""

    def __init__(self) -> None:
        self._since_s: float | None = None
        self.longest_s = 0.0
        self.is_long = False

    def begins(self, waiting: bool, arrived_s: float) -> bool:
        """Call after each readout. True the first time that a backlog has lasted half a second."""
        if not waiting:
            self._since_s, self.is_long = None, False
            return False
        self._since_s = self._since_s or arrived_s
        lasted_s = time.perf_counter() - self._since_s
        known, self.longest_s, self.is_long = (
            self.longest_s,
            max(self.longest_s, lasted_s),
            lasted_s >= _BACKLOG_S,
        )
        return known < _BACKLOG_S <= self.longest_s

    def summary(self) -> str:
        return f"; the longest backlog lasted {self.longest_s:.1f} s" if self.longest_s >= _BACKLOG_S else ""
