"""Results to any number of subscribers, over ZeroMQ PUB."""

import json
import math
import threading
from collections.abc import Mapping
from typing import Any

import zmq

from knav.errors import InputError
from knav.stream import Notice, PoseResult, Result, RoiResult, SavedReference
from knav_server.outlets import Outlet

_POSE_FIELDS = ("status", "offset_hz", "quality", "uncertainty_deg", "uncertainty_mm", "limited")


class Publisher(Outlet):
    """One socket for the life of the server, shared by its scans. A slow subscriber delays nothing."""

    def __init__(self, endpoint: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm = 100_000
        self._lock = threading.Lock()
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.shut_down()
            raise InputError(
                f"cannot publish on {endpoint}: {zmq.strerror(error.errno or 0)} (an example: tcp://127.0.0.1:5556)"
            ) from None
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def put(self, result: Result) -> None:
        if isinstance(result, Notice):
            self.status("notice", result.text)
        if isinstance(result, Notice | SavedReference):
            return
        body: dict[str, Any] = {"scan_counter": result.scan_counter, "time_s": result.time_s}
        if isinstance(result, PoseResult):
            body |= {name: getattr(result, name) for name in _POSE_FIELDS}
            body["rotation"] = result.pose.rotation.tolist()
            body["translation_mm"] = result.pose.translation_mm.tolist()
            self._send("pose", body)
        elif isinstance(result, RoiResult):
            body["repetition"], body["slice"] = result.repetition, result.slice
            self._send("roi", body | {"values": _without_nan(result.values)})
        else:
            self._send(result.topic, body | {"values": _without_nan(result.values)})

    def status(self, event: str, text: str) -> None:
        self._send("status", {"event": event, "text": text})

    def shut_down(self) -> None:
        with self._lock:
            self._context.destroy(linger=1000)

    def _send(self, topic: str, body: dict[str, Any]) -> None:
        frames = [topic.encode(), json.dumps(body).encode()]
        with self._lock:
            if not self._socket.closed:
                self._socket.send_multipart(frames)


def _without_nan(values: Mapping[str, float]) -> dict[str, float | None]:
    """JSON has no NaN."""
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
