"""A listener for stimulus programs. It imports nothing but pyzmq, and may be copied beside an experiment."""

from __future__ import annotations

import json
import re
import select
import socket
import time
from typing import Any

import zmq


class Client:
    """The latest of what a knav server has published. Start it before the scan, and call `poll` often."""

    def __init__(self, endpoint: str = "tcp://127.0.0.1:5556") -> None:
        """`endpoint`: the server's `--publish`, or `udp://HOST:PORT` to listen where its `--udp` sends."""
        self.running = False
        """Whether a scan is under way."""
        self.pose: dict[str, Any] | None = None
        """The latest `pose` message."""
        self.values: dict[str, float] = {}
        """Each region's latest raw value."""
        self.percent: dict[str, float] = {}
        """Each region's latest cleaned signal, over all its slices."""
        self.flagged: set[str] = set()
        """The regions whose latest value is out of the plane, near a rejection, a spike, or lost."""
        if not re.fullmatch(r"(tcp|udp)://.+:\d+|ipc://.+", endpoint):
            raise ValueError(
                f"{endpoint!r} is no endpoint such as tcp://127.0.0.1:5556 or udp://127.0.0.1:5557"
            )
        self._udp: socket.socket | None = None
        if endpoint.startswith("udp://"):
            host, _, port = endpoint[len("udp://") :].rpartition(":")
            self._udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
            self._udp.bind((host.strip("[]"), int(port)))
        else:
            self._subscriber: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
            self._subscriber.subscribe("")
            self._subscriber.connect(endpoint)

    def poll(self, timeout_s: float = 0.0) -> list[dict[str, Any]]:
        """Take all that has come, waiting up to `timeout_s` for the first. Each message has a `topic`."""
        messages: list[dict[str, Any]] = []
        while (message := self._receive(0.0 if messages else timeout_s)) is not None:
            messages.append(message)
        return messages

    def wait(self, topic: str, timeout_s: float = 60.0) -> dict[str, Any]:
        """The next message of a topic. Raises TimeoutError."""
        until_s = time.monotonic() + timeout_s
        while (message := self._receive(max(0.0, until_s - time.monotonic()))) is not None:
            if message["topic"] == topic:
                return message
        raise TimeoutError(f"no {topic!r} message came from knav in {timeout_s:g} s")

    def close(self) -> None:
        if self._udp:
            self._udp.close()
        else:
            self._subscriber.close(linger=0)

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _receive(self, timeout_s: float) -> dict[str, Any] | None:
        message: dict[str, Any]
        if self._udp:
            if not select.select([self._udp], [], [], timeout_s)[0]:
                return None
            message = json.loads(self._udp.recv(65536))
        else:
            if not self._subscriber.poll(round(1000 * timeout_s)):
                return None
            topic, body = self._subscriber.recv_multipart()
            message = {"topic": topic.decode(), **json.loads(body)}
        self._note(message)
        return message

    def _note(self, message: dict[str, Any]) -> None:
        topic = message["topic"]
        if topic == "status":
            if message["event"] == "started":
                self.pose, self.values, self.percent, self.flagged = None, {}, {}, set()
            if message["event"] in ("started", "ended", "error"):
                self.running = message["event"] == "started"
            return
        self.running = True
        if topic == "pose":
            self.pose = message
        elif topic == "roi":
            self.values.update(values := _known(message["values"]))
            self.flagged = self.flagged - set(values) if values else set(message["values"])
            self.flagged.update(values if message["near_rejected"] else message["through_plane"])
        elif topic == "clean" and "spikes" in message:
            self.percent.update(_known(message["percent_all_slices"]))
            self.flagged.update(message["spikes"])


def _known(values: dict[str, float | None]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}
