"""Siemens raw files (.dat), as the readouts that Siemens' converter would give.

twixtools gives the layout of the headers and parses the protocol. The walk through the file is knav's own,
as that of twixtools does not end on some damaged files, and repeats the last readout of others.
"""

import ctypes
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from knav import flags
from knav.errors import InputError
from knav.text import decode_text
from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition, check_layout
from knav_server.formats.mrd.waveform import RawWaveform
from knav_server.formats.syncdata import SyncData
from knav_server.formats.twix_header import COUNTERS, header_xml, software_version
from knav_server.system.notices import give_notice

_FLAGS = {
    "NOISEADJSCAN": flags.NOISE_MEASUREMENT,
    "RTFEEDBACK": flags.NAVIGATION | flags.REAL_TIME_FEEDBACK,
    "HPFEEDBACK": flags.HIGH_PRIORITY_FEEDBACK,
    "PHASCOR": flags.PHASE_CORRECTION,
    "PATREFSCAN": flags.PARALLEL_CALIBRATION,
    "PATREFANDIMASCAN": flags.PARALLEL_CALIBRATION_AND_IMAGING,
    "REFLECT": flags.REVERSE,
    "FIRSTSCANINSLICE": flags.FIRST_IN_SLICE,
    "LASTSCANINSLICE": flags.LAST_IN_SLICE,
    "LASTSCANINMEAS": flags.LAST_IN_REPETITION | flags.LAST_IN_MEASUREMENT,
    "RETRO_ENDOFMEAS": flags.LAST_IN_MEASUREMENT,
    "RETRO_DUMMYSCAN": flags.DUMMY_SCAN,
    "RAWDATACORRECTION": flags.SURFACE_COIL_CORRECTION,
    "REFPHASESTABSCAN": flags.PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": flags.PHASE_STABILIZATION,
}
"""MRD's flags for each bit of Siemens' `EvalInfoMask`."""
_USER_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")
_ACQEND, _SYNCDATA = 1 << 0, 1 << 5
_DMA_LENGTH = (1 << 25) - 1
_CHANNEL_HEADER_BYTES, _ENTRY_BYTES = 32, 152
_MOST_MEASUREMENTS, _MOST_PROTOCOL_BYTES, _MOST_INDEX = 64, 1 << 26, 65535


def is_twix(path: Path) -> bool:
    """Return whether a file has the suffix and the start of a Siemens raw file."""
    with path.open("rb") as file:
        start = file.read(14)
    return path.suffix.lower() == ".dat" and (start[:4] == bytes(4) or start[8:] == b"Config")


