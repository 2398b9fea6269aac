"""Raw files: ISMRMRD HDF5, an MRD stream as it came over the wire, or Siemens' own."""

import logging
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Protocol

import h5py

from knav.errors import InputError
from knav_server.mrd.acquisition import Acquisition
from knav_server.mrd.hdf5 import Hdf5File
from knav_server.mrd.image import RawImage
from knav_server.mrd.messages import Disconnected, Id, Message, Reader, Text, WireError
from knav_server.mrd.twix import TwixFile, is_twix

log = logging.getLogger("knav")
RECORDING_VERSION = 1
RECORDING_MARK = "knav recording, format version "


class RawFile(Protocol):
    xml: str
    count: int | None
    """Of its acquisitions, if that is known before they are read."""

    def __iter__(self) -> Iterator[Acquisition]: ...

    def with_images(self) -> Iterator[Acquisition | RawImage]:
        """Both, in the order of their time."""


@contextmanager
def open_raw(path: Path, group: str | None = None, *, images: bool = False) -> Iterator[RawFile]:
    """Opened read-only. Bad input within the context is reported under the file's name.

    With `images`, a file that holds nothing else will do.
    """
    try:
        if not path.is_file():
            raise InputError("is a folder, not a raw file" if path.is_dir() else "no such file")
        opened = (
            Hdf5File(path, group, images=images)
            if h5py.is_hdf5(path)
            else TwixFile(path)
            if is_twix(path)
            else StreamFile(path)
        )
        with closing(opened) as file:
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}") from None


class StreamFile:
    """A dump of a client's messages. One that was cut short gives what it holds, with a notice."""

    count: int | None = None

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("rb")
        self.reader = Reader(self._file.readinto)
        try:
            self.xml = self._header()
        except InputError as error:
            self.close()
            cause = f"cannot be opened: it is neither ISMRMRD HDF5 nor an MRD stream ({error})"
            raise InputError(cause if isinstance(error, WireError) else str(error)) from None

    def close(self) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[Acquisition]:
        return (message for message in self.messages() if isinstance(message, Acquisition))

    def with_images(self) -> Iterator[Acquisition | RawImage]:
        return (message for message in self.messages() if isinstance(message, Acquisition | RawImage))

    def messages(self) -> Iterator[Message]:
        """Those after the header."""
        try:
            yield from self.reader
        except Disconnected:
            log.info("notice: %s was cut short; its complete messages have been read", self._path)

    def _header(self) -> str:
        for message in self.reader:
            if isinstance(message, Acquisition):
                break
            if isinstance(message, Text) and message.id == Id.HEADER:
                return message.text
            mark = (
                re.fullmatch(RECORDING_MARK + r"(\d+)", message.text) if isinstance(message, Text) else None
            )
            if mark and int(mark[1]) > RECORDING_VERSION:
                raise InputError(f"is a recording of format version {mark[1]}, which needs a later knav")
        raise WireError("it has no header")
