"""The steady state of a scan, in which each readout is like one before but for its counters and geometry."""

import struct
from dataclasses import dataclass

from knav.stream import Readout
from knav_server.formats.mrd import ismrmrd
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
fixed = _FIXED.unpack_from
"""All else that knav reads of a header."""


@dataclass(eq=False)
class Precedent:
    """The latest readout with some fixed part of a header."""

    trajectory: bytes
    kind: Kind
    readout: Readout
    geometry: bytes
