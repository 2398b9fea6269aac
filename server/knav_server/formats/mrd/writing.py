"""Writing ISMRMRD's HDF5 files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from knav.errors import InputError
from knav_server.formats.mrd import ismrmrd
from knav_server.system.files import make_folder, writing


class _Patient(io.FileIO):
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
    def __init__(self, file: _Patient) -> None:
        super().__init__(file, "dataset", mode="w")
        self._target = file

    def append_acquisition(self, acquisition: ismrmrd.Acquisition) -> None:
        super().append_acquisition(acquisition)
        self._target.check()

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
        file = _Patient(path, "x+")
    try:
        with file, _Dataset(file) as dataset:
            dataset.write_xml_header(header)
            yield dataset
        file.check()
    finally:
        if file.fault:
            path.unlink(missing_ok=True)
