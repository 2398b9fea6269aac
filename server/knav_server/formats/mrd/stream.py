"""An MRD stream in a file, such as a recording."""

import re
from collections.abc import Iterator
from pathlib import Path

from knav.errors import InputError
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.mrd.image import RawImage
from knav_server.formats.mrd.messages import Data, Disconnected, Id, Message, Reader, Text, WireError
from knav_server.system.notices import give_notice

RECORDING_VERSION = 1
RECORDING_MARK = "knav recording, format version "


class StreamFile:
    """A `RawFile` for a dump of a client's messages.

    One that was cut short gives what it holds, with a notice.
    """

    count: int | None = None
    is_cut_short = False
    """Whether its messages have turned out to end without a close."""

    def __init__(self, path: Path, *, images: bool = False) -> None:
        self._path, self._file, self._images = path, path.open("rb"), images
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

    def data(self) -> Iterator[Data]:
        data = (message for message in self.messages() if isinstance(message, Data))
        return (each for each in data if self._images or not isinstance(each, RawImage))

    def messages(self) -> Iterator[Message]:
        """Give the messages after the header."""
        try:
            for message in self.reader:
                if isinstance(message, Text) and message.id == Id.HEADER:
                    raise InputError("holds a second header: it is several scans joined; split it")
                yield message
            if self._file.read(1):
                give_notice(f"{self._path} goes on after its close message; the rest is not read")
        except Disconnected:
            self.is_cut_short = True
            give_notice(f"{self._path} was cut short; its complete messages have been read")

    def _header(self) -> bytes:
        for message in self.reader:
            if isinstance(message, Acquisition | RawImage):
                break
            if isinstance(message, Text) and message.id == Id.HEADER:
                return message.raw
            mark = (
                re.fullmatch(RECORDING_MARK + r"(\d{1,9})", message.text)
                if isinstance(message, Text)
                else None
            )
            if mark and int(mark[1]) > RECORDING_VERSION:
                raise InputError(f"is a recording of format version {mark[1]}, which needs a later knav")
        raise WireError("it has no header")
