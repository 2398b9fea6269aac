"""The images gadget's stand-in in the chain. The scan's thread only appends to a queue.

One thread hands that queue to the worker's process. Another takes the volumes, writes them and sends them.
"""

import logging
import math
import shutil
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from knav.chain import Gadget
from knav.errors import InputError
from knav.images.results import SeriesVolume
from knav.progress import report
from knav.stream import (
    AnatomyResult,
    GradientDelays,
    Header,
    Notice,
    PoseResult,
    Preview,
    Readout,
    Result,
    ScoutResult,
)
from knav_server.stages.images.files import ImageFiles
from knav_server.stages.images.sending import messages
from knav_server.stages.stage import Holding, Workplace
from knav_server.stages.tally import Failure, Product
from knav_server.system.files import PARTIAL
from knav_server.system.lulls import Bell
from knav_server.system.worker import Worker

log = logging.getLogger("knav")
SPOOL = f"{PARTIAL}images"
RESERVE_BYTES = 256 << 20
"""Of the disk, which a backlog leaves to the other results."""
_MOST_QUEUED_BYTES = 512 << 20
"""In memory, while the disk is slower than the scan."""
_BATCH_BYTES, _REPLAY_AHEAD_BYTES = 16 << 20, 128 << 20
_TICK_S, _PREVIEW_EVERY_S = 0.1, 2.0
WRAP_UP_S = 4.0
"""What the worker still gets when the scan has failed or the server is stopping."""
_PASSED_ON = (PoseResult, ScoutResult, AnatomyResult, GradientDelays)
Item = Header | Readout | Result


@dataclass(frozen=True)
class Written(Product):
    volumes: int


@dataclass(frozen=True)
class Finishing(Preview):
    """The scan is over, and this share of it has been made into images."""

    share: float


def run(gadget: Gadget, items: Iterator[Item]) -> Iterator[Result]:
    """What the worker does."""
    for item in items:
        if isinstance(item, Readout):
            yield from gadget.on_readout(item)
        else:
            yield from gadget.on_header(item) if isinstance(item, Header) else gadget.on_result(item)
    yield from gadget.on_close()


