"""Recordings: a scan's raw MRD stream, kept off the hot path, and its conversion to HDF5."""

import queue
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from knav.errors import InputError
from knav_server.mrd import ismrmrd
from knav_server.mrd.acquisition import Acquisition
from knav_server.mrd.file import RECORDING_MARK, RECORDING_VERSION, StreamFile, open_raw
from knav_server.mrd.image import RawImage
from knav_server.mrd.messages import CLOSE, Id, Skipped, text_message
from knav_server.progress import progress_bar
from knav_sim.mrd import create_file

MOST_WAITING = 1 << 29
_RESERVE = 1 << 28


class Recorder:
    """Appends messages, flushing each, so that a killed server leaves all but the latest readable."""

    def __init__(self, path: Path, xml: str, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        self._queue: queue.SimpleQueue[Sequence[bytes | memoryview] | None] = queue.SimpleQueue()
        self._queued = self._written = 0
        self._stopped = False
        self.add(
            [
                text_message(f"{RECORDING_MARK}{RECORDING_VERSION}", Id.CONFIG_TEXT),
                text_message(xml, Id.HEADER),
            ]
        )
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def add(self, pieces: Sequence[bytes | memoryview]) -> None:
        if not self._stopped:
            self._queued += sum(map(len, pieces))
            self._stopped = self._queued - self._written > MOST_WAITING
            self._queue.put([] if self._stopped else pieces)

    def close(self) -> None:
        self.add([CLOSE])
        self._queue.put(None)
        self._thread.join()

    def _write(self) -> None:
        try:
            with self._path.open("xb") as file:
                while (pieces := self._queue.get()) is not None:
                    if not pieces:
                        raise OSError("the disk cannot keep up")
                    # The result tables matter more, so they get the last of the disk.
                    disk = shutil.disk_usage(self._path)
                    if disk.free < min(_RESERVE, disk.total / 20):
                        raise OSError("the disk is nearly full")
                    file.writelines(pieces)
                    file.flush()
                    self._written += sum(map(len, pieces))
        except OSError as error:
            self._stopped = True
            self._warn(f"the recording {self._path} has stopped: {error.strerror or error}; the scan goes on")


def to_hdf5(path: Path, out: Path) -> str:
    """Write a stream's header, acquisitions, images and waveforms, and say how many."""
    counts: Counter[str] = Counter()
    with open_raw(path) as file:
        if not isinstance(file, StreamFile):
            raise InputError("is HDF5 already")
        with create_file(out, file.xml) as dataset, progress_bar("Converting", None) as advance:
            for message in file.messages():
                body = b"".join(file.reader.raw[1:])
                if isinstance(message, Acquisition):
                    dataset.append_acquisition(ismrmrd.Acquisition.from_bytes(body))
                    counts["acquisitions"] += 1
                elif message == Skipped("waveforms"):
                    dataset.append_waveform(ismrmrd.Waveform.from_bytes(body))
                    counts["waveforms"] += 1
                elif isinstance(message, RawImage):
                    try:
                        dataset.append_image(
                            f"image_{message.head.image_series_index}", ismrmrd.Image.from_bytes(body)
                        )
                        counts["images"] += 1
                    except (ValueError, TypeError):
                        counts["images of another size than their series left out"] += 1
                advance()
    return ", ".join(f"{count} {what}" for what, count in counts.items()) or "no data"
