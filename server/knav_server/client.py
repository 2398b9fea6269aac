"""For stimulus programs. It needs only Python 3.8 and pyzmq, and may be copied beside an experiment."""

from __future__ import annotations

import json
import logging
import math
import re
import select
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import zmq

_log = logging.getLogger("knav.client")  # with logging left alone, warnings go to standard error
_SILENCE_S = 3.0
"""A server that has not greeted a subscriber by then is probably not there."""
_TABLES = {
    "pose": "[motion]",
    **{name: f"[{name}]" for name in ("anatomy", "roi", "clean", "neurofeedback", "field", "diffusion")},
}
"""What a configuration needs for each topic."""


class Client:
    """The latest of what a knav server has published. Start it before the scan, and call `poll` often."""

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5556",
        *,
        clock: Callable[[], float] = time.perf_counter,
        events: str | None = None,
    ) -> None:
        """`endpoint`: the server's `--publish`, or `udp://HOST:PORT` to listen where its `--udp` sends.

        `clock` gives your own time in seconds. `events`: the server's `--events`, if not the one it names.
        """
        self.running = False
        """Whether a scan is under way."""
        self.pose: dict[str, Any] | None = None
        """The latest `pose` message."""
        self.values: dict[str, float] = {}
        """Each region's latest raw value."""
        self.percent: dict[str, float] = {}
        """Each region's latest cleaned signal, over all its slices."""
        self.feedback: dict[str, float] = {}
        """The latest value of each signal of `[neurofeedback]`."""
        self.flagged: set[str] = set()
        """The regions whose latest value is out of the plane, near a rejection, a spike, faulty or lost."""
        self.acquired_s: float | None = None
        """When the latest frame was acquired, on your clock."""
        if not re.fullmatch(r"(tcp|udp)://.+:\d+|ipc://.+", endpoint):
            raise ValueError(
                f"{endpoint!r} is no endpoint such as tcp://127.0.0.1:5556 or udp://127.0.0.1:5557"
            )
        if events and not re.fullmatch(r"tcp://.+:\d+|ipc://.+", events):
            raise ValueError(f"{events!r} is no endpoint such as tcp://127.0.0.1:5558")
        self._endpoint, self._clock, self._events = endpoint, clock, events
        self._offer: dict[str, Any] | None = None
        """What the server last said of itself."""
        self._has_heard = False
        self._zero_s: float | None = None
        """The server's time at `time_s` 0."""
        self._unread: deque[dict[str, Any]] = deque()
        self._udp: socket.socket | None = None
        if endpoint.startswith("udp://"):
            host, _, port = endpoint[len("udp://") :].rpartition(":")
            self._udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
            self._udp.bind((host.strip("[]"), int(port)))
        else:
            self._subscriber: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
            self._subscriber.subscribe("")
            self._subscriber.subscribe("hello")
            self._subscriber.connect(endpoint)
        self._line = _Line(events) if events else None

    def connect(self, timeout_s: float = 10.0) -> None:
        """Wait until the server has answered and the clocks are matched. Raises TimeoutError."""
        until_s = time.monotonic() + timeout_s
        while not (self._line and self._line.bounds and (self._offer or self._udp)):
            if message := self._read(0.01):
                self._unread.append(message)
            if self._offer and not self._line:
                raise ConnectionError(
                    "knav takes events only from its own machine; start it with --events tcp://ADDRESS:5558"
                )
            if time.monotonic() > until_s:
                raise TimeoutError(f"knav has not answered in {timeout_s:g} s. {self._hint(None)}")

    def poll(self, timeout_s: float = 0.0) -> list[dict[str, Any]]:
        """Take all that has come, waiting up to `timeout_s` for the first. Each message has a `topic`.

        If a scan is running, it stops at that scan's end, so that a loop cannot run on into the next scan.
        """
        messages: list[dict[str, Any]] = []
        was_running = self.running
        while (message := self._receive(0.0 if messages else timeout_s)) is not None:
            messages.append(message)
            if was_running and not self.running:
                break
        return messages

    def wait(self, topic: str, timeout_s: float = 60.0) -> dict[str, Any]:
        """The next message of a topic. Warns if none is to be expected. Raises TimeoutError."""
        start_s, said = time.monotonic(), ""
        while True:
            left_s = start_s + timeout_s - time.monotonic()
            if (message := self._receive(min(max(0.0, left_s), 0.25))) and message["topic"] == topic:
                return message
            hint = self._hint(topic)
            if message and message["topic"] == "status" and message["event"] in ("ended", "error"):
                _log.warning("knav: still waiting for %r, and the scan is over: %s", topic, message["text"])
            if left_s <= 0 and not message:
                raise TimeoutError(
                    f"no {topic!r} message came from knav in {timeout_s:g} s. {hint}".strip(". ")
                )
            is_known = self._offer or (time.monotonic() - start_s > _SILENCE_S and not self._udp)
            if hint and hint != said and is_known:
                _log.warning("knav: still waiting for %r. %s", topic, said := hint)

    def send_event(
        self,
        trial_type: str,
        duration: float = 0.0,
        *,
        at: float | None = None,
        time_s: float | None = None,
        modulation: float = 1.0,
    ) -> None:
        """An event of `duration` s begins now, `at` a time on your clock, or at the scan's `time_s`."""
        if not (isinstance(trial_type, str) and 0 < len(trial_type.strip()) <= len(trial_type) <= 200):
            raise ValueError(f"trial_type must be a text of 1 to 200 characters, not {trial_type!r:.60}")
        if not (0 <= duration < math.inf and math.isfinite(modulation)):
            raise ValueError("duration must be 0 or more seconds, and modulation a finite number")
        fields = {"trial_type": trial_type, "duration": float(duration), "modulation": float(modulation)}
        self._send({"kind": "event", **fields}, at, time_s)

    def send_trigger(self, *, at: float | None = None) -> None:
        """Mark a moment, such as a pulse from the scanner: now, or `at` a time on your clock."""
        self._send({"kind": "trigger"}, at, None)

    @property
    def time_s(self) -> float | None:
        """The scan's `time_s` at this moment; None until its first result."""
        if self._zero_s is None or not (self._line and self._line.bounds):
            return None
        return time.perf_counter() + self._line.offset_s - self._zero_s

    @property
    def clock_error_s(self) -> float:
        """The most by which your clock and the server's can be mismatched."""
        return self._line.error_s if self._line and self._line.bounds else math.inf

    def close(self) -> None:
        if self._line:
            self._line.close()
        if self._udp:
            self._udp.close()
        else:
            self._subscriber.close(linger=0)

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, cue: dict[str, Any], at: float | None, time_s: float | None) -> None:
        if (at is not None and time_s is not None) or not math.isfinite(at or time_s or 0):
            raise ValueError("give one finite time, as at or as time_s")
        when_s = time.perf_counter() if at is None else at - self._own_offset_s()
        self.connect()
        assert self._line
        when = (
            {"server_s": float(when_s + self._line.offset_s)} if time_s is None else {"time_s": float(time_s)}
        )
        self._line.ask({**cue, **when})

    def _own_offset_s(self) -> float:
        """Your clock less `time.perf_counter`. It is read anew each time, since you may reset yours."""
        readings = [(time.perf_counter(), self._clock(), time.perf_counter()) for _ in range(2)]
        before_s, own_s, after_s = min(readings, key=lambda reading: reading[2] - reading[0])
        return own_s - (before_s + after_s) / 2

    def _hint(self, topic: str | None) -> str:
        if self._offer is None and self._has_heard:  # an older server, or UDP in mid-scan
            return "" if topic else "It has not said where it takes events: give the client its --events"
        if self._offer is None:
            option = "--udp" if self._udp else "--publish"
            when = " It sends nothing over UDP until a scan starts." if self._udp else ""
            return f"Nothing has come from {self._endpoint}: is knav serve running, with that {option}?{when}"
        if topic is None:
            return f"It takes events on {self._offer['events_endpoint']}: is that port open?"
        if topic in self._offer["topics"] or (self._offer["has_gadgets"] and topic not in _TABLES):
            return ""
        whose = "This scan's" if self._offer["running"] else "The server's"
        cure = f": does it lack a {_TABLES[topic]} table?" if topic in _TABLES else "."
        return f"{whose} configuration gives only {', '.join(self._offer['topics'])}{cure}"

    def _receive(self, timeout_s: float) -> dict[str, Any] | None:
        until_s = time.monotonic() + timeout_s
        message = self._unread.popleft() if self._unread else None
        while message is None:
            left_s = max(0.0, until_s - time.monotonic())
            if (message := self._read(min(left_s, 0.25))) is None and not left_s:
                return None
        if "time_s" in message:
            message["clock_s"] = None
            if message.get("server_s") is not None:
                self._zero_s = message["server_s"] - message["time_s"]
                if self._line and self._line.bounds:
                    message["clock_s"] = message["server_s"] - self._line.offset_s + self._own_offset_s()
        self._note(message)
        return message

    def _read(self, timeout_s: float) -> dict[str, Any] | None:
        message: dict[str, Any]
        if self._udp:
            has_come = bool(select.select([self._udp], [], [], 0)[0])
        else:
            has_come = bool(self._subscriber.poll(0))
        if self._line and not (has_come and self._line.bounds):  # a value does not wait for the clock
            self._line.keep_time()
        if self._udp:
            if not (has_come or select.select([self._udp], [], [], timeout_s)[0]):
                return None
            message = json.loads(self._udp.recv(65536))
        else:
            if not (has_come or self._subscriber.poll(math.ceil(1000 * timeout_s))):
                return None
            topic, body = self._subscriber.recv_multipart()
            message = {"topic": topic.decode(), **json.loads(body)}
        self._has_heard = True
        if message["topic"] == "status" and "events_endpoint" in message:
            self._meet(message)
            if message["event"] == "hello":
                return self._read(0.0)
        return message

    def _meet(self, offer: dict[str, Any]) -> None:
        self._offer, endpoint = offer, self._events or _reachable(offer["events_endpoint"], self._endpoint)
        if self._line and self._line.endpoint != endpoint:  # the server has been started again
            self._line.close()
            self._line = None
        if endpoint and not self._line:
            self._line = _Line(endpoint)

    def _note(self, message: dict[str, Any]) -> None:
        topic = message["topic"]
        if topic == "status":
            if message["event"] == "started":
                self.pose, self.values, self.percent, self.flagged = None, {}, {}, set()
                self.feedback, self.acquired_s, self._zero_s = {}, None, None
            if message["event"] in ("started", "ended", "error"):
                self.running = message["event"] == "started"
            return
        self.running = True
        if topic == "pose":
            self.pose = message
        elif topic == "roi":
            self.acquired_s = message.get("clock_s")
            self.values.update(values := _known(message["values"]))
            self.flagged = self.flagged - set(values) if values else set(message["values"])
            is_doubtful = message["near_rejected"] or message.get("receiver_fault")
            self.flagged.update(values if is_doubtful else message["through_plane"])
        elif topic == "neurofeedback":
            self.feedback.update(_known(message["values"]))
        elif topic == "clean" and "spikes" in message:
            self.percent.update(_known(message["percent_all_slices"]))
            self.flagged.update(message["spikes"])


