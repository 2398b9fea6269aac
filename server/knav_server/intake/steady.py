"""The steady state of a scan, in which each readout is like one before but for its counters and geometry."""

import math
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass

from knav.arrays import Array
from knav.stream import Forecast, Readout, Result
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.messages import Payload
from knav_server.intake.roles import Kind

_HEAD = ismrmrd.AcquisitionHeader
_REPETITION = _HEAD.idx.offset + ismrmrd.EncodingCounters.repetition.offset
_SHIM = _HEAD.user_float.offset + 4
_FIXED = struct.Struct(
    f"{_HEAD.scan_counter.offset}s20x{_HEAD.position.offset - _HEAD.number_of_samples.offset}s60x"
    f"{_REPETITION - _HEAD.idx.offset}s2x{_SHIM - _REPETITION - 2}s"
)
VARYING = struct.Struct(
    f"<{_HEAD.scan_counter.offset}xII{_HEAD.position.offset - _HEAD.physiology_time_stamp.offset}x48s"
    f"{_REPETITION - _HEAD.patient_table_position.offset}xH{_SHIM - _REPETITION - 2}x3f"
)
"""The scan counter, time stamp, geometry, repetition and linear shims of a header."""
_GEOMETRY = struct.Struct("<12f")
fixed = _FIXED.unpack_from
"""All else that knav reads of a header."""


@dataclass(eq=False)
class Precedent:
    """The latest readout with some fixed part of a header."""

    fixed: tuple[bytes, ...]
    trajectory: bytes
    kind: Kind
    readout: Readout
    geometry: bytes
    is_plain: bool = False
    """Whether it went to the gadgets at once, and as it was."""
    successor: "Precedent | None" = None
    """What came after it the last time."""


class EarlyAnswer:
    """Answers the next readout before the general path has seen it, if it is the one that was forecast."""

    def __init__(
        self, like: Precedent, forecast: Forecast, stamp: int, send: Callable[[Result, float], None]
    ) -> None:
        """`stamp`: that of the latest readout. `send` also gets the time at which the samples were in."""
        self._like, self._answer, self._stamp, self._send = like, forecast.answer, stamp, send
        frame = forecast.frame
        self._geometry = like.geometry if frame is like.readout.frame else b""
        self._position, self._axes = frame.translation_mm.tolist(), frame.rotation.T.ravel().tolist()
        self._counter = self._repetition = 0
        coils, samples = like.readout.data.shape
        self.payload = Payload.of(samples, len(like.trajectory) // (4 * samples), coils)

    def expects(self, head: bytes | bytearray) -> bool:
        """Asked while the samples are still on their way."""
        self._counter, stamp, geometry, self._repetition, *_ = VARYING.unpack_from(head)
        if fixed(head) != self._like.fixed or not 0 <= stamp - self._stamp < 1 << 31:
            return False
        numbers = _GEOMETRY.unpack(geometry)
        return geometry == self._geometry or (
            math.dist(numbers[:3], self._position) < Forecast.NEAR_MM / 2
            and math.dist(numbers[3:], self._axes) < Forecast.NEAR / 2
        )

    def rehearse(self) -> Result:
        return self._answer(self._like.readout.data.view(), 0, 0)

    def give(self, trajectory: Array, data: Array) -> None:
        if trajectory.tobytes() == self._like.trajectory:
            received_s = time.perf_counter()
            self._send(self._answer(data, self._counter, self._repetition), received_s)
