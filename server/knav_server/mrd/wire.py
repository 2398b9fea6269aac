"""MRD messages on a socket. Samples are received straight into the array that the gadgets get."""

import ctypes
import math
import select
import socket
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from knav.errors import InputError
from knav.text import decode_text
from knav_server.mrd import ismrmrd
from knav_server.mrd.acquisition import Acquisition, check_layout

_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_LONGEST_TEXT = 1 << 26
_PIXEL_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026


CLOSE = struct.pack("<H", Id.CLOSE)


class WireError(InputError):
    """The stream cannot be followed past this point."""


class Disconnected(WireError):
    """The peer went away without a close message."""


@dataclass(frozen=True)
class Text:
    id: Id
    text: str


@dataclass(frozen=True)
class Query:
    number: int
    text: str


@dataclass(frozen=True)
class Skipped:
    """A message that was read past; `what` is its kind, in the plural."""

    what: str


Message = Text | Query | Acquisition | Skipped


def text_message(text: str) -> bytes:
    raw = text.encode(errors="replace")
    return struct.pack("<HI", Id.TEXT, len(raw)) + raw


def gadgetron_error(text: str) -> bytes:
    raw = text.encode(errors="replace")
    return struct.pack("<HQ", Id.ERROR, len(raw)) + raw


def response(query: Query, text: str) -> bytes:
    raw = text.encode()
    return struct.pack("<HQQ", Id.RESPONSE, query.number, len(raw)) + raw


class Wire:
    """One connection. Iterating gives its messages up to the peer's close."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.ended = False
        """Whether the peer's close has come."""
        self.started = False
        """Whether any byte has come."""
        self.arrived_s = 0.0
        """When the latest message began, by `time.perf_counter`."""
        # Without it, the second of two small messages waits 40 ms for an acknowledgement.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._readers: dict[int, Callable[[], Message]] = {
            Id.CONFIG_NAME: lambda: Text(Id.CONFIG_NAME, self._text(1024).partition("\0")[0]),
            Id.CONFIG_TEXT: lambda: Text(Id.CONFIG_TEXT, self._text(self._number("<I"))),
            Id.HEADER: lambda: Text(Id.HEADER, self._text(self._number("<I"))),
            Id.TEXT: lambda: Text(Id.TEXT, self._text(self._number("<I"))),
            Id.QUERY: lambda: Query(self._number("<8xQ"), self._text(self._number("<Q"))),
            Id.ACQUISITION: self._acquisition,
            Id.IMAGE: self._image,
            Id.WAVEFORM: self._waveform,
        }

    def __iter__(self) -> Iterator[Message]:
        while not self.ended:
            number = self._number("<H")
            self.arrived_s = time.perf_counter()
            if number == Id.CLOSE:
                self.ended = True
            elif number in self._readers:
                yield self._readers[number]()
            else:
                hint = "; it looks like MRD v2, which knav does not read" if number == 0x6179 else ""
                raise WireError(f"unknown MRD message id {number}{hint}")

    def send(self, message: bytes) -> None:
        try:
            self.socket.sendall(message)
        except OSError as error:
            raise Disconnected(f"the client stopped taking answers ({error})") from None

    def has_data(self) -> bool:
        """Whether more is waiting to be read."""
        return bool(select.select([self.socket], [], [], 0)[0])

    def _fill(self, buffer: Any) -> None:
        view = memoryview(buffer)
        view = view.cast("B") if view.nbytes else memoryview(b"")
        while view:
            try:
                count = self._receive(view)
            except OSError as error:
                raise Disconnected(f"the connection broke ({error})") from None
            if not count:
                raise Disconnected("the connection ended without a close message")
            self.started = True
            view = view[count:]

    def _receive(self, view: memoryview) -> int:
        if _QUICKACK:
            try:
                return self.socket.recv_into(view, 0, socket.MSG_DONTWAIT)
            except BlockingIOError:  # stock clients hold data back until what they sent is acknowledged
                self.socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        return self.socket.recv_into(view)

    def _bytes(self, count: int) -> bytearray:
        buffer = bytearray(count)
        self._fill(buffer)
        return buffer

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._bytes(struct.calcsize(layout)))[0])

    def _text(self, length: int) -> str:
        if length > _LONGEST_TEXT:
            raise WireError(f"a text message claims {length} bytes; the stream is corrupt")
        return decode_text(bytes(self._bytes(length))).rstrip("\0")

    def _skip(self, count: int) -> None:
        while count:
            count -= len(self._bytes(min(count, 1 << 20)))

    def _acquisition(self) -> Acquisition:
        head = ismrmrd.AcquisitionHeader.from_buffer(self._bytes(ctypes.sizeof(ismrmrd.AcquisitionHeader)))
        try:
            check_layout(head)
        except InputError as error:
            raise WireError(str(error)) from None
        samples, dimensions, coils = head.number_of_samples, head.trajectory_dimensions, head.active_channels
        payload = np.empty(samples * (dimensions + 2 * coils), np.float32)
        self._fill(payload)
        trajectory, data = payload[: samples * dimensions], payload[samples * dimensions :]
        return Acquisition(
            head, trajectory.reshape(samples, dimensions), data.view(np.complex64).reshape(coils, samples)
        )

    def _image(self) -> Skipped:
        head = ismrmrd.ImageHeader.from_buffer(self._bytes(ctypes.sizeof(ismrmrd.ImageHeader)))
        if head.data_type not in _PIXEL_BYTES:
            raise WireError(f"an image has the unknown data type {head.data_type}")
        self._text(self._number("<Q"))
        self._skip(math.prod(head.matrix_size) * head.channels * _PIXEL_BYTES[head.data_type])
        return Skipped("images")

    def _waveform(self) -> Skipped:
        samples, channels = struct.unpack("<28xHH8x", self._bytes(40))
        self._skip(4 * samples * channels)
        return Skipped("waveforms")
