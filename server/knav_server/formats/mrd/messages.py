"""MRD messages, from a socket or a file. Samples are received straight into the gadgets' array."""

import ctypes
import math
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import decode_text
from knav_server.formats.cues import MARK, Cue, parse_cue
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import MOST_BYTES, Acquisition, check_layout
from knav_server.formats.mrd.image import PIXEL_TYPES, RawImage
from knav_server.formats.mrd.waveform import LAYOUT, RawWaveform, WaveformHead

_LONGEST_TEXT = 1 << 24
_HEAD_BYTES = ctypes.sizeof(ismrmrd.AcquisitionHeader)
_SOME_HEAD = bytearray(ismrmrd.AcquisitionHeader(version=1, number_of_samples=1, active_channels=1))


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
    FEEDBACK = 1028


CLOSE = struct.pack("<H", Id.CLOSE)


class WireError(InputError):
    """The stream cannot be followed past this point."""


class Disconnected(WireError):
    """The stream stopped short of its close message."""


@dataclass(frozen=True)
class Text:
    id: Id
    text: str
    terminated: bool = False
    """Whether a NUL came with it."""


@dataclass(frozen=True)
class Query:
    number: int
    text: str


Data = Acquisition | RawImage | RawWaveform | Cue
"""What a scan is fed."""
Message = Text | Query | Data


def text_message(text: str, number: Id = Id.TEXT) -> bytes:
    raw = text.encode(errors="replace")
    return struct.pack("<HI", number, len(raw)) + raw


def gadgetron_error(text: str) -> bytes:
    raw = text.encode(errors="replace")
    return struct.pack("<HQ", Id.ERROR, len(raw)) + raw


def response(query: Query, text: str) -> bytes:
    raw = text.encode()
    return struct.pack("<HQQ", Id.RESPONSE, query.number, len(raw)) + raw


class Payload(NamedTuple):
    """Room for an acquisition's arrays."""

    whole: memoryview
    trajectory: Array
    data: Array

    @classmethod
    def of(cls, samples: int, dimensions: int, coils: int) -> "Payload":
        floats = np.empty(samples * (dimensions + 2 * coils), np.float32)
        trajectory, data = floats[: samples * dimensions], floats[samples * dimensions :].view(np.complex64)
        whole = floats.view(np.uint8).data
        return cls(whole, trajectory.reshape(samples, dimensions), data.reshape(coils, samples))


class Eager(Protocol):
    """What wants the next acquisition as soon as it is in, if it is one that it `expects`."""

    payload: Payload

    def expects(self, head: bytes | bytearray) -> bool: ...

    def give(self, trajectory: Array, data: Array) -> None: ...


def _room_for(raw_head: bytearray) -> tuple[Acquisition, memoryview]:
    """An acquisition, and the bytes of its arrays, which are still to be read."""
    try:
        check_layout(head := ismrmrd.AcquisitionHeader.from_buffer(raw_head))
    except InputError as error:
        raise WireError(str(error)) from None
    whole, trajectory, data = Payload.of(
        head.number_of_samples, head.trajectory_dimensions, head.active_channels
    )
    return Acquisition(head, trajectory, data), whole


class Reader:
    """Iterating gives the messages of a byte stream, up to its close."""

    def __init__(self, read_into: Callable[[memoryview], int | None]) -> None:
        """`read_into` fills the start of a buffer and says how far; nothing means that the stream is over."""
        self._read_into = read_into
        self.ended = False
        """Whether the close has come."""
        self.started = False
        """Whether any byte has come."""
        self.arrived_s = 0.0
        """When the latest message began, by `time.perf_counter`."""
        self.raw: list[memoryview] = []
        """The bytes of the latest message, uncopied."""
        self.eager: Eager | None = None
        self._readers: dict[int, Callable[[], Message]] = {
            Id.CONFIG_NAME: lambda: Text(Id.CONFIG_NAME, self._text(1024).partition("\0")[0]),
            Id.CONFIG_TEXT: self._configuration,
            Id.HEADER: lambda: Text(Id.HEADER, self._text(self._number("<I"))),
            Id.TEXT: self._text_or_cue,
            Id.QUERY: lambda: Query(self._number("<8xQ"), self._text(self._number("<Q"))),
            Id.ACQUISITION: self._acquisition,
            Id.IMAGE: self._image,
            Id.WAVEFORM: self._waveform,
        }

    def __iter__(self) -> Iterator[Message]:
        while not self.ended:
            self.raw = []
            number = int.from_bytes(self._bytes(2), "little")
            self.arrived_s = time.perf_counter()
            if number == Id.CLOSE:
                self.ended = True
            elif number in self._readers:
                yield self._readers[number]()
            else:
                hint = "; it looks like MRD v2, which knav does not read" if number == 0x6179 else ""
                raise WireError(f"unknown MRD message id {number}{hint}")

    @staticmethod
    def rehearse() -> None:
        """What an acquisition takes beside its bytes, to warm the caches."""
        _room_for(_SOME_HEAD)

    def _fill(self, buffer: Any) -> None:
        view = memoryview(buffer)
        if view.nbytes:
            self.raw.append(view := view.cast("B"))
            while view:
                if not (count := self._read_into(view)):
                    raise Disconnected("the stream ended without a close message")
                self.started = True
                view = view[count:]

    def _bytes(self, count: int) -> bytearray:
        buffer = bytearray(count)
        self._fill(buffer)
        return buffer

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._bytes(struct.calcsize(layout)))[0])

    def _configuration(self) -> Text:
        return Text(Id.CONFIG_TEXT, self._text(self._number("<I")), self.raw[-1][-1] == 0)

    def _text_or_cue(self) -> Text | Cue:
        text = self._text(self._number("<I"))
        return parse_cue(text.removeprefix(MARK)) if text.startswith(MARK) else Text(Id.TEXT, text)

    def _text(self, length: int) -> str:
        if length > _LONGEST_TEXT:
            raise WireError(f"a text message claims {length} bytes; the stream is corrupt")
        return decode_text(bytes(self._bytes(length))).rstrip("\0")

    def _payload(self, count: int) -> Array:
        if count > MOST_BYTES:
            raise WireError(f"a message claims {count} bytes; the stream is corrupt")
        self._fill(payload := np.empty(count, np.uint8))
        return payload

    def _acquisition(self) -> Acquisition:
        raw, eager = self._bytes(_HEAD_BYTES), self.eager
        if eager and eager.expects(raw):
            whole, trajectory, data = eager.payload
            self._fill(whole)
            eager.give(trajectory, data)
            return Acquisition(ismrmrd.AcquisitionHeader.from_buffer(raw), trajectory, data)
        acquisition, whole = _room_for(raw)
        self._fill(whole)
        return acquisition

    def _image(self) -> RawImage:
        head = ismrmrd.ImageHeader.from_buffer(self._bytes(ctypes.sizeof(ismrmrd.ImageHeader)))
        if head.data_type not in PIXEL_TYPES:
            raise WireError(f"an image has the unknown data type {head.data_type}")
        meta, shape = self._text(self._number("<Q")), (head.channels, *head.matrix_size[::-1])
        kind = PIXEL_TYPES[head.data_type]
        return RawImage(head, meta, self._payload(math.prod(shape) * kind.itemsize).view(kind).reshape(shape))

    def _waveform(self) -> RawWaveform:
        head = WaveformHead(*LAYOUT.unpack(self._bytes(LAYOUT.size)))
        shape = head.channels, head.number_of_samples
        return RawWaveform(head, self._payload(4 * math.prod(shape)).view("<u4").reshape(shape))