class TwixFile:
    """A `RawFile` for the last measurement of a Siemens file.

    Those before it are the scanner's adjustments.
    """

    is_cut_short = False
    """Whether its readouts have turned out to end before the measurement's last mark."""

    def __init__(self, path: Path) -> None:
        try:
            from twixtools import mdh_def, twixprot
        except ImportError:
            raise InputError(
                "is a Siemens raw file, which needs the extra: pip install 'knav[twix]'"
            ) from None
        self._path, self._file, self._size = path, path.open("rb"), path.stat().st_size
        self._bits = {1 << mdh_def.mask_id.index(name): mask for name, mask in _FLAGS.items()}
        try:
            self._is_vb = self._read(0, 4) != bytes(4)
            self._layout = mdh_def.VB17_header if self._is_vb else mdh_def.Scan_header
            start = 0 if self._is_vb else self._last_measurement()
            (length,) = struct.unpack("<I", self._read(start, 4))
            if length > _MOST_PROTOCOL_BYTES:
                raise InputError(f"its protocol claims {length} bytes")
            buffers = _buffers(self._read(start, length))
            protocol = twixprot.parse_buffer(_checked(buffers["MeasYaps"]))
            self._dwell_us = protocol["sRXSPEC"]["alDwellTime"][0] / 1000
            self._sync_data = SyncData(software_version(buffers))
            self._blocks = list(self._walk(start + length))
            if not self._blocks:
                raise InputError("it has no readouts")
            self.xml = header_xml(protocol, buffers, [mdh for mdh, _ in self._blocks]).encode()
        except Exception as error:  # twixtools raises many kinds
            self.close()
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error!s:.200}"
            raise InputError(f"cannot be read as a Siemens raw file ({cause})") from None
        self.count: int | None = len(self._blocks)

    def close(self) -> None:
        self._file.close()

    def data(self) -> Iterator[Acquisition | RawWaveform]:
        """Put the PMU's pulse and breathing among the readouts, where the file has them."""
        waveforms = self._sync_data.waveforms(self._path)
        for count, item in enumerate(self):
            yield from waveforms.get(count, ())
            yield item

    def __iter__(self) -> Iterator[Acquisition]:
        for mdh, start in self._blocks:
            check_layout(head := self._head(mdh))
            first, skipped, size = self._extent(mdh)
            raw = np.frombuffer(self._read(start + first, size), np.uint8).reshape(mdh.UsedChannels, -1)
            data = raw[:, skipped:].copy().view(np.complex64)
            yield Acquisition(head, np.empty((data.shape[1], 0), np.float32), data)

    def _read(self, start: int, count: int) -> bytes:
        if start + count > self._size:
            raise InputError(f"it ends at byte {self._size}, short of the {start + count} that it claims")
        self._file.seek(start)
        return self._file.read(count)

    def _last_measurement(self) -> int:
        (count,) = struct.unpack("<I", self._read(4, 4))
        if not 0 < count <= _MOST_MEASUREMENTS:
            raise InputError(f"it claims {count} measurements")
        return int.from_bytes(self._read(16 + _ENTRY_BYTES * (count - 1), 8), "little")

    def _extent(self, mdh: Any) -> tuple[int, int, int]:
        """Count a readout's bytes before its first coil, before each coil's samples, and in all coils."""
        first, skipped = (
            (0, ctypes.sizeof(mdh)) if self._is_vb else (ctypes.sizeof(mdh), _CHANNEL_HEADER_BYTES)
        )
        return first, skipped, mdh.UsedChannels * (skipped + 8 * mdh.SamplesInScan)

    def _walk(self, start: int) -> Iterator[tuple[Any, int]]:
        """Give each whole readout's header, and where it starts. SYNCDATA are collected on the way."""
        least, readouts = ctypes.sizeof(self._layout), 0
        while start + least <= self._size:
            mdh = self._layout.from_buffer_copy(self._read(start, least))
            if mdh.EvalInfoMask & _ACQEND:
                return
            is_readout, (first, _, size) = not mdh.EvalInfoMask & _SYNCDATA, self._extent(mdh)
            length = first + size if is_readout else mdh.FlagsAndDMALength & _DMA_LENGTH
            if length < least or (is_readout and not size):
                raise InputError(f"it is damaged at byte {start}")
            if start + length > self._size:
                break
            if is_readout:
                yield mdh, start
                readouts += 1
            else:
                self._sync_data.add(self._read(start + least, length - least), readouts)
            start += length
        self.is_cut_short = True
        give_notice(f"{self._path} was cut short; its complete readouts are read")

    def _head(self, mdh: Any) -> ismrmrd.AcquisitionHeader:
        head = ismrmrd.AcquisitionHeader(
            version=1,
            measurement_uid=mdh.MeasUID,
            scan_counter=mdh.ScanCounter,
            acquisition_time_stamp=mdh.TimeStamp,
            number_of_samples=mdh.SamplesInScan,
            available_channels=mdh.UsedChannels,
            active_channels=mdh.UsedChannels,
            discard_pre=mdh.CutOff.Pre,
            discard_post=mdh.CutOff.Post,
            center_sample=mdh.CenterCol,
            sample_time_us=self._dwell_us,
        )
        head.physiology_time_stamp[0], place = mdh.PMUTimeStamp, mdh.SliceData
        for bit, mask in self._bits.items():
            head.flags |= mask if mdh.EvalInfoMask & bit else 0
        if head.flags & flags.PARALLEL_CALIBRATION_AND_IMAGING:
            head.flags &= ~flags.PARALLEL_CALIBRATION
        for ours, theirs in COUNTERS.items():
            setattr(head.idx, ours, getattr(mdh.Counter, theirs))
        head.idx.user[:7] = (
            *(getattr(mdh.Counter, name) for name in _USER_COUNTERS),
            mdh.CenterLin,
            mdh.CenterPar,
        )
        head.position[:] = place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra
        if any(quaternion := list(place.Quaternion)):
            if not abs(np.linalg.norm(quaternion) - 1) < 0.01:
                raise InputError(f"is damaged at readout {mdh.ScanCounter}: its quaternion is no rotation")
            axes = Rotation.from_quat(quaternion, scalar_first=True).as_matrix()
            head.phase_dir[:], head.read_dir[:], head.slice_dir[:] = axes.T.tolist()
        return head


def _buffers(protocol: bytes) -> dict[str, str]:
    """Return the protocol's buffers by name.

    After its length and their count, each is a name, a NUL, a length and text.
    """
    found, start = {}, 8
    for _ in range(min(int.from_bytes(protocol[4:8], "little"), _MOST_MEASUREMENTS)):
        end = protocol.index(b"\0", start)
        name, length = protocol[start:end], int.from_bytes(protocol[end + 1 : end + 5], "little")
        start = end + 5 + length
        found[decode_text(name)] = decode_text(protocol[end + 5 : start])
    return found


def _checked(text: str) -> str:
    """Return a protocol that is safe for twixtools.

    That fills an array up to any index, and its search is quadratic in the length of a word.
    """
    if any(int(index[:9]) > _MOST_INDEX for index in re.findall(r"\[([0-9]+)\]", text)):
        raise InputError(f"its protocol has an array index over {_MOST_INDEX}")
    return re.sub(r"\S{1000,}", "", text)
