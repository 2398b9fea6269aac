"""Opening a raw file of any format. A new format is a `RawFile`, and a branch in `_opened`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Protocol

import h5py

from knav.errors import InputError
from knav_server.formats import dicom
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.hdf5 import Hdf5File
from knav_server.formats.mrd.messages import Data
from knav_server.formats.mrd.stream import StreamFile
from knav_server.formats.nifti_stream import ENDINGS, NiftiStream
from knav_server.formats.twix import TwixFile, is_twix

SUFFIXES = (".h5", ".hdf5", ".mrd", ".dat")
"""The suffixes of the raw files that a study looks for in a folder."""


class RawFile(Protocol):
    """One scan's data, as MRD would hold them."""

    xml: bytes
    """The MRD header as it is stored, in the encoding that it declares."""
    count: int | None
    """The number of its acquisitions, if that is known before they are read."""
    is_cut_short: bool
    """Whether it has turned out to break off, once it is read. Only some formats mark their end."""

    def data(self) -> Iterator[Data]:
        """Give its readouts with all that goes with them, in the order in which a live scan gets them."""

    def __iter__(self) -> Iterator[Acquisition]:
        """Give its readouts alone."""

    def close(self) -> None: ...


@contextmanager
def open_raw(path: Path, group: str | None = None, *, images: bool = False) -> Iterator[RawFile]:
    """Open a raw file read-only. Bad input within the context is reported under the file's name.

    With `images`, its data include its images, and a file that holds nothing else will do.
    """
    try:
        if not path.is_file():
            raise InputError("is a folder, not a raw file" if path.is_dir() else "no such file")
        with closing(_opened(path, group, images)) as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except PermissionError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}") from None


def _opened(path: Path, group: str | None, images: bool) -> RawFile:
    if dicom.is_dicom(path):
        raise InputError(f"is {dicom.REFUSAL}")
    if path.name.lower().endswith(ENDINGS):
        if not images:
            raise InputError("is a NIfTI image, and holds no raw readouts")
        return NiftiStream(path)
    if h5py.is_hdf5(path):
        return Hdf5File(path, group, images=images)
    if is_twix(path):
        return TwixFile(path)
    return StreamFile(path, images=images)
