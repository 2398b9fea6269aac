"""Writing ISMRMRD's HDF5 files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav_server.formats.mrd import ismrmrd
from knav_server.system.files import make_folder, writing

_BATCH_BYTES = 1 << 22


class _FaultKeepingFile(io.FileIO):
    """Keeps a failed write to itself, since the HDF5 library crashes after one."""

    fault: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = whole = memoryview(data).cast("B")
        try:
            while unwritten and not self.fault:
                unwritten = unwritten[super().write(unwritten) :]
        except OSError as error:
            self.fault = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error
            return size or 0

    def check(self) -> None:
        if self.fault:
            with writing(Path(str(self.name))):
                raise self.fault


class _Dataset(ismrmrd.Dataset):  # type: ignore[misc]
    """The stock dataset, which here raises for a failed write, and writes its acquisitions in batches.

    One by one, as the stock class writes them, each takes 1.7 ms.
    """

    def __init__(self, file: _FaultKeepingFile) -> None:
        self._target, self._batch, self._batch_bytes = file, list[tuple[Any, Array, Array]](), 0
        super().__init__(file, "dataset", mode="w")

    def append_acquisition(self, acquisition: ismrmrd.Acquisition) -> None:
        head = np.frombuffer(bytearray(acquisition.getHead()), ismrmrd.hdf5.acquisition_header_dtype)[0]
        trajectory, data = (each.flatten().view(np.float32) for each in (acquisition.traj, acquisition.data))
        self._batch.append((head, trajectory, data))
        self._batch_bytes += head.nbytes + trajectory.nbytes + data.nbytes
        if self._batch_bytes >= _BATCH_BYTES:
            self._write_batch()
            self._target.check()

    def add_flags(self, number: int, bits: int) -> None:
        """Set flags of an acquisition that has been appended, which is counted from 0."""
        stored = self._dataset.get("data", ())
        if number >= len(stored):
            self._batch[number - len(stored)][0]["flags"] |= np.uint64(bits)
        else:
            records = stored[number : number + 1]
            records["head"]["flags"] |= np.uint64(bits)
            stored[number : number + 1] = records

    def close(self) -> None:
        try:
            self._write_batch()
        finally:
            super().close()

    def _write_batch(self) -> None:
        records = np.array(self._batch, ismrmrd.hdf5.acquisition_dtype)
        self._batch, self._batch_bytes = [], 0
        if not len(records):
            return
        if "data" not in self._dataset:
            self._dataset.create_dataset("data", (0,), records.dtype, maxshape=(None,), chunks=(1,))
        stored = self._dataset["data"]
        stored.resize(len(stored) + len(records), axis=0)
        stored[-len(records) :] = records

    def append_image(self, name: str, image: ismrmrd.Image) -> None:
        super().append_image(name, image)
        self._target.check()


@contextmanager
def create_file(path: Path, xml: bytes | str) -> Iterator[ismrmrd.Dataset]:
    """Make a new file with this header, ready for acquisitions. If a write fails, the file is removed."""
    header = xml.encode() if isinstance(xml, str) else xml.rstrip(b"\0")
    if b"\0" in header:
        raise InputError(f"{path}: HDF5 cannot hold an MRD header with zero bytes, such as one in UTF-16")
    make_folder(path.parent)
    if path.exists():
        raise InputError(f"{path}: exists already")
    with writing(path):
        file = _FaultKeepingFile(path, "x+")
    try:
        with file, _Dataset(file) as dataset:
            dataset.write_xml_header(header)
            yield dataset
        file.check()
    finally:
        if file.fault:
            path.unlink(missing_ok=True)
