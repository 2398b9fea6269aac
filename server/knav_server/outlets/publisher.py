"""Results to any number of listeners, over ZeroMQ PUB, UDP and Lab Streaming Layer."""

import json
import logging
import socket
import threading
from collections.abc import Callable, Sequence
from typing import Protocol

import zmq

from knav.errors import InputError
from knav.stream import Notice, Record, Result, Stimulus, Trigger
from knav_server.config import Config
from knav_server.outlets import Outlet
from knav_server.stages.stage import Body, when, without_nan

log = logging.getLogger("knav")
_ASKS_FOR_HELLO = b"\1hello"
"""A subscription to `hello`. As a client makes it last, the greeting shows that its others are in force."""
_TOPICS = {"motion": "pose"} | {
    name: name for name in ("field", "anatomy", "roi", "clean", "neurofeedback", "diffusion")
}
"""The topics, by the table of the configuration that gives them."""


class Channel(Protocol):
    """One way to reach listeners. `Publisher` opens those that the server's options ask for."""

    def send(self, topic: str, body: Body) -> None:
        """Send a message. This must not block, since it is called on the scan's threads."""

    def close(self) -> None: ...


class ZeroMq:
    """A ZeroMQ PUB socket. Each message has two frames: its topic, and its body as JSON."""

    def __init__(self, endpoint: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)  # to subscribers it is a PUB
        self._socket.sndhwm = 100_000
        self._socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot publish on {endpoint}: {zmq.strerror(error.errno or 0)} (an example: tcp://127.0.0.1:5556)"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, topic: str, body: Body) -> None:
        self._socket.send_multipart([topic.encode(), json.dumps(body).encode()])

    def has_newcomer(self) -> bool:
        """Whether anyone has asked for a greeting since the last call."""
        is_asked = False
        for _ in range(1000):  # the senders wait meanwhile
            if not self._socket.poll(0):
                break
            is_asked |= self._socket.recv() == _ASKS_FOR_HELLO
        return is_asked

    def close(self) -> None:
        self._context.destroy(linger=1000)


class Udp:
    """A datagram per message: its body, with the topic as one more field."""

    def __init__(self, address: str) -> None:
        host, _, port = address.removeprefix("udp://").rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 65536):
            raise InputError(f"--udp {address}: is not HOST:PORT, such as 127.0.0.1:5557")
        try:
            found = socket.getaddrinfo(host.strip("[]"), int(port), type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"--udp {address}: {error}") from None
        first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        family, self._address = first[0], first[4]
        self._name, self._has_failed = address, False
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def send(self, topic: str, body: Body) -> None:
        try:
            self._socket.sendto(json.dumps({"topic": topic, **body}).encode(), self._address)
        except OSError as error:
            if not self._has_failed:
                log.info(
                    "warning: a message to --udp %s was lost (%s); more may be", self._name, error.strerror
                )
            self._has_failed = True

    def close(self) -> None:
        self._socket.close()


class Publisher:
    """Open for the life of the server. Every message names its scan. A slow listener delays nothing."""

    def __init__(
        self, endpoint: str | None, udp: Sequence[str], config: Config, *, lsl: bool = False
    ) -> None:
        """The `config` is the server's own, which a scan may replace."""
        self._config = self._scan_config = config
        self._running: str | None = None
        self._zeromq: ZeroMq | None = None
        self.events_endpoint = ""
        """The endpoint to which stimulus programs send. Listeners are told of it."""
        self._channels: list[Channel] = []
        self._lock = threading.Lock()
        self.endpoint = ""
        try:
            if endpoint:
                self._zeromq = ZeroMq(endpoint)
                self._channels.append(self._zeromq)
                self.endpoint = self._zeromq.endpoint
            self._channels.extend(map(Udp, udp))
            if lsl:
                from knav_server.outlets.lsl import Lsl

                self._channels.append(Lsl(config))
        except InputError:
            self.shut_down()
            raise

    def status(self, event: str, text: str, scan: str | None = None, config: Config | None = None) -> None:
        """Publish a status message. That of a scan's start comes with its configuration."""
        if event in ("started", "ended", "error"):
            self._running, self._scan_config = scan if event == "started" else None, config or self._config
        self.send("status", {"event": event, "text": text} | (self._offer() if config else {}), scan)

    def greet(self) -> None:
        """Tell new subscribers what they can expect. Call it often."""
        with self._lock:
            if self._channels and self._zeromq and self._zeromq.has_newcomer():
                self._zeromq.send(
                    "status", {"event": "hello", "text": "", "scan": self._running} | self._offer()
                )

    def _offer(self) -> Body:
        return {
            "events_endpoint": self.events_endpoint,
            "topics": _topics(self._scan_config),
            "has_gadgets": bool(self._scan_config.gadgets),
            "running": self._running is not None,
        }

    def shut_down(self) -> None:
        with self._lock:
            while self._channels:
                self._channels.pop().close()

    def send(self, topic: str, body: Body, scan: str | None) -> None:
        body = body | {"scan": scan}
        with self._lock:
            for channel in self._channels:
                channel.send(topic, body)


def _topics(config: Config) -> list[str]:
    """Return the built-in topics that a configuration publishes. A lab's own gadgets may add others."""
    return [
        "status",
        "event",
        "trigger",
        *(topic for name, topic in _TOPICS.items() if getattr(config, name)),
        *(["shot"] if config.motion else []),
    ]


class Messages(Outlet):
    """One scan's results, as its stages word them."""

    def __init__(
        self, publish: Callable[[str, Body], None], config: Config, zero_s: Callable[[], float | None]
    ) -> None:
        """The function `publish` takes a topic and a body; `zero_s` gives the server's time at `time_s` 0."""
        self._publish, self._stages, self._zero_s = publish, config.stages(), zero_s

    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            self._publish("status", {"event": "notice", "text": result.text})
        elif isinstance(result, Record):
            self._send(result.topic, when(result) | {"values": without_nan(result.values)})
        elif isinstance(result, Stimulus | Trigger):
            self._send("event" if isinstance(result, Stimulus) else "trigger", vars(result))
        else:
            for stage in self._stages:
                if message := stage.message(result):
                    self._send(*message)

    def _send(self, topic: str, body: Body) -> None:
        time_s, zero_s = body.get("time_s"), self._zero_s()
        server_s = None if time_s is None or zero_s is None else zero_s + time_s
        self._publish(topic, body | {"server_s": server_s})
