"""The server's end of the monitor. Drawing happens in another process, where it cannot hold up a scan."""

import itertools
import logging
import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial

from knav.errors import InputError
from knav.roi.view import View
from knav_server.monitor.items import Item, Opening, Serving, Thinned
from knav_server.system.process_lane import ProcessLane

log = logging.getLogger("knav")
_VIEW_EVERY_S = 1.0
_REPORT_PATIENCE_S = 10.0
_MOST_BYTES = 256 << 20


def _work(
    port: int | None, serving: Serving | None, items: Iterator[tuple[int, Item | None, float]]
) -> Iterator[int]:
    from knav_server.monitor.process import monitor  # Only that process needs this module.

    return monitor(port, serving, items)


class Monitor:
    """The process that draws the dashboard and the reports of a server's scans. If it fails, they go on.

    :param dashboard: The port on which to serve the dashboard, if at all.
    :param serving: What the dashboard says of the server.
    """

    def __init__(self, dashboard: int | None, serving: Serving | None = None) -> None:
        self._view_every_s = math.inf if dashboard is None else _VIEW_EVERY_S
        self._port: Future[int] = Future()
        self._reported: dict[int, threading.Event] = {}
        self._numbers = itertools.count()
        self._has_failed = False
        work = partial(_work, dashboard, serving)
        try:
            self.lane = ProcessLane("monitor", work, self._on_result, self._on_fault, most_bytes=_MOST_BYTES)
        except OSError as error:
            raise InputError(f"the process for reports cannot be started: {error.strerror}") from None

    def wait_until_ready(self) -> int:
        """Returns the dashboard's port."""
        return self._port.result()

    def open(self, opening: Opening) -> "Watch":
        """Begin a scan."""
        return Watch(self, next(self._numbers), opening, self._view_every_s)

    def close(self, scan: int) -> None:
        """End a scan, and wait for its report."""
        reported = self._reported[scan] = threading.Event()
        self.lane.submit((scan, None, time.monotonic()))
        if not self._has_failed:
            reported.wait(_REPORT_PATIENCE_S)
        del self._reported[scan]

    def shut_down(self) -> None:
        """Wait for the reports that are still due, and end the process."""
        self.lane.finish()
        self.lane.wait(2 * _REPORT_PATIENCE_S)
        self.lane.close()

    def _on_result(self, number: int) -> None:
        if not self._port.done():
            self._port.set_result(number)
        elif reported := self._reported.get(number):
            reported.set()

    def _on_fault(self, fault: Exception) -> None:
        self._has_failed = True
        if not self._port.done():
            return self._port.set_exception(fault)
        log.info("warning: the dashboard and reports have stopped (%s); scans go on", fault)
        for reported in list(self._reported.values()):
            reported.set()


class Watch:
    """One scan's line to the monitor."""

    def __init__(self, monitor: Monitor, scan: int, opening: Opening, view_every_s: float) -> None:
        self._monitor, self._scan = monitor, scan
        self.tell = Thinned(self._submit, view_every_s)
        self.tell(opening)

    def close(self) -> None:
        """End the scan, and wait for its report."""
        self._monitor.close(self._scan)

    def _submit(self, item: Item) -> None:
        size = sum(readout.data.nbytes for readout in item.readouts) if isinstance(item, View) else 0
        self._monitor.lane.submit((self._scan, item, time.monotonic()), size)
