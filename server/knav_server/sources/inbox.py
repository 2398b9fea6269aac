"""A connection's messages, for a scan that may be busy."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from knav.errors import InputError
from knav_server.formats.cues import Cue
from knav_server.formats.mrd.messages import Disconnected, Eager, Message, Query, Text, text_message
from knav_server.sources.sender import TICK_S
from knav_server.sources.wire import Keep, Stopping, Wire

_MOST_AHEAD = 256 << 20
"""Beyond this, TCP holds the sender back."""
_MOST_AHEAD_UNRECORDED = 4 << 20
"""Enough to see whether the client has left."""


class Received(NamedTuple):
    message: Message
    raw: list[memoryview]
    arrived_s: float
    """When its first byte came, by `time.perf_counter`."""

    @property
    def size(self) -> int:
        return sum(map(len, self.raw))


class Inbox:
    """The scan's thread reads for itself, which is fastest.

    If one message keeps it busy for long, a second thread reads ahead. So the recording does not
    depend on the gadgets, and a client that leaves is noticed.
    """

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._reading, self._keeping = threading.Lock(), threading.Lock()
        self._waiting: deque[Received] = deque()
        self._unkept: deque[list[memoryview]] = deque()
        self._keep: Keep | None = None
        self.is_begun = False
        self.cues: Callable[[bool], Iterable[Cue]] = lambda _: ()
        """Those to go before the next message, which may be the end. A recording has them there too."""
        self.eager: Callable[[], Eager | None] = lambda: None
        """Asked once the scan has dealt with all that came before the next message."""
        self._fault: InputError | None = None
        self._given, self._is_busy = 0, False
        self._read_bytes = self._given_bytes = 0
        self._closed = threading.Event()
        threading.Thread(target=self._read_ahead, daemon=True).start()

    def __iter__(self) -> Iterator[Received]:
        """Up to the client's close."""
        while True:
            if not self._waiting:
                with self._reading:
                    if not self._waiting:
                        self._wire.reader.eager = self.eager()
                        self._read()
                        self._wire.reader.eager = None
            if not self._waiting:
                if self._fault:
                    raise self._fault
                return
            self._given, self._is_busy = self._given + 1, True
            yield (received := self._waiting.popleft())
            self._given_bytes += received.size
            self._is_busy = False
            self._pass_on()  # after the answer, which waking the recorder's thread would delay
            if self._wire.stopping():
                raise Stopping

    def begin(self, keep: Keep | None) -> None:
        """The scan begins. `keep` gets its data from the first on, and any bytes that are no message."""
        self._keep, self.is_begun = keep, True

    def has_data(self, within_s: float = 0.0) -> bool:
        return bool(self._waiting) or self._wire.has_data(within_s)

    def client_has_left(self) -> bool:
        is_cut_off = isinstance(self._fault, Disconnected) and not isinstance(self._fault, Stopping)
        return is_cut_off or self._wire.was_reset()

    def close(self, *, drain: bool = False) -> None:
        """With `drain`, the rest of the stream is read and kept. Any thread may call this."""
        self._closed.set()
        with self._reading:
            self._waiting.clear()
            self._pass_on()
            if drain:
                self._wire.drain(self._keep or (lambda _: None))

    def _read(self) -> None:
        if self._is_exhausted():
            return
        try:
            message = self._wire.read()
        except InputError as error:
            self._fault = error
            self._insert_cues(is_last=True)
            self._unkept.append(self._wire.fragment())
            return
        self._insert_cues(is_last=not message)
        if message:
            reader = self._wire.reader
            if not isinstance(message, Text | Query):
                self._unkept.append(reader.raw)
            self._waiting.append(received := Received(message, reader.raw, reader.arrived_s))
            self._read_bytes += received.size

    def _insert_cues(self, *, is_last: bool) -> None:
        for cue in self.cues(is_last):
            self._unkept.append(raw := [memoryview(text_message(cue.text()))])
            self._waiting.append(received := Received(cue, raw, self._wire.reader.arrived_s))
            self._read_bytes += received.size

    def _pass_on(self) -> None:
        with self._keeping:
            while self.is_begun and self._unkept:
                raw = self._unkept.popleft()
                if self._keep:
                    self._keep(raw)

    def _read_ahead(self) -> None:
        seen = 0
        while not self._closed.wait(TICK_S):
            while self._is_busy and self._given == seen and not self._closed.is_set():
                self._pass_on()
                with self._reading:
                    if not self._may_read_ahead():
                        break
                    self._read()
            seen = self._given

    def _may_read_ahead(self) -> bool:
        most = _MOST_AHEAD if self._keep else _MOST_AHEAD_UNRECORDED
        has_room = self._read_bytes - self._given_bytes < most
        return has_room and not self._is_exhausted() and self._wire.has_data()

    def _is_exhausted(self) -> bool:
        return bool(self._fault) or self._wire.reader.ended or self._closed.is_set()
