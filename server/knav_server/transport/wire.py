"""One MRD connection. Neither a peer that stops reading nor one that vanishes can hang it."""

import math
import selectors
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from knav.errors import InputError
from knav_server.formats.mrd.messages import CLOSE, Disconnected, Message, Reader
from knav_server.transport.sender import TICK_S, Selector, Sender

_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
SILENCE_S = 2.0
"""After an error, a client that sends nothing for this long has ended."""
Keep = Callable[[list[memoryview]], None]


class Stopping(Disconnected):
    """The server has been told to stop, and reads no more."""

    def __init__(self) -> None:
        super().__init__("the server is stopping")


class Wire:
    """Reads a client's messages on one thread, and sends to it from any."""

    def __init__(self, connection: socket.socket, stopping: Callable[[], bool] = lambda: False) -> None:
        self._socket, self.stopping = connection, stopping
        connection.setblocking(False)
        # Without NODELAY, the second of two small messages waits 40 ms for an acknowledgement.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in (("TCP_KEEPIDLE", 30), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 3)):
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._descriptor, self._of_thread = connection.fileno(), threading.local()
        self._silence_s: float | None = None
        self._unfilled = 0
        self.reader = Reader(self._read_into)
        self.in_step = True
        """Whether the next byte begins a message."""
        self._sender = Sender(connection)
        self.send, self.finish_sending = self._sender.send, self._sender.close

    def read(self) -> Message | None:
        """The next message, or None for the close. Its bytes are in `reader.raw`."""
        try:
            return next(iter(self.reader), None)
        except InputError:
            self.in_step = self.in_step and not any(self.fragment())
            raise

    def fragment(self) -> list[memoryview]:
        """After a failed read, return the bytes that had come of that message."""
        raw = self.reader.raw
        return [*raw[:-1], raw[-1][: len(raw[-1]) - self._unfilled]] if raw else []

    def has_data(self, within_s: float = 0.0) -> bool:
        """Whether a read would not wait. Any thread may ask, each with its own selector as poll needs."""
        if not (readable := getattr(self._of_thread, "readable", None)):
            readable = self._of_thread.readable = Selector()
            readable.register(self._descriptor, selectors.EVENT_READ)
        return bool(readable.select(within_s))

    def acknowledge(self) -> None:
        """Call this before waiting, since stock clients hold data back until theirs are acknowledged."""
        if _QUICKACK:
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)

    def was_reset(self) -> bool:
        """Whether the client has gone for certain. One that has only stopped sending may still listen."""
        try:
            self._socket.getpeername()
        except OSError:
            return True
        return self._sender.has_failed

    def drain(self, keep: Keep = lambda _: None) -> None:
        """Read to the client's end, as stock clients abort if the server closes first.

        Out of step with its messages, that end is silence, or a short one after bytes that look like a close.
        """
        self._silence_s, until_s, tail = SILENCE_S, math.inf, b""
        while not self.reader.ended and time.monotonic() < until_s:
            if self.in_step:
                try:
                    if self.read():
                        keep(self.reader.raw)
                except InputError as error:
                    keep(self.fragment())
                    if isinstance(error, Disconnected):
                        return
            else:
                scrap = memoryview(bytearray(1 << 16))
                try:
                    scrap = scrap[: self._read_into(scrap)]
                except Disconnected:
                    return
                if not scrap:
                    return
                keep([scrap])
                tail = (tail + scrap[-2:])[-2:]
                self._silence_s = TICK_S if tail == CLOSE else SILENCE_S
            if self.stopping():
                until_s = min(until_s, time.monotonic() + SILENCE_S)

    def discard(self) -> None:
        """Read what follows the close."""
        self.in_step = self.reader.ended = False
        self.drain()

    def _read_into(self, view: memoryview) -> int:
        waited_s, self._unfilled = 0.0, len(view)
        while True:
            try:
                count = self._socket.recv_into(view)
                self._unfilled -= count
                return count
            except BlockingIOError:
                pass
            except OSError as error:
                raise Disconnected(f"the connection broke ({error})") from None
            self.acknowledge()
            while not self.has_data(TICK_S):
                waited_s += TICK_S
                if self._silence_s is None and self.stopping():
                    raise Stopping
                if self._silence_s and waited_s >= self._silence_s:
                    return 0
