"""Where stimulus programs ask for the time, and send their events and triggers."""

import json
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import zmq

from knav.errors import InputError
from knav_server.formats.cues import MOST_BYTES, Cue, parse_cue
from knav_server.intake.clock import ArrivalClock
from knav_server.outlets.publisher import Publisher

log = logging.getLogger("knav")
LOOPBACK = "tcp://127.0.0.1:*"
MOST_CUES = 100_000
"""The most cues that one scan takes, or that may wait for one."""
EARLY_S = 60.0
"""How long a cue waits for a scan to begin."""
_AT_ONCE = 16
"""The most cues that go before one readout, so that a whole schedule delays no answer for long."""
_GREETING_MS, _GREETING_IN_SCAN_MS = 20, 200
"""During a scan each look takes the interpreter, perhaps from an answer."""
_MOST_LOGGED = 10


class _Sent(NamedTuple):
    cue: Cue
    arrived_s: float


class Mailbox:
    """The cues of one scan, until they can be given their `time_s`."""

    def __init__(self) -> None:
        self.waiting: deque[_Sent] = deque()
        self.count = 0

    def add(self, sent: _Sent) -> None:
        if self.count >= MOST_CUES:
            raise InputError(f"a scan takes at most {MOST_CUES:,} events and triggers")
        self.count += 1
        self.waiting.append(sent)

    def take(self, clock: ArrivalClock, *, is_last: bool = False) -> Iterator[Cue]:
        """Give the cues in the order in which they came. Until the end, they wait for a settled clock."""
        for _ in range(len(self.waiting) if is_last else min(len(self.waiting), _AT_ONCE)):
            cue, arrived_s = self.waiting[0]
            time_s = cue.time_s
            if time_s is None:
                if clock.zero_s is None or not (clock.is_settled or is_last):
                    return
                time_s = (arrived_s if cue.server_s is None else cue.server_s) - clock.zero_s
            self.waiting.popleft()
            yield cue.at(time_s)


class Inlet:
    """A ZeroMQ ROUTER for the life of the server. Its thread also has new subscribers greeted."""

    def __init__(self, endpoint: str, publisher: Publisher | None) -> None:
        self._publisher, self._context = publisher, zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.maxmsgsize, self._socket.ipv6 = MOST_BYTES, "[" in endpoint
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(
                f"cannot take events on {endpoint}: {zmq.strerror(error.errno or 0)} "
                "(an example: tcp://127.0.0.1:5558)"
            ) from None
        self.endpoint: str = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if publisher:
            publisher.events_endpoint = self.endpoint
        self._lock, self._stopping = threading.Lock(), False
        self._early = Mailbox()
        self._scans: list[Mailbox] = []
        self._refused = 0
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @contextmanager
    def mailbox(self) -> Iterator[Mailbox]:
        """A mailbox for one scan, which begins with the cues that have been waiting for it."""
        with self._lock:
            box, self._early = self._early, Mailbox()
            self._scans.append(box)
        try:
            yield box
        finally:
            with self._lock:
                self._scans.remove(box)

    def shut_down(self) -> None:
        self._stopping = True
        self._thread.join()
        self._context.destroy(linger=0)

    def _serve(self) -> None:
        while not self._stopping:
            if self._socket.poll(_GREETING_IN_SCAN_MS if self._scans else _GREETING_MS):
                *envelope, body = self._socket.recv_multipart()
                self._socket.send_multipart([*envelope, json.dumps(self._answer(body)).encode()])
            self._drop_stale()
            if self._publisher:
                self._publisher.greet()

    def _answer(self, body: bytes) -> dict[str, object]:
        now_s = time.perf_counter()
        try:
            if (cue := parse_cue(body)).kind != "clock":
                if cue.server_s is not None and abs(cue.server_s - now_s) > 86_400:
                    raise InputError("a cue's time is over a day from now, so it is on another clock")
                with self._lock:
                    for box in self._scans or [self._early]:
                        box.add(_Sent(cue, now_s))
        except InputError as error:
            self._refused += 1
            if self._refused <= _MOST_LOGGED:
                log.info("warning: a stimulus program's message was refused: %s", error)
            return {"server_s": now_s, "error": str(error)}
        return {"server_s": now_s}

    def _drop_stale(self) -> None:
        with self._lock:
            early = self._early
            if not early.waiting or time.perf_counter() - early.waiting[0].arrived_s < EARLY_S:
                return
            while early.waiting and time.perf_counter() - early.waiting[0].arrived_s >= EARLY_S:
                early.waiting.popleft()
                early.count -= 1
        text = f"events or triggers were dropped, as no scan began within {EARLY_S:g} s of them"
        log.info("warning: %s", text)
        if self._publisher:
            self._publisher.status("warning", text)
