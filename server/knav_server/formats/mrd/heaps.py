"""Guards for HDF5's variable-length data, which all samples are.

The library loops for ever on a damaged heap, and fills as much memory as a damaged length claims.
"""

import io
import os
import struct
from typing import Any

import h5py
import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.mrd.acquisition import MOST_BYTES

_SIGNATURE = b"GCOL\x01"
_HEADER = struct.Struct("<H6xQ")
"""Of a heap and of each of its objects: an object's index, and the size."""
_POINTER_BYTES = 16
"""A length of 4 bytes, then where in which heap the data are."""


class GuardedFile(io.FileIO):
    """A file for h5py to read through. Each heap is checked as the library asks for it."""

    _latest: tuple[int, dict[int, tuple[int, int]] | None] = (-1, None)

    def readinto(self, buffer: Any, /) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if bytes(memoryview(buffer)[: len(_SIGNATURE)]) == _SIGNATURE and self._objects(start) is None:
            raise InputError(f"is damaged in the HDF5 heap at byte {start}")
        return count

    def check_lengths(self, dataset: h5py.Dataset, start: int, stop: int) -> list[bytes]:
        """Before these rows are read. Gives the chunks that hold them.

        Compressed rows, which ISMRMRD does not write, are not checked.
        """
        kind, places, size = dataset.dtype, [0], _POINTER_BYTES
        if kind.names:
            places, size = [at for each, at, *_ in kind.fields.values() if each.kind == "O"], kind.itemsize
        if not kind.hasobject or not dataset.shape or dataset.id.get_create_plist().get_nfilters():
            return []
        stop, rows, rest = min(stop, len(dataset)), (dataset.chunks or (0,))[0], (0,) * (dataset.ndim - 1)
        if rows:
            firsts = range(start - start % rows, stop, rows)
            blocks = [dataset.id.read_direct_chunk((first, *rest))[1] for first in firsts]
        elif (offset := dataset.id.get_offset()) is not None:
            self.seek(offset + start * size)
            blocks = [self.read((stop - start) * size)]
        else:
            return []
        for block in blocks:
            for row in range(0, len(block) - size + 1, size):
                for at in places:
                    if (length := struct.unpack_from("<I", block, row + at)[0]) > MOST_BYTES // 4:
                        raise InputError(f"is damaged: an element of {dataset.name} claims {length} values")
        return blocks

    def floats(self, count: int, heap: int, index: int) -> Array | None:
        """An object of a heap; None unless that is sound, and the object has this many."""
        found = np.empty(count, "<f4")
        if count:
            if heap != self._latest[0]:
                self._latest = heap, self._objects(heap)
            at, size = (self._latest[1] or {}).get(index, (0, 0))
            self.seek(at)
            if size != found.nbytes or super().readinto(found.data) != size:
                return None
        return found

    def _objects(self, start: int) -> dict[int, tuple[int, int]] | None:
        """Where each is, and its size; None unless they follow each other up to the heap's end."""
        most, found = os.fstat(self.fileno()).st_size, {}
        self.seek(min(start, most))
        if self.read(len(_SIGNATURE)) != _SIGNATURE:
            return None
        end, at = start + self._header(start)[1], start + _HEADER.size
        while at + _HEADER.size <= end <= most:
            index, size = self._header(at)
            if index:  # 0 is the free space
                found[index] = at + _HEADER.size, size
            step = _HEADER.size + -(-size // 8) * 8 if index else size
            if step < _HEADER.size:
                return None
            at += step
        return found if at <= end <= most else None

    def _header(self, at: int) -> tuple[int, ...]:
        self.seek(at)
        return _HEADER.unpack(self.read(_HEADER.size).ljust(_HEADER.size, b"\0"))
