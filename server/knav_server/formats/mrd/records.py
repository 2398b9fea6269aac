"""An HDF5 dataset's acquisitions, with their samples read straight from the file's heaps.

The library takes twice as long, as it copies each sample several times. It stays the general path: for any
layout but ISMRMRD's usual one, and for anything that does not add up.
"""

import struct

import h5py
import numpy as np

from knav.arrays import Array
from knav_server.formats.mrd.heaps import GuardedFile

Records = tuple[Array, list[list[Array]]]
"""Their headers as the file has them; and of each, the floats of its trajectory and of its samples."""
_ARRAYS = ("traj", "data")
_POINTER = struct.Struct("<IQI")
"""The number of floats, the heap's address, and the index in it."""


def read_records(dataset: h5py.Dataset, start: int, stop: int, guard: GuardedFile | None) -> Records:
    if guard:
        blocks = guard.check_lengths(dataset, start, stop)
        if _is_usual(dataset) and (found := _read_directly(dataset, start, stop, guard, b"".join(blocks))):
            return found
    records = dataset[start:stop].ravel()
    return records["head"], [[np.asarray(each[n], np.float32).ravel() for n in _ARRAYS] for each in records]


def _is_usual(dataset: h5py.Dataset) -> bool:
    kind, stored = dataset.dtype, dataset.id.get_type()
    if dataset.ndim != 1 or dataset.file.userblock_size or set(kind.names) != {"head", *_ARRAYS}:
        return False
    head, *arrays = (stored.get_member_type(kind.names.index(name)) for name in ("head", *_ARRAYS))
    return (
        not kind["head"].hasobject
        and head == h5py.h5t.py_create(kind["head"])
        and all(each.get_class() == h5py.h5t.VLEN for each in arrays)
        and all(each.get_super() == h5py.h5t.IEEE_F32LE for each in arrays)
    )


def _read_directly(
    dataset: h5py.Dataset, start: int, stop: int, guard: GuardedFile, rows: bytes
) -> Records | None:
    kind, count = dataset.dtype, min(stop, len(dataset)) - start
    first = kind.itemsize * (start % dataset.chunks[0] if dataset.chunks else 0)
    if len(rows) < first + count * kind.itemsize:
        return None
    arrays = []
    for row in range(first, first + count * kind.itemsize, kind.itemsize):
        pair = [guard.floats(*_POINTER.unpack_from(rows, row + kind.fields[name][1])) for name in _ARRAYS]
        if pair[0] is None or pair[1] is None:
            return None
        arrays.append([pair[0], pair[1]])
    return np.ndarray(count, kind["head"], rows, first + kind.fields["head"][1], (kind.itemsize,)), arrays
