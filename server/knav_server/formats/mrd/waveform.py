"""A waveform as MRD holds it."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from knav.arrays import Array

LAYOUT = struct.Struct("<H6xQIIIHHfH2x")


class WaveformHead(NamedTuple):
    """The fields of MRD's waveform header."""

    version: int
    flags: int
    measurement_uid: int
    scan_counter: int
    """The `scan_counter` of the acquisition after it."""
    time_stamp: int
    number_of_samples: int
    channels: int
    sample_time_us: float
    waveform_id: int


@dataclass(frozen=True, eq=False)
class RawWaveform:
    """One packet of physiological samples with its MRD header."""

    head: WaveformHead
    data: Array
    """The samples as uint32, (channels, samples)."""

    def pieces(self) -> tuple[bytes, bytes]:
        """Return the bytes of its MRD message, without the id."""
        return LAYOUT.pack(*self.head), self.data.tobytes()
