"""A scan's raw MRD stream on disk, written off the hot path."""

import os
import queue
import shutil
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from knav_server.formats.mrd.messages import CLOSE, Id, text_message
from knav_server.formats.mrd.stream import RECORDING_MARK, RECORDING_VERSION
from knav_server.system.lulls import Bell

MOST_WAITING = 1 << 29
_RESERVE = 1 << 28
_STRETCH, _CACHED = 4 << 20, 16 << 20


class Recorder:
    """Appends messages, flushing each, so that a killed server leaves all but the latest readable."""

    def __init__(self, path: Path, xml: str, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        self._queue: queue.SimpleQueue[Sequence[bytes | memoryview] | None] = queue.SimpleQueue()
        self._queued = self._written = 0
        self._stopped, self._bell = False, Bell()
        self.add(
            [
                text_message(f"{RECORDING_MARK}{RECORDING_VERSION}", Id.CONFIG_TEXT),
                text_message(xml, Id.HEADER),
            ]
        )
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def add(self, pieces: Sequence[bytes | memoryview]) -> None:
        if pieces and not self._stopped:
            self._queued += sum(map(len, pieces))
            self._stopped = self._queued - self._written > MOST_WAITING
            self._queue.put([] if self._stopped else pieces)
            self._bell.ring_in_lull()

    def close(self, *, in_step: bool) -> None:
        """`in_step`: whether what was added ends with a whole message, so that a close can follow."""
        if in_step:
            self.add([CLOSE])
        self._queue.put(None)
        self._bell.ring()
        self._thread.join()

    def _write(self) -> None:
        try:
            with self._path.open("xb") as file:
                for pieces in self._bell.items(self._queue):
                    if not pieces:
                        raise OSError("the disk cannot keep up")
                    # The result tables matter more, so they get the last of the disk.
                    disk = shutil.disk_usage(self._path)
                    if disk.free < min(_RESERVE, disk.total / 20):
                        raise OSError("the disk is nearly full")
                    file.writelines(pieces)
                    file.flush()
                    before, self._written = self._written, self._written + sum(map(len, pieces))
                    if before // _STRETCH < self._written // _STRETCH and self._queue.empty():
                        _let_go(file.fileno(), self._written - self._written % _STRETCH)
        except OSError as error:
            self._stopped = True
            self._warn(f"the recording {self._path} has stopped: {error.strerror or error}; the scan goes on")


def _let_go(descriptor: int, end: int) -> None:
    """Have Linux write the latest bytes out and reuse their memory. It would else write gigabytes at once.

    This may wait for the disk, so it is not for a recorder that is behind.
    """
    with suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, max(0, end - _CACHED), min(end, _CACHED), os.POSIX_FADV_DONTNEED)