class BackgroundImages(Holding):
    def __init__(self, gadget: Gadget, files: ImageFiles, place: Workplace, *, send: bool) -> None:
        self._gadget, self._files, self._place = gadget, files, place
        self._send = place.send if send else None
        self._queue: deque[Item] = deque()
        self._results: deque[Result] = deque()
        self._queued_bytes = self._taken_bytes = 0
        self._worker: Worker | None = None
        self._cause: str | None = None
        """Why the images end before the scan does."""
        self._ended, self._made, self._bell = threading.Event(), threading.Event(), Bell(_TICK_S)
        self._give_up_s = math.inf
        self._feeder = threading.Thread(target=self._feed, daemon=True)

    def on_header(self, header: Header) -> Iterable[Result]:
        self._queue.append(header)
        self._bell.ring()
        self._feeder.start()
        return ()

    def on_result(self, result: Result) -> Iterable[Result]:
        if isinstance(result, _PASSED_ON) and not self._cause:
            self._queue.append(result)
            self._bell.ring_in_lull()
        return ()

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        if readout.role != "scout" and not self._cause:
            self._queue.append(readout)
            self._queued_bytes += _size(readout)
            self._bell.ring_in_lull()
            if self._queued_bytes - self._taken_bytes > _BATCH_BYTES:
                self._relieve()
        # A navigator's part may be followed at once by the one that is answered.
        return self._news() if self._results and (readout.role != "navigator" or self._cause) else ()

    def on_close(self) -> Iterator[Result]:
        self._ended.set()
        self._bell.ring()
        first = None
        while self._feeder.is_alive():
            yield from self._news()
            if self._place.stopping():
                self._hurry()
            if (worker := self._worker) and worker.given:
                first = worker.done if first is None else first
                report("making images of the remaining readouts", worker.done - first, worker.given - first)
                yield Finishing(worker.done / worker.given)
            self._feeder.join(5 * _TICK_S)
        yield from self._news()

    def close(self) -> None:
        self._ended.set()
        self._bell.ring()
        self._hurry()
        if self._feeder.is_alive():
            self._feeder.join()
        for result in self._news():
            if isinstance(result, Notice):
                log.info("notice: %s", result.text)

    def _hurry(self) -> None:
        self._give_up_s = min(self._give_up_s, time.monotonic() + WRAP_UP_S)

    def _news(self) -> Iterator[Result]:
        while self._results:
            yield self._results.popleft()

    def _relieve(self) -> None:
        """A replay waits for the worker. A live scan never does."""
        if self._place.is_live:
            if self._queued_bytes - self._taken_bytes > _MOST_QUEUED_BYTES:
                self._fail("the disk is too slow to hold their backlog")
            return
        self._bell.ring()
        while self._queued_bytes - self._taken_bytes > _BATCH_BYTES and self._feeder.is_alive():
            time.sleep(0.005)

    def _fail(self, cause: str) -> None:
        if not self._cause:
            self._cause = cause
            self._results.append(
                Failure(f"no more images are made: {cause}", f"the images end early: {cause}")
            )
            self._bell.ring()

    def _feed(self) -> None:
        try:
            work = partial(run, self._gadget)
            worker = self._worker = Worker(work, self._files.folder / SPOOL, low_priority=self._place.is_live)
        except OSError as error:
            return self._fail(f"their process cannot be started ({error.strerror})")
        taker = threading.Thread(target=self._take, args=(worker,), daemon=True)
        taker.start()
        try:
            self._hand_over(worker)
        except OSError as error:
            self._fail(f"{self._files.folder} cannot hold their backlog ({error.strerror})")
        finally:
            self._queue.clear()
            worker.finish()
            while not self._made.wait(_TICK_S):
                if time.monotonic() > self._give_up_s:
                    self._fail("the scan was stopped before they were finished")
                    worker.kill()
            taker.join()
            worker.close()
            self._finish_files()

    def _hand_over(self, worker: Worker) -> None:
        while not self._cause and (self._queue or not self._ended.is_set()):
            if not self._ended.is_set() and self._queued_bytes - self._taken_bytes < _BATCH_BYTES:
                self._bell.wait()
            is_tight = shutil.disk_usage(self._files.folder).free < min(RESERVE_BYTES, worker.backlog_bytes)
            if time.monotonic() > self._give_up_s:
                self._fail("the scan was stopped before they were finished")
            elif self._place.is_live and is_tight:
                self._fail(f"the disk of {self._files.folder} is nearly full")
            elif not self._place.is_live and (is_tight or worker.backlog_bytes > _REPLAY_AHEAD_BYTES):
                time.sleep(0.02)
            elif self._queue:
                worker.give(self._batch())
            if self._queue:
                self._bell.ring_in_lull()

    def _batch(self) -> list[Item]:
        items, size = list[Item](), 0
        while self._queue and size < _BATCH_BYTES:
            item = self._queue.popleft()
            if isinstance(item, Readout):
                size += _size(item)
                if item.role == "navigator":  # only its geometry and counters matter
                    item = replace(item, data=item.data[:, :0], k_per_m=item.k_per_m[:0])
            items.append(item)
        self._taken_bytes += size
        return items

    def _take(self, worker: Worker) -> None:
        due_s = 0.0
        try:
            for result in worker.results():
                if not isinstance(result, SeriesVolume):
                    self._results.append(result)
                    continue
                index = self._files.add(result)
                for message in messages(result, index) if self._send else ():
                    assert self._send
                    self._send(message)
                if self._place.is_live and time.monotonic() >= due_s:
                    due_s = time.monotonic() + _PREVIEW_EVERY_S
                    self._results.extend(self._files.overviews())
        except InputError as error:
            self._fail(str(error))
        except Exception as error:
            log.exception("a fault in knav ended the images")
            self._fail(f"a fault in knav: {type(error).__name__}: {error}")
        finally:
            with suppress(OSError):
                worker.kill()
            self._made.set()

    def _finish_files(self) -> None:
        self._results.extend(self._files.overviews())
        try:
            lines = self._files.finish(self._cause)
        except InputError as error:
            return self._fail(str(error))
        if lines:
            self._results.append(Written("; ".join(lines), self._files.volumes))
            if not self._files.overviews():
                self._fail("no frame could be used")


def _size(readout: Readout) -> int:
    return int(readout.data.nbytes) + 2000
