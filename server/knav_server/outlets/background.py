"""An outlet on a thread of its own, so that a slow disk or terminal delays no answer."""

import logging
import queue
import threading

from knav.stream import Notice, Result
from knav_server.outlets import Outlet

log = logging.getLogger("knav")
# Half an hour of results at TR 60 ms. Past it the scan waits, so nothing is dropped and memory is bounded.
_MOST_WAITING = 60_000


class Background(Outlet):
    """If the outlet fails, the scan goes on without it and `close` raises the fault."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self._queue: queue.Queue[Result | None] = queue.Queue(_MOST_WAITING)
        self._fault: Exception | None = None
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def put(self, result: Result) -> None:
        self._queue.put(result)

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()
        self._outlet.close()
        if self._fault:
            raise self._fault

    def _drain(self) -> None:
        while (result := self._queue.get()) is not None:
            try:
                if not self._fault:
                    self._outlet.put(result)
            except Exception as error:
                self._fault = error
                log.info("error: %s; the answers go on", error)


class Log(Outlet):
    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            log.info("notice: %s", result.text)
