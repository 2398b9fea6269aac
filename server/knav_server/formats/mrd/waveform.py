"""A waveform as MRD holds it."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from knav.arrays import Array

LAYOUT = struct.Struct("<H6xQIIIHHfH2x")


class WaveformHead(NamedTuple):
    version: int
    flags: int
    measurement_uid: int
    scan_counter: int
    """That of the acquisition after it."""
    time_stamp: int
    number_of_samples: int
    channels: int
    sample_time_us: float
    waveform_id: int


@dataclass(frozen=True, eq=False)
class RawWaveform:
    head: WaveformHead
    data: Array
    """Uint32, (channels, samples)."""

    def pieces(self) -> tuple[bytes, bytes]:
        """Its message, without the id."""
        return LAYOUT.pack(*self.head), self.data.tobytes()
