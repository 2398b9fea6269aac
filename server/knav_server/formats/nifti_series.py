"""A 4-D `.nii.gz` that is written a volume at a time, before its length is known.

The NIfTI header comes first in the file but is known last, so the gzip stream (RFC 1952) is put together here
from zlib's deflate blocks. The `gzip` module offers two other ways, and each loses something:

- Compressing at the end needs time and room on the disk, which a stopped server and a full disk lack.
- A gzip member for each volume is refused by the web's DecompressionStream, as in Deno.

It also takes 13 ms for a volume of 64 × 64 × 36 at its fastest level, against 4.5 ms here for the same size.
"""

import shutil
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np

from knav.arrays import Array
from knav_server.formats.nifti import Image
from knav_server.system.files import PARTIAL

_OFFSET = 544
"""Where the voxels begin. It leaves room for a NIfTI-2 header, which over 32767 volumes need."""
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_STORED_BLOCK = struct.pack("<BHH", 0, _OFFSET, _OFFSET ^ 0xFFFF)
"""The NIfTI header is a deflate block without compression, so its size is known from the start."""
_LAST_BLOCK = b"\1\0\0\xff\xff"
_TRAILER_BYTES = len(_LAST_BLOCK) + 8
_ZEROS = memoryview(bytes(1 << 20))


class SeriesFile:
    """A series that appears under its name at `finish`. Its methods raise OSError.

    Room for the stream's end is taken with each volume, so that it can be finished even on a full disk.
    """

    def __init__(self, path: Path, affine: Array, description: str) -> None:
        """`affine` takes voxel indices to the scanner's RAS coordinates, in mm."""
        self._path, self._affine, self._description = path, affine, description
        self._partial = path.with_name(f"{PARTIAL}{path.name}")
        self._file = self._partial.open("wb", buffering=0)
        self._end = len(_GZIP_HEADER + _STORED_BLOCK) + _OFFSET
        self._latest, self._crc, self.count = np.empty(0), 0, 0

    def add(self, volume: Array) -> None:
        raw = volume.astype(volume.dtype.newbyteorder("<"), copy=False).tobytes("F")
        # Noise has no repeats to search for, and the space around the head is one run.
        packer = zlib.compressobj(1, zlib.DEFLATED, -15, strategy=zlib.Z_RLE)
        packed = packer.compress(raw) + packer.flush(zlib.Z_FULL_FLUSH)
        self._write(self._end, packed + bytes(_TRAILER_BYTES))
        self._end, self._crc = self._end + len(packed), zlib.crc32(raw, self._crc)
        self._latest, self.count = volume, self.count + 1

    def copy(self, path: Path, description: str) -> "SeriesFile":
        """Begin another series with the volumes so far, which are not compressed again."""
        other = SeriesFile(path, self._affine, description)
        try:
            shutil.copyfile(self._partial, other._partial)
        except OSError:
            other.finish()
            raise
        other._end, other._latest, other._crc, other.count = self._end, self._latest, self._crc, self.count
        return other

    def finish(self, step_s: float | None = None, *, as_volume: bool = False) -> None:
        """Write the header. `step_s` is the TR if the fourth axis is time, or 0 if that is not known.

        `as_volume` makes a 3-D image of a series of one.
        """
        try:
            if self.count:
                head, size = (
                    self._header(step_s, () if as_volume else (self.count,)),
                    self.count * self._latest.nbytes,
                )
                crc = self._crc ^ _after_zeros(zlib.crc32(head), size) ^ _after_zeros(0, size)
                self._write(0, _GZIP_HEADER + _STORED_BLOCK + head)
                self._write(self._end, _LAST_BLOCK + struct.pack("<II", crc, (_OFFSET + size) % 2**32))
                self._file.truncate(self._end + _TRAILER_BYTES)
                self._file.close()
                self._partial.replace(self._path)
        finally:
            with suppress(OSError):
                self._file.close()
                self._partial.unlink(missing_ok=True)

    def _header(self, step_s: float | None, frames: tuple[int, ...]) -> bytes:
        kind: Image = nibabel.Nifti2Header if self.count > 32767 else nibabel.Nifti1Header
        header = kind(endianness="<")
        header.set_data_dtype(self._latest.dtype)
        header.set_data_shape((*self._latest.shape, *frames))
        header.set_qform(self._affine, "scanner")
        header.set_sform(self._affine, "scanner")
        header.set_xyzt_units("mm", "sec" if step_s else None)
        header.set_dim_info(0, 1, 2)
        header.set_slope_inter(1, 0)
        header["pixdim"][4], header["vox_offset"], header["descrip"] = step_s or 1, _OFFSET, self._description
        return bytes(header.binaryblock.ljust(_OFFSET, b"\0"))

    def _write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        unwritten = memoryview(data)
        while unwritten:
            unwritten = unwritten[self._file.write(unwritten) :]


def _after_zeros(crc: int, count: int) -> int:
    """Carry a CRC on over zero bytes. As a CRC is linear, this gives what a prefix changes in it."""
    for start in range(0, count, len(_ZEROS)):
        crc = zlib.crc32(_ZEROS[: count - start], crc)
    return crc
