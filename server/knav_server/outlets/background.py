"""Outlets of a live scan: neither a fault nor a slow disk or terminal stops or delays its answers."""

import logging
from collections.abc import Callable
from functools import partial

from knav.errors import InputError
from knav.stream import Notice, Result
from knav_server.outlets import Outlet
from knav_server.system.notices import log_notice
from knav_server.system.thread_lane import Overflow, ThreadLane

log = logging.getLogger("knav")


class Guarded(Outlet):
    """Wraps an outlet that cannot block. If it fails, the scan goes on and `close` raises the fault."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet
        self._fault: Exception | None = None

    def put(self, result: Result) -> None:
        try:
            if not self._fault:
                self._outlet.put(result)
        except Exception as error:
            self._fault = error
            _log_fault(error)

    def close(self) -> None:
        self._outlet.close()
        if self._fault:
            raise self._fault


class Background(Outlet):
    """An outlet that may block gets the results of one kind on a lane. It fails as a `Guarded` one does.

    :param warn: Is told of a fault at once, as the log is.
    """

    def __init__(
        self, outlet: Outlet, kind: type = object, warn: Callable[[str], None] = lambda _: None
    ) -> None:
        def on_fault(fault: Exception) -> None:
            _log_fault(fault)
            warn(f"{fault}; the answers go on")

        self._outlet, self._kind = outlet, kind
        self._lane = ThreadLane(type(outlet).__name__.lower(), on_fault=on_fault)

    def put(self, result: Result) -> None:
        if isinstance(result, self._kind):
            self._lane.submit(partial(self._outlet.put, result))

    def wait(self, timeout_s: float) -> None:
        """Wait until the outlet has had all that was put, or the time runs out."""
        self._lane.wait(timeout_s)

    def close(self) -> None:
        self._lane.close()
        self._outlet.close()
        if isinstance(fault := self._lane.fault, Overflow):
            raise InputError(f"not all results were written: {fault}")
        if fault:
            raise fault


class Log(Outlet):
    """Writes notices to the log."""

    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            log_notice(result)


def _log_fault(fault: Exception) -> None:
    log.info("error: %s; the answers go on", fault)
