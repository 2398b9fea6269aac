"""A cache of interpreted acquisition headers, since most differ from an earlier one in a few fields only."""

import struct
from collections import Counter
from dataclasses import dataclass

from knav.arrays import Array
from knav.stream import Readout
from knav_server.formats.mrd import ismrmrd
from knav_server.intake.roles import Kind

MOST_ENTRIES = 256
"""The limit for each role, so that an EPI's many lines cannot crowd the navigators out."""
_HEAD = ismrmrd.AcquisitionHeader
_REPETITION = _HEAD.idx.offset + ismrmrd.EncodingCounters.repetition.offset
_SHIM = _HEAD.user_float.offset + 4
VARYING = struct.Struct(
    f"<{_HEAD.scan_counter.offset}xII{_HEAD.position.offset - _HEAD.physiology_time_stamp.offset}x48s"
    f"{_REPETITION - _HEAD.patient_table_position.offset}xH{_SHIM - _REPETITION - 2}x3f"
)
"""Those few fields: the scan counter, time stamp, geometry, repetition and three linear shims."""
_FIXED = struct.Struct(
    f"{_HEAD.scan_counter.offset}s20x{_HEAD.position.offset - _HEAD.number_of_samples.offset}s60x"
    f"{_REPETITION - _HEAD.idx.offset}s2x{_SHIM - _REPETITION - 2}s"
)
"""Everything else that knav reads of a header."""


@dataclass(eq=False, slots=True)
class CachedHeader:
    """What was made of the latest acquisition with some fixed fields and trajectory."""

    kind: Kind
    to_cycles_per_m: Array | None
    readout: Readout
    geometry: bytes
    """The position and direction vectors from which the readout's `frame` was made."""


class HeaderCache:
    """Finds what was made of an earlier acquisition with the same fixed fields and the same trajectory."""

    def __init__(self) -> None:
        self._entries: dict[tuple[bytes, ...], tuple[bytes, CachedHeader]] = {}
        self._counts = Counter[str]()

    def get(self, head: ismrmrd.AcquisitionHeader, trajectory: Array) -> CachedHeader | None:
        """The entry for this acquisition, if there is one."""
        found = self._entries.get(_FIXED.unpack_from(head))
        return found[1] if found and found[0] == trajectory.tobytes() else None

    def put(self, head: ismrmrd.AcquisitionHeader, trajectory: Array, entry: CachedHeader) -> None:
        """Keep an entry, in place of any with the same fixed fields, unless the cache is full."""
        key, role = _FIXED.unpack_from(head), entry.readout.role
        if key in self._entries or self._counts[role] < MOST_ENTRIES:
            self._counts[role] += key not in self._entries
            self._entries[key] = trajectory.tobytes(), entry
