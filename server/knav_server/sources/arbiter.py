"""Which of a server's scans is the current one: the one that listeners hear, and that events go to.

A stimulus program takes every result for its subject's, and any `ended` or `error` for the end of its run.
So the server publishes one scan at a time, and tells of the others only in warnings.
"""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass, field

from knav_server.config import Config
from knav_server.outlets.publisher import Publisher
from knav_server.sources.inlet import Inlet, Mailbox
from knav_server.stages.stage import Body

SILENT_S = 5.0
"""A scanner is silent once it has sent nothing for this long, or twice its longest pause. It is heuristic."""
LONGEST_PAUSE_S = 15.0
"""A longer pause is no part of a sequence's rhythm."""
_MOST_HELD = 10_000


@dataclass(eq=False)
class LiveScan:
    """What the arbiter knows of a scan. Times are by `time.perf_counter`."""

    name: str
    folder: str
    config: Config
    began_s: float = field(default_factory=time.perf_counter)
    pause_s: float = 0.0
    """The longest time for which its scanner has sent nothing."""
    has_results: bool = False
    end: tuple[str, str] | None = None
    """The event and text of its last status message, once it is over."""
    held: deque[tuple[str, Body]] = field(default_factory=lambda: deque(maxlen=_MOST_HELD))
    """Its latest messages while it was not current."""

    def __post_init__(self) -> None:
        self.heard_s, self.mailbox = self.began_s, Mailbox(self.name)

    def hear(self, now_s: float) -> None:
        """Its scanner has sent data."""
        self.pause_s, self.heard_s = max(self.pause_s, now_s - self.heard_s), now_s

    def is_silent(self, now_s: float) -> bool:
        """Whether its scanner has stopped sending, as far as can be told."""
        return now_s - self.heard_s > max(SILENT_S, 2 * min(self.pause_s, LONGEST_PAUSE_S))

    def follows(self, other: "LiveScan") -> bool:
        """Whether the other's scanner has sent nothing since this scan began."""
        return self.began_s > other.heard_s

    @property
    def is_closed(self) -> bool:
        """Whether its stream has ended. Its images may take much longer."""
        return self.mailbox.is_closed

    @property
    def is_under_way(self) -> bool:
        """Whether it has got further than a scan that is refused."""
        return self.has_results or self.heard_s - self.began_s > SILENT_S


class Arbiter:
    """A scan stays current until its scanner has closed or fallen silent, and another scan is there.

    Any thread may call any method.
    """

    def __init__(self, publisher: Publisher | None, inlet: Inlet | None) -> None:
        self.publisher, self._inlet = publisher, inlet
        self._lock = threading.RLock()
        self._current: LiveScan | None = None
        """It stays here after its end, until the next."""
        self._waiting: list[LiveScan] = []

    def begin(self, scan: LiveScan) -> LiveScan:
        """Take a new scan, and return the current one."""
        with self._lock:
            self._waiting.append(scan)
            if self._current and not self._current.is_closed:
                return self._current
            self._make_current(scan)
            return scan

    def send(self, scan: LiveScan, topic: str, body: Body) -> None:
        """Publish a message if its scan is current, and otherwise hold it in case that becomes so."""
        with self._lock:
            if scan.end or not self.publisher:  # A gadget that was left behind may still give results.
                return
            scan.has_results |= topic not in ("status", "event", "trigger")
            if scan is not self._current:
                self.review()
            if scan is self._current:
                self.publisher.send(topic, body, scan.name)
            else:
                scan.held.append((topic, body))

    def review(self) -> None:
        """Replace the current scan if it is silent and another is not. Call this often."""
        with self._lock:
            if not (current := self._current):
                return
            self._waiting = [
                scan
                for scan in self._waiting
                if not scan.is_closed or (scan.follows(current) and not current.is_closed)
            ]
            later = [scan for scan in self._waiting if scan.is_under_way and scan.heard_s > current.heard_s]
            if later and current.is_silent(time.perf_counter()):
                self._make_current(max(later, key=lambda scan: scan.heard_s))

    def close(self, scan: LiveScan) -> None:
        """A scan's stream has ended. If another has begun since its last data, it was a stale connection."""
        with self._lock:
            later = [other for other in self._waiting if other.follows(scan) and not other.is_closed]
            if later and scan is self._current and not scan.is_closed:
                self._make_current(max(later, key=lambda other: other.heard_s))
            scan.mailbox.is_closed = True

    def take_no_more_cues(self, scan: LiveScan) -> None:
        """From now on, cues wait for the next scan."""
        with self._lock:
            self.close(scan)
            if self._inlet:
                self._inlet.detach(scan.mailbox)

    def announce(self, scan: LiveScan | None, event: str, text: str) -> None:
        """Publish a `warning`, or the end of a scan. Without a scan, it is about a client that had none."""
        with self._lock:
            if event == "warning":
                self._status(scan, event, text)
            elif scan:
                self._end(scan, event, text)
            elif self._current and not self._current.end:
                self._status(None, "warning", f"another client was refused: {text}")
            else:
                self._status(None, event, text)

    def _end(self, scan: LiveScan, event: str, text: str) -> None:
        self.take_no_more_cues(scan)
        scan.end = event, text
        if scan is not self._current:
            outcome = "failed" if event == "error" else "ended"
            return self._status(scan, "warning", f"the other scan, {scan.name}, has {outcome}: {text}")
        if self._inlet and event == "error" and not scan.is_under_way:
            self._inlet.take_back(scan.mailbox, -math.inf)
        self._status(scan, event, text)

    def _make_current(self, scan: LiveScan) -> None:
        former, self._current = self._current, scan
        self._waiting.remove(scan)
        if former and not former.end:
            self._set_aside(former, scan)
        if self._inlet and not scan.is_closed:
            self._inlet.attach(scan.mailbox)
        if self.publisher:
            self.publisher.status("started", scan.folder, scan.name, scan.config)
            for topic, body in scan.held if former and scan.follows(former) else ():
                self.publisher.send(topic, body, scan.name)
        scan.held.clear()
        if scan.end:
            self._status(scan, *scan.end)

    def _set_aside(self, former: LiveScan, successor: LiveScan) -> None:
        if self._inlet:
            self._inlet.detach(former.mailbox)
        if former.is_closed:
            return self._status(former, "ended", "the scanner has closed; the files are still being finished")
        self._waiting.append(former)
        self._status(former, "warning", f"{former.name} sends no more, and gives way to {successor.name}")
        if self._inlet and not successor.is_closed:
            self._inlet.take_back(former.mailbox, former.heard_s if former.is_under_way else -math.inf)

    def _status(self, scan: LiveScan | None, event: str, text: str) -> None:
        if self.publisher:
            self.publisher.status(event, text, scan.name if scan else None)
