"""Outlets of a live scan: neither a fault nor a slow disk or terminal stops or delays its answers."""

import logging
import queue
import threading

from knav.stream import Notice, Result
from knav_server.outlets import Outlet
from knav_server.system.lulls import Bell

log = logging.getLogger("knav")
# Half an hour of results at TR 60 ms. Past it the scan waits, so nothing is dropped and memory is bounded.
_MOST_WAITING = 60_000


class Guarded(Outlet):
    """If the outlet fails, the scan goes on without it and `close` raises the fault."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self._fault: Exception | None = None

    def put(self, result: Result) -> None:
        try:
            if not self._fault:
                self._outlet.put(result)
        except Exception as error:
            self._fault = error
            log.info("error: %s; the answers go on", error)

    def close(self) -> None:
        self._outlet.close()
        if self._fault:
            raise self._fault


class Background(Outlet):
    """For an outlet that may block: it is `Guarded`, on a thread of its own, for the results of one kind."""

    def __init__(self, outlet: Outlet, kind: type = object) -> None:
        self._outlet, self._kind, self._bell = Guarded(outlet), kind, Bell()
        self._queue: queue.Queue[Result | None] = queue.Queue(_MOST_WAITING)
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def put(self, result: Result) -> None:
        if isinstance(result, self._kind):
            self._queue.put(result)
            self._bell.ring_in_lull()

    def close(self) -> None:
        self._queue.put(None)
        self._bell.ring()
        self._thread.join()
        self._outlet.close()

    def _drain(self) -> None:
        for result in self._bell.items(self._queue):
            self._outlet.put(result)


class Log(Outlet):
    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            log.info("notice: %s", result.text)
