"""MRD messages, from a socket or a file. Samples are received straight into the gadgets' array."""

import ctypes
import math
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.text import decode_text
from knav_server.formats.cues import MARK, Cue, parse_cue
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import MOST_BYTES, Acquisition, check_layout, over_limit
from knav_server.formats.mrd.image import PIXEL_TYPES, RawImage
from knav_server.formats.mrd.waveform import LAYOUT, RawWaveform, WaveformHead

_LONGEST_TEXT = 1 << 24
_HEAD_BYTES = ctypes.sizeof(ismrmrd.AcquisitionHeader)


class Id(IntEnum):
    """The number with which each kind of message begins."""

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
    """A message that holds text: a configuration, its name, the MRD header or a remark."""

    id: Id
    raw: bytes
    """Its bytes as they came, since XML declares its own encoding."""
    terminated: bool = False
    """Whether a NUL came with it."""

    @property
    def text(self) -> str:
        """The decoded text, without any NUL at its end."""
        return _decoded(self.raw)


@dataclass(frozen=True)
class Query:
    """A question from the client, whose response must repeat its number."""

    number: int
    text: str


Data = Acquisition | RawImage | RawWaveform | Cue
"""What a scan is fed."""
Message = Text | Query | Data


def _decoded(raw: bytes) -> str:
    return decode_text(raw).rstrip("\0")


def text_message(text: str | bytes, number: Id = Id.TEXT) -> bytes:
    """The bytes of a message that holds text, or text that is encoded already."""
    raw = text if isinstance(text, bytes) else text.encode(errors="replace")
    return struct.pack("<HI", number, len(raw)) + raw


def gadgetron_error(text: str) -> bytes:
    """The bytes of the message by which a step of a Gadgetron chain reports its failure."""
    raw = text.encode(errors="replace")
    return struct.pack("<HQ", Id.ERROR, len(raw)) + raw


def response(query: Query, text: str) -> bytes:
    """The bytes of the response to a query."""
    raw = text.encode()
    return struct.pack("<HQQ", Id.RESPONSE, query.number, len(raw)) + raw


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
        self._readers: dict[int, Callable[[], Message]] = {
            Id.CONFIG_NAME: lambda: Text(Id.CONFIG_NAME, self._text(1024).partition(b"\0")[0]),
            Id.CONFIG_TEXT: self._configuration,
            Id.HEADER: lambda: Text(Id.HEADER, self._text(self._number("<I"))),
            Id.TEXT: self._text_or_cue,
            Id.QUERY: lambda: Query(self._number("<8xQ"), _decoded(self._text(self._number("<Q")))),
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
        raw = self._text(self._number("<I"))
        return Text(Id.CONFIG_TEXT, raw, self.raw[-1][-1] == 0)

    def _text_or_cue(self) -> Text | Cue:
        message = Text(Id.TEXT, self._text(self._number("<I")))
        return parse_cue(text.removeprefix(MARK)) if (text := message.text).startswith(MARK) else message

    def _text(self, length: int) -> bytes:
        if length > _LONGEST_TEXT:
            raise WireError(f"a header or other text declares {over_limit(length, _LONGEST_TEXT)}")
        return bytes(self._bytes(length))

    def _payload(self, count: int, what: str) -> Array:
        if count > MOST_BYTES:
            raise WireError(f"{what} declares {over_limit(count, MOST_BYTES)}")
        self._fill(payload := np.empty(count, np.uint8))
        return payload

    def _acquisition(self) -> Acquisition:
        head = ismrmrd.AcquisitionHeader.from_buffer(self._bytes(_HEAD_BYTES))
        try:
            check_layout(head)
        except InputError as error:
            raise WireError(str(error)) from None
        samples, dimensions, coils = head.number_of_samples, head.trajectory_dimensions, head.active_channels
        floats = np.empty(samples * (dimensions + 2 * coils), np.float32)
        # The views are made first, while the samples are still on their way.
        trajectory = floats[: samples * dimensions].reshape(samples, dimensions)
        data = floats[samples * dimensions :].view(np.complex64).reshape(coils, samples)
        acquisition = Acquisition(head, trajectory, data)
        self._fill(floats)
        return acquisition

    def _image(self) -> RawImage:
        head = ismrmrd.ImageHeader.from_buffer(self._bytes(ctypes.sizeof(ismrmrd.ImageHeader)))
        if head.data_type not in PIXEL_TYPES:
            raise WireError(f"an image has the unknown data type {head.data_type}")
        meta, shape = _decoded(self._text(self._number("<Q"))), (head.channels, *head.matrix_size[::-1])
        kind = PIXEL_TYPES[head.data_type]
        pixels = self._payload(math.prod(shape) * kind.itemsize, "an image")
        return RawImage(head, meta, pixels.view(kind).reshape(shape))

    def _waveform(self) -> RawWaveform:
        head = WaveformHead(*LAYOUT.unpack(self._bytes(LAYOUT.size)))
        shape = head.channels, head.number_of_samples
        return RawWaveform(head, self._payload(4 * math.prod(shape), "a waveform").view("<u4").reshape(shape))
