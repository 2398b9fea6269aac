"""The sending half of a connection. A client that does not read never holds up the scan."""

import logging
import os
import selectors
import socket
import tempfile
import threading
import time
from collections import deque
from contextlib import suppress
from typing import BinaryIO

log = logging.getLogger("knav")
Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
give_way = getattr(os, "sched_yield", lambda: None)
"""A peer on this machine may have been woken on this core."""
TICK_S = 0.2
"""How often a thread that waits on a socket looks up."""
STALL_S = 10.0
"""How long a client that is far behind, or has sent its close, may read nothing."""
MOST_UNSENT = 32 << 20
"""In memory. More waits in a temporary file."""
_MOST_SPOOLED = 4 << 30
_PIECE = 1 << 20


class Sender:
    """Writes at once if the socket has room; otherwise a thread does, in order, while the scan goes on."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._change = threading.Condition()
        self._unsent: deque[memoryview] = deque()
        self._bytes = 0
        self._spool: BinaryIO | None = None
        self._spool_read = 0
        self._is_flushing = self._is_dead = False
        self.has_failed = False
        """Whether a write has shown that the client has gone."""

    def send(self, message: bytes) -> None:
        with self._change:
            sent = 0 if self._unsent or self._is_dead else self._write(message)
            if sent == len(message) or self._is_dead:
                give_way()
                return
            if not self._unsent:
                threading.Thread(target=self._catch_up, daemon=True).start()
            if self._unsent and (self._spool or self._bytes + len(message) > MOST_UNSENT):
                self._put_aside(message)
            else:
                self._unsent.append(memoryview(message)[sent:])
                self._bytes += len(message) - sent

    def flush(self) -> None:
        with self._change:
            self._is_flushing = True
            self._change.wait_for(lambda: not self._unsent)

    def _put_aside(self, message: bytes) -> None:
        try:
            self._spool = self._spool or tempfile.TemporaryFile()  # noqa: SIM115
            if self._spool.seek(0, os.SEEK_END) > _MOST_SPOOLED:
                self._give_up(f"has been behind for {_MOST_SPOOLED >> 30} GiB")
            else:
                self._spool.write(message)
                self._spool.flush()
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
                except (OSError, ValueError):  # the socket has been closed
                    self._is_dead = True
                with self._change:
                    has_read = not self._is_dead and self._send_some()
                    if has_read or not (self._spool or self._is_flushing):
                        read_s = time.monotonic()
                    elif not self._is_dead and time.monotonic() - read_s > STALL_S:
                        self._give_up(f"has read nothing for {STALL_S:g} s")
                    if self._is_dead or not self._unsent:
                        self._unsent.clear()
                        self._close_spool()
                        self._change.notify_all()
                        return

    def _send_some(self) -> int:
        sent = self._write(self._unsent[0])
        self._bytes -= sent
        self._unsent[0] = self._unsent[0][sent:]
        if not self._unsent[0]:
            self._unsent.popleft()
        if self._spool and not self._unsent:
            self._spool.seek(self._spool_read)
            if piece := self._spool.read(_PIECE):
                self._unsent.append(memoryview(piece))
                self._bytes, self._spool_read = len(piece), self._spool_read + len(piece)
        return sent

    def _close_spool(self) -> None:
        if self._spool:
            with suppress(OSError):
                self._spool.close()
        self._spool, self._spool_read = None, 0
