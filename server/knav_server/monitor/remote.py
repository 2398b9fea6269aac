"""The server's end of the monitor. Drawing happens in another process, where it cannot hold up a scan."""

import itertools
import logging
import math
import pickle
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress

from knav.errors import InputError
from knav_server.monitor.items import Item, Opening, Thinned
from knav_server.system.lulls import Bell

log = logging.getLogger("knav")
_BATCH_S = 0.15
_VIEW_EVERY_S = 1.0
_REPORT_PATIENCE_S = 10.0
_MOST_WAITING = 200_000


class Monitor:
    def __init__(self, dashboard: int | None) -> None:
        """`dashboard`: the port on which to serve it, if at all."""
        self._process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "knav_server.monitor",
                *([] if dashboard is None else [str(dashboard)]),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._process.stdin
        assert self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        self._view_every_s = math.inf if dashboard is None else _VIEW_EVERY_S
        self._waiting: deque[tuple[int, Item | None]] = deque()
        self._reported: dict[int, threading.Event] = {}
        self._numbers = itertools.count()
        self._bell, self._working = Bell(_BATCH_S), True
        self._sender = threading.Thread(target=self._send, daemon=True)

    def wait_until_ready(self) -> int:
        """Gives the dashboard's port."""
        line = self._output.readline().decode().strip()
        if not line.startswith("ready "):
            raise InputError(line or "the process that draws reports did not start")
        self._sender.start()
        threading.Thread(target=self._listen, daemon=True).start()
        return int(line.split()[1])

    def open(self, opening: Opening) -> "Watch":
        return Watch(self, next(self._numbers), opening, self._view_every_s)

    def tell(self, scan: int, item: Item | None) -> None:
        if self._working:
            self._waiting.append((scan, item))
            self._bell.ring_in_lull()
            if len(self._waiting) > _MOST_WAITING:
                self._give_up("cannot keep up")

    def close(self, scan: int) -> None:
        """Wait for a scan's report."""
        reported = self._reported[scan] = threading.Event()
        self.tell(scan, None)
        self._bell.ring()
        if self._working:
            reported.wait(_REPORT_PATIENCE_S)
        del self._reported[scan]

    def shut_down(self) -> None:
        self._working = False
        self._bell.ring()
        if self._sender.is_alive():
            self._sender.join(_REPORT_PATIENCE_S)
        if self._sender.is_alive():
            self._process.kill()
        with suppress(OSError):
            self._input.close()
        try:
            self._process.wait(_REPORT_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._output.close()

    def _send(self) -> None:
        """In batches: a thread that woke for every result would compete with the scan."""
        with suppress(OSError):
            while self._working or self._waiting:
                self._bell.wait()
                while self._waiting:
                    batch = [self._waiting.popleft() for _ in range(min(100, len(self._waiting)))]
                    pickle.dump(batch, self._input, pickle.HIGHEST_PROTOCOL)
                    self._input.flush()

    def _listen(self) -> None:
        with suppress(ValueError):
            for line in self._output:
                if reported := self._reported.get(int(line)):
                    reported.set()
        self._give_up("has ended")

    def _give_up(self, cause: str) -> None:
        if self._working:
            self._working = False
            log.info("warning: the process that draws the dashboard and reports %s; scans go on", cause)
        for reported in list(self._reported.values()):
            reported.set()


class Watch:
    """One scan's line to the monitor."""

    def __init__(self, monitor: Monitor, scan: int, opening: Opening, view_every_s: float) -> None:
        self._monitor, self._scan = monitor, scan
        self.tell = Thinned(lambda item: monitor.tell(scan, item), view_every_s)
        self.tell(opening)

    def close(self) -> None:
        self._monitor.close(self._scan)
