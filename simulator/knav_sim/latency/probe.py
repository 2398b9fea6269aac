"""A client that plays a script on the clock, whether or not answers have come, and times them."""

import json
import select
import socket
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from knav.errors import InputError
from knav.text import decode_text
from knav_sim.latency.script import Script, stamp
from knav_sim.link import connect, greeting
from knav_sim.mrd import ismrmrd

_PATIENCE_S = 60.0
_TIMING_QUERY = b"knav::timing"


@dataclass
class Timings:
    """The round trips in seconds, by repetition. An answer that never came has infinity."""

    pose: list[float] = field(default_factory=list)
    roi: list[float] = field(default_factory=list)
    rejected: int = 0
    server: dict[str, Any] = field(default_factory=dict)
    """The server's own times, if it is knav."""


def probe(
    address: str,
    script: Script,
    repetitions: int,
    tr_s: float,
    *,
    preset: str = "",
    advance: Callable[[], None] = lambda: None,
) -> Timings:
    """Play a script to a server, and time its answers.

    A navigator's parts go back to back, and its spiral half a TR later. A round trip runs from before the
    first byte is written until the whole answer has been read.
    """
    with connect(address) as connection:
        connection.settimeout(_PATIENCE_S)
        client = _Client(connection, address)
        try:
            connection.sendall(greeting(script.xml, preset) + script.noise)
            start_s, counter = time.perf_counter() + script.pause_s, 100
            for repetition in range(repetitions):
                at = repetition % len(script.navigators)
                for half, messages in enumerate((script.navigators[at], script.spirals[at])):
                    time_s = (repetition + half / 2) * tr_s
                    client.listen_until(start_s + time_s)
                    for message in messages:
                        counter += 1
                        stamp(message, counter, repetition, time_s)
                    now_s = time.perf_counter()
                    # If the server has held the client up, that wait is part of this round trip.
                    client.send(
                        messages,
                        counter,
                        half,
                        now_s if now_s < start_s + time_s + tr_s else start_s + time_s,
                    )
                client.listen_until(start_s + time_s + tr_s / 4)
                advance()
            connection.sendall(struct.pack("<HQQQ", 6, 0, 0, len(_TIMING_QUERY)) + _TIMING_QUERY + b"\4\0")
            while client.read():
                pass
        except OSError as error:
            raise InputError(f"the server at {address} went away ({error})") from None
    return client.timings


class _Client:
    """The probe's end of the connection, which notes when each answer has been read."""

    def __init__(self, connection: socket.socket, address: str) -> None:
        self._connection, self._address = connection, address
        self._open: dict[int, tuple[list[float], int, float]] = {}
        self.timings = Timings()

    def send(self, messages: list[bytearray], counter: int, is_spiral: int, since_s: float) -> None:
        for message in messages:
            self._connection.sendall(message)
        if messages:
            times = self.timings.roi if is_spiral else self.timings.pose
            self._open[counter] = (times, len(times), since_s)
            times.append(float("inf"))

    def listen_until(self, until_s: float) -> None:
        while select.select([self._connection], [], [], max(0.0, until_s - time.perf_counter()))[0]:
            if not self.read():
                raise InputError(f"the server at {self._address} closed the scan early")

    def read(self) -> bool:
        """Read one message, and return False if it is the close."""
        number = self._number(2)
        if number == 1022:
            raw = self._bytes(206)
            head = ismrmrd.ImageHeader.from_buffer(raw)
            columns, rows, layers = head.matrix_size
            self._bytes(int.from_bytes(raw[198:], "little") + 4 * columns * rows * layers * head.channels)
            now_s = time.perf_counter()
            if waiting := self._open.pop(head.user_int[0], None):
                times, index, since_s = waiting
                times[index] = now_s - since_s
            self.timings.rejected += head.image_series_index == 1 and head.user_int[1] == 2
        elif number == 7:
            self._bytes(8)
            text = self._bytes(self._number(8))
            self.timings.server = json.loads(text) if text.startswith(b"{") else {}
        elif number == 5:
            if (said := decode_text(bytes(self._bytes(self._number(4))))).startswith("ERROR"):
                raise InputError(f"the server at {self._address} says: {said.removeprefix('ERROR').strip()}")
        elif number != 4:
            raise InputError(f"the server at {self._address} sent message {number}; answers must be images")
        return number != 4

    def _number(self, size: int) -> int:
        return int.from_bytes(self._bytes(size), "little")

    def _bytes(self, count: int) -> bytearray:
        raw = bytearray()
        while len(raw) < count:
            if not (piece := self._connection.recv(min(count - len(raw), 1 << 20))):
                raise OSError("it sent no close")
            raw += piece
        return raw
