"""A queue of bytes that moves to the disk when it grows long."""

import errno
import shutil
import tempfile
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import IO

MOST_IN_MEMORY = 32 << 20
RESERVE_BYTES = 256 << 20
"""The room on the disk that a spool leaves to a scan's results."""
_FILE_BYTES = 64 << 20
"""A file holds about this much, so that the disk is given back while the queue is still long."""


class Spool:
    """Holds messages first in, first out: in memory up to a limit, and beyond it in temporary files.

    The files have no names, so not even a killed process leaves one behind. The caller does the locking.

    :param folder: Where the files go; by default the system's folder for temporary files.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._messages: deque[bytes | tuple[IO[bytes], int, int]] = deque()
        """Each is the message itself, or its file, offset and length."""
        self._files: deque[IO[bytes]] = deque()
        self._end = 0
        """The length of the newest file."""
        self.memory_bytes = 0
        self.disk_bytes = 0

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: bytes) -> None:
        """Append a message. Raises OSError if it needs the disk and that is full, or nearly so."""
        if self.memory_bytes + len(message) <= MOST_IN_MEMORY or not self._messages:
            self._messages.append(message)
            self.memory_bytes += len(message)
            return
        if not self._files or self._end > _FILE_BYTES:
            self._add_file()
        file = self._files[-1]
        file.seek(self._end)
        file.write(message)
        file.flush()
        self._messages.append((file, self._end, len(message)))
        self._end += len(message)
        self.disk_bytes += len(message)

    def take(self) -> bytes:
        """Remove the oldest message, and return it."""
        message = self._messages.popleft()
        if isinstance(message, bytes):
            self.memory_bytes -= len(message)
            return message
        file, offset, length = message
        file.seek(offset)
        content = file.read(length)
        self.disk_bytes -= length
        while self._files and (self._files[0] is not file or not self.disk_bytes):
            self._close_oldest_file()
        return content

    def clear(self) -> None:
        """Drop every message, and give the disk back."""
        self._messages.clear()
        self.memory_bytes = self.disk_bytes = 0
        while self._files:
            self._close_oldest_file()

    def _add_file(self) -> None:
        folder = self._folder or tempfile.gettempdir()
        if shutil.disk_usage(folder).free < min(RESERVE_BYTES, self.disk_bytes + _FILE_BYTES):
            raise OSError(errno.ENOSPC, "the disk is nearly full")
        self._files.append(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        self._end = 0

    def _close_oldest_file(self) -> None:
        with suppress(OSError):  # A full disk may refuse the rest of a message that `put` gave up on.
            self._files.popleft().close()
