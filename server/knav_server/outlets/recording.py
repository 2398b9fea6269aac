"""A scan's raw MRD stream on disk, written off the hot path."""

import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from knav_server.formats.mrd.messages import CLOSE, Id, text_message
from knav_server.formats.mrd.stream import RECORDING_MARK, RECORDING_VERSION
from knav_server.system.thread_lane import Overflow, ThreadLane

MOST_WAITING = 1 << 29
_RESERVE = 1 << 28
_STRETCH, _CACHED = 4 << 20, 16 << 20


class Recorder:
    """Appends messages, flushing each, so that a killed server leaves all but the latest readable."""

    def __init__(self, path: Path, xml: bytes, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        self._lane = ThreadLane("recording", on_fault=self._on_fault, most_bytes=MOST_WAITING)
        self._file: BinaryIO | None = None
        mark = text_message(f"{RECORDING_MARK}{RECORDING_VERSION}", Id.CONFIG_TEXT)
        self.add([mark, text_message(xml, Id.HEADER)])

    def add(self, pieces: Sequence[bytes | memoryview]) -> None:
        """Queue the bytes of one message, which must not change afterwards."""
        if pieces:
            self._lane.submit(partial(self._write, pieces), sum(map(len, pieces)))

    def close(self, *, in_step: bool) -> None:
        """Finish the file. If it is `in_step`, ending with a whole message, a close is added."""
        if in_step:
            self.add([CLOSE])
        self._lane.close()
        if self._file:
            with suppress(OSError):  # Every write was flushed, so this could only repeat a fault.
                self._file.close()

    def _write(self, pieces: Sequence[bytes | memoryview]) -> None:
        file = self._file = self._file or self._path.open("xb")
        # The result tables matter more, so they get the last of the disk.
        disk = shutil.disk_usage(self._path)
        if disk.free < min(_RESERVE, disk.total / 20):
            raise OSError("the disk is nearly full")
        before = file.tell()
        file.writelines(pieces)
        file.flush()
        written, is_last_job = file.tell(), self._lane.submitted == self._lane.done + 1
        if before // _STRETCH < written // _STRETCH and is_last_job:
            _let_go(file.fileno(), written - written % _STRETCH)

    def _on_fault(self, fault: Exception) -> None:
        cause = "the disk cannot keep up" if isinstance(fault, Overflow) else getattr(fault, "strerror", None)
        self._warn(f"the recording {self._path} has stopped: {cause or fault}; the scan goes on")


def _let_go(descriptor: int, end: int) -> None:
    """Have Linux write the latest bytes out and reuse their memory. It would else write gigabytes at once.

    This may wait for the disk, so it is not for a recorder that is behind.
    """
    with suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, max(0, end - _CACHED), min(end, _CACHED), os.POSIX_FADV_DONTNEED)
