"""Where stimulus programs ask for the time, and send their events and triggers."""

import json
import logging
import math
import threading
import time
from collections import deque
from typing import NamedTuple

import zmq

from knav.errors import InputError
from knav_server.formats.cues import Cue, parse_cue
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
    """The cues of one scan, or those that wait for the next, until they can be given their `time_s`."""

    def __init__(self, scan: str | None = None) -> None:
        self.scan = scan
        self.waiting: deque[_Sent] = deque()
        self.senders: set[bytes] = set()
        """The programs that were heard from before the scan's stream ended."""
        self.is_closed = False
        """Whether the scan's stream has ended."""
        self._taken: list[_Sent] = []
        self._lock = threading.Lock()

    def add(self, sent: _Sent) -> None:
        """Raises InputError if the scan has had too many."""
        with self._lock:
            if len(self._taken) + len(self.waiting) >= MOST_CUES:
                raise InputError(f"a scan takes at most {MOST_CUES:,} events and triggers")
            self.waiting.append(sent)

    def take(self, clock: ArrivalClock, *, is_last: bool = False) -> list[Cue]:
        """Give the cues in the order in which they came. Until the end, they wait for a settled clock."""
        cues: list[Cue] = []
        while self.waiting and (is_last or len(cues) < _AT_ONCE):
            with self._lock:
                if not self.waiting:
                    break
                cue, arrived_s = self.waiting[0]
                time_s = cue.time_s
                if time_s is None:
                    if clock.zero_s is None or not (clock.is_settled or is_last):
                        break
                    time_s = (arrived_s if cue.server_s is None else cue.server_s) - clock.zero_s
                self._taken.append(self.waiting.popleft())
            cues.append(cue.at(time_s))
        return cues

    def pass_on(self, other: "Mailbox", since_s: float) -> None:
        """Give the other the cues that came after this time, even those that have been taken."""
        with self._lock:
            passed = [sent for sent in (*self._taken, *self.waiting) if sent.arrived_s > since_s]
            self._taken = [sent for sent in self._taken if sent.arrived_s <= since_s]
            self.waiting = deque(sent for sent in self.waiting if sent.arrived_s <= since_s)
        with other._lock:
            other.waiting = deque(sorted((*other.waiting, *passed), key=lambda sent: sent.arrived_s))
        other.senders |= self.senders


class Inlet:
    """A ZeroMQ ROUTER for the life of the server. Its thread also has new subscribers greeted."""

    def __init__(self, endpoint: str, publisher: Publisher | None) -> None:
        self._publisher, self._context = publisher, zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.ipv6 = "[" in endpoint  # With a limit on size, ZeroMQ would hang up without a reply.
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
        self._current: Mailbox | None = None
        self._refused = 0
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def attach(self, box: Mailbox) -> None:
        """From now on cues go to this scan, beginning with those that have been waiting for one."""
        with self._lock:
            self._early.pass_on(box, -math.inf)
            self._current, self._early = box, Mailbox()

    def detach(self, box: Mailbox) -> None:
        """This scan gets no more cues."""
        with self._lock:
            if self._current is box:
                self._current = None

    def take_back(self, box: Mailbox, since_s: float) -> None:
        """The cues since this time were not meant for that scan, and now wait for the next."""
        with self._lock:
            box.pass_on(self._early, max(since_s, time.perf_counter() - EARLY_S))

    def shut_down(self) -> None:
        self._stopping = True
        self._thread.join()
        if count := len(self._early.waiting):
            log.info("warning: %d event(s) or trigger(s) were dropped, as no scan followed them", count)
        self._context.destroy(linger=0)

    def _serve(self) -> None:
        while not self._stopping:
            if self._socket.poll(_GREETING_IN_SCAN_MS if self._current else _GREETING_MS):
                *envelope, body = self._socket.recv_multipart()
                answer = self._answer(envelope[0], body)
                self._socket.send_multipart([*envelope, json.dumps(answer).encode()])
            self._drop_stale()
            if self._publisher:
                self._publisher.greet()

    def _answer(self, sender: bytes, body: bytes) -> dict[str, object]:
        now_s = time.perf_counter()
        try:
            cue = parse_cue(body)
            if cue.server_s is not None and abs(cue.server_s - now_s) > 86_400 and cue.kind != "clock":
                raise InputError("a cue's time is over a day from now, so it is on another clock")
            with self._lock:
                box = self._mailbox(sender, cue)
                if cue.kind != "clock":
                    box.add(_Sent(cue, now_s))
        except InputError as error:
            self._refused += 1
            if self._refused <= _MOST_LOGGED:
                log.info("warning: a stimulus program's message was refused: %s", error)
            return {"server_s": now_s, "error": str(error)}
        return {"server_s": now_s, "scan": box.scan}

    def _mailbox(self, sender: bytes, cue: Cue) -> Mailbox:
        """A program that first speaks after the scanner's close is the next run's, and so is its schedule."""
        current = self._current or self._early
        own = self._early if current.is_closed and sender not in current.senders else current
        if len(own.senders) < MOST_CUES:
            own.senders.add(sender)
        return current if cue.time_s is None else own

    def _drop_stale(self) -> None:
        with self._lock:
            early = self._early
            if not early.waiting or time.perf_counter() - early.waiting[0].arrived_s < EARLY_S:
                return
            while early.waiting and time.perf_counter() - early.waiting[0].arrived_s >= EARLY_S:
                early.waiting.popleft()
        text = f"events or triggers were dropped, as no scan began within {EARLY_S:g} s of them"
        log.info("warning: %s", text)
        if self._publisher:
            self._publisher.status("warning", text)
