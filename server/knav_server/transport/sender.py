"""The sending half of a connection. It never waits for a client that does not read."""

import logging
import selectors
import socket
import threading
import time

from knav.standby import give_way
from knav_server.system.spool import Spool
from knav_server.system.thread_lane import ThreadLane

log = logging.getLogger("knav")
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
TICK_S = 0.2
"""How often a thread that waits on a socket looks up."""
STALL_S = 10.0
"""How long a client that is far behind, or has sent its close, may read nothing."""
_MOST_SPOOLED = 4 << 30


class Sender:
    """Writes at once if the socket has room. Otherwise messages wait in a spool, which a lane empties."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._lock = connection, threading.Lock()
        self._lane, self._spool = ThreadLane("sender"), Spool()
        self._begun = memoryview(b"")
        """What is left of the message that the socket had no room for. Without it, the spool is empty."""
        self._is_closing = self._is_dead = False
        self.has_failed = False
        """Whether a write has shown that the client has gone."""

    def send(self, message: bytes) -> None:
        """Send a message, from any thread, after all that were sent before it."""
        with self._lock:
            if self._is_dead:
                return
            if self._begun:
                return self._put_aside(message)
            if (sent := self._write(message)) < len(message):
                self._begun = memoryview(message)[sent:]
                self._lane.submit(self._catch_up)
        give_way()

    def close(self) -> None:
        """Wait until the client has been sent everything, or has been given up."""
        self._is_closing = True
        self._lane.close()

    def _put_aside(self, message: bytes) -> None:
        try:
            if self._spool.disk_bytes > _MOST_SPOOLED:
                self._give_up(f"has been behind for {_MOST_SPOOLED >> 30} GiB")
            else:
                self._spool.put(message)
        except OSError as error:
            self._give_up(f"is behind, and what it has not read cannot be kept ({error.strerror})")

    def _give_up(self, cause: str) -> None:
        self._is_dead = True
        log.info("warning: the client %s, and gets no more answers", cause)

    def _write(self, message: bytes | memoryview) -> int:
        try:
            return self._socket.send(message)
        except BlockingIOError:
            return 0
        except OSError:
            self._is_dead = self.has_failed = True
            return 0

    def _catch_up(self) -> None:
        read_s = time.monotonic()
        with Selector() as writable:
            while True:
                try:
                    if not writable.get_map():
                        writable.register(self._socket, selectors.EVENT_WRITE)
                    writable.select(TICK_S)
                except (OSError, ValueError):  # The socket has been closed.
                    self._is_dead = True
                with self._lock:
                    has_read = not self._is_dead and self._send_some()
                    if has_read or not (self._spool.disk_bytes or self._is_closing):
                        read_s = time.monotonic()
                    elif not self._is_dead and time.monotonic() - read_s > STALL_S:
                        self._give_up(f"has read nothing for {STALL_S:g} s")
                    if self._is_dead or not self._begun:
                        self._spool.clear()
                        return

    def _send_some(self) -> int:
        sent = self._write(self._begun)
        self._begun = self._begun[sent:]
        if self._spool and not self._begun:
            self._begun = memoryview(self._spool.take())
        return sent