class _Line:
    """To the server's `--events`. Each answer has the server's time, from between asking and hearing."""

    _DRIFT = 1e-4
    """The most by which two clocks part, in s/s."""
    _PATIENCE_S = 0.002
    """An answer is waited for this long. One that is read later says less of the clock."""

    def __init__(self, endpoint: str) -> None:
        self.endpoint = endpoint
        self.bounds: tuple[float, float] | None = None
        """The least and most that the server's clock can be ahead of `time.perf_counter`."""
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        for option, value in ((zmq.SNDHWM, 200_000), (zmq.RCVHWM, 200_000), (zmq.IPV6, "[" in endpoint)):
            self._socket.setsockopt(option, value)
        self._socket.connect(endpoint)
        self._heard_s = self._asked_s = -math.inf
        self._answers = self._unanswered = 0

    @property
    def offset_s(self) -> float:
        return sum(self.bounds or ()) / 2

    @property
    def error_s(self) -> float:
        least_s, most_s = self.bounds or (-math.inf, math.inf)
        return (most_s - least_s) / 2 + self._DRIFT * (time.perf_counter() - self._heard_s)

    def keep_time(self) -> None:
        """Ask twice a second, and more often at first."""
        self._hear(0.0)
        every_s = 5.0 if self._unanswered else 0.5 if self._answers > 8 else 0.0
        if time.perf_counter() - self._asked_s > every_s:
            self.ask({"kind": "clock"})

    def ask(self, request: dict[str, Any]) -> None:
        self._asked_s, self._unanswered = time.perf_counter(), self._unanswered + 1
        try:  # the server sends the first frame back
            self._socket.send_multipart(
                [repr(self._asked_s).encode(), json.dumps(request).encode()], zmq.NOBLOCK
            )
        except zmq.Again:
            raise ConnectionError(f"knav no longer takes what is sent to {self.endpoint}") from None
        self._hear(self._PATIENCE_S)

    def close(self) -> None:
        self._hear(0.0)
        self._socket.close(linger=500 if self._unanswered and self.bounds else 0)

    def _hear(self, timeout_s: float) -> None:
        while self._unanswered and self._socket.poll(round(1000 * timeout_s)):
            asked, body = self._socket.recv_multipart()
            now_s, answer, timeout_s = time.perf_counter(), json.loads(body), 0.0
            least_s, most_s = answer["server_s"] - now_s, answer["server_s"] - float(asked)
            most_s += self._DRIFT * (now_s - float(asked))
            if self.bounds:
                slack_s = self._DRIFT * (now_s - self._heard_s)
                both = max(least_s, self.bounds[0] - slack_s), min(most_s, self.bounds[1] + slack_s)
                if both[0] <= both[1]:  # or else a clock has jumped
                    least_s, most_s = both
            self.bounds, self._heard_s = (least_s, most_s), now_s
            self._answers += 1
            self._unanswered = 0 if float(asked) == self._asked_s else self._unanswered
            if "error" in answer:
                _log.warning("knav refused an event or trigger: %s", answer["error"])


def _reachable(named: str, listened: str) -> str | None:
    """The endpoint that the server names, as seen from here: on the host that is listened to."""
    host = "127.0.0.1" if listened.startswith("ipc://") else listened[len("tcp://") :].rpartition(":")[0]
    own, _, port = named[len("tcp://") :].rpartition(":")
    is_local = [name.startswith("127.") or name in ("localhost", "[::1]") for name in (host, own)]
    if named.startswith("ipc://") or is_local[1]:
        return named if is_local[0] else None
    if listened.startswith("udp://") and not is_local[0]:  # that host is the listener's own
        return None if own in ("0.0.0.0", "[::]") else named
    return (f"tcp://{host}:{port}" if own in ("0.0.0.0", "[::]") else named) if named else None


def _known(values: dict[str, float | None]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}
