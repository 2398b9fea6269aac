"""Guards for HDF5's variable-length data, which all of ISMRMRD's samples are. h5py does the reading.

Without them, HDF5 2.0 loops for ever on a heap in which 16 bytes are zeroed, and fills 1 GiB of memory for
a file of 11 kB in which one length is damaged. They add a quarter to the time of reading 32-coil spirals.
"""

import io
import os
import struct
from typing import Any

import h5py

from knav.errors import InputError
from knav_server.formats.mrd.acquisition import MOST_BYTES

_SIGNATURE = b"GCOL\x01"
_HEADER = struct.Struct("<H6xQ")
"""The header of a global heap and of each object in it: the object's index, and the size in bytes."""
_POINTER_BYTES = 16
"""A variable-length element is stored as a length of 4 bytes, and then its place in a heap."""


class GuardedFile(io.FileIO):
    """A file for h5py to read through. Each heap is checked as the library asks for it."""

    def readinto(self, buffer: Any, /) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if bytes(memoryview(buffer)[: len(_SIGNATURE)]) == _SIGNATURE and not self._is_sound_heap(start):
            raise InputError(f"is damaged in the HDF5 heap at byte {start}")
        return count

    def check_lengths(self, dataset: h5py.Dataset, start: int, stop: int) -> None:
        """Refuse these rows, before they are read, if an element claims more than a message may hold.

        Compressed rows, which ISMRMRD does not write, are not checked.
        """
        kind, offsets, size = dataset.dtype, [0], _POINTER_BYTES
        if kind.names:
            offsets, size = [at for each, at, *_ in kind.fields.values() if each.kind == "O"], kind.itemsize
        if not kind.hasobject or not dataset.shape or dataset.id.get_create_plist().get_nfilters():
            return
        for block in self._stored_rows(dataset, start, min(stop, len(dataset)), size):
            for row in range(0, len(block) - size + 1, size):
                for at in offsets:
                    if (length := struct.unpack_from("<I", block, row + at)[0]) > MOST_BYTES // 4:
                        limit = f"knav's limit is {MOST_BYTES >> 20} MiB"
                        raise InputError(f"an element of {dataset.name} claims {length} values, and {limit}")

    def _stored_rows(self, dataset: h5py.Dataset, start: int, stop: int, row_bytes: int) -> list[bytes]:
        """Return the bytes of the chunks that hold these rows or, in a contiguous dataset, of the rows."""
        if dataset.chunks:
            rows, other_axes = dataset.chunks[0], (0,) * (dataset.ndim - 1)
            firsts = range(start - start % rows, stop, rows)
            return [dataset.id.read_direct_chunk((first, *other_axes))[1] for first in firsts]
        if (offset := dataset.id.get_offset()) is None:
            return []
        self.seek(offset + start * row_bytes)
        return [self.read((stop - start) * row_bytes)]

    def _is_sound_heap(self, start: int) -> bool:
        """Return whether a heap's objects follow each other up to its end, which must be within the file."""
        end, at = start + self._header(start)[1], start + _HEADER.size
        if end > os.fstat(self.fileno()).st_size:
            return False
        while at + _HEADER.size <= end:
            index, size = self._header(at)
            # Objects are padded to 8 bytes. Index 0 is the free space, whose size includes its header.
            step = _HEADER.size + -(-size // 8) * 8 if index else size
            if step < _HEADER.size:
                return False
            at += step
        return at <= end

    def _header(self, at: int) -> tuple[int, ...]:
        self.seek(at)
        return _HEADER.unpack(self.read(_HEADER.size).ljust(_HEADER.size, b"\0"))
