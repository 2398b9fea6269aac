"""The images gadget on a process lane, and its stand-in in the chain, which writes and sends its volumes."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from knav.chain import END, Gadget, Item, feed
from knav.errors import InputError
from knav.images.results import SeriesVolume
from knav.progress import report
from knav.stream import (
    AnatomyResult,
    GradientDelays,
    Header,
    Image,
    Internal,
    Notice,
    PoseResult,
    Readout,
    Result,
    ScoutResult,
)
from knav.volumes.series import ScannerVolume
from knav_server.stages.images.files import ImageFiles
from knav_server.stages.images.sending import messages
from knav_server.stages.stage import ClosableGadget, ScanContext
from knav_server.stages.tally import Failure, Product
from knav_server.system.files import PARTIAL
from knav_server.system.notices import give_notice
from knav_server.system.priority import lower_priority
from knav_server.system.process_lane import ProcessLane
from knav_server.system.progress import ProgressLog

log = logging.getLogger("knav")
SPOOL = f"{PARTIAL}images"
"""The folder for the backlog. While it exists, the scan's images are known to be unfinished."""
WRAP_UP_S = 4.0
"""The time that the process still gets when the scan has failed or the server is stopping."""
_REPLAY_AHEAD_BYTES = 64 << 20
_REPORT_EVERY_S, _PREVIEW_EVERY_S = 0.5, 2.0
_PASSED_ON = (PoseResult, ScoutResult, AnatomyResult, GradientDelays)


@dataclass(frozen=True)
class Written(Product):
    """The images' files are complete."""

    volumes: int


@dataclass(frozen=True)
class Finishing(Internal):
    """The scan is over, and its images are still being made."""

    text: str
    """How far they have come."""


def run(gadget: Gadget, items: Iterator[Item]) -> Iterator[Result]:
    """The work of the process."""
    for item in items:
        yield from feed(gadget, item)


class ImagesProcess(ClosableGadget):
    """Hands the stream to the images gadget in another process. If that fails, the scan goes on without it.

    A live scan never waits for the process, whose backlog goes to the disk. A replay does wait.

    :param gadget: The images gadget, which is pickled.
    :param files: Get its volumes.
    :param context: Where the scan runs.
    :param send: Whether the volumes also go to the scanner.
    :param takes_images: Whether the gadget also gets the scanner's images as they come.
    """

    def __init__(
        self,
        gadget: Gadget,
        files: ImageFiles,
        context: ScanContext,
        *,
        send: bool,
        takes_images: bool = False,
    ) -> None:
        self._files, self._context, self._takes_images = files, context, takes_images
        self._send = context.send if send else None
        self._results: deque[Result] = deque()
        """What the lane's thread has taken from the process, until a hook gives it to the chain."""
        self._failure: str | None = None
        """Why the images end before the scan does."""
        self._preview_due_s = 0.0
        self._progress = ProgressLog()
        """Shows the solver's steps from the lane's thread, as the chain's may be waiting for the process."""
        self._spool, self._lane = files.folder / SPOOL, None
        try:
            self._spool.mkdir(exist_ok=True)
            self._lane = ProcessLane(
                "images",
                partial(run, gadget),
                self._take,
                self._on_fault,
                on_progress=self._progress,
                spool=self._spool if context.is_live else None,
                may_wait=lambda: not context.is_live,
                most_bytes=None if context.is_live else _REPLAY_AHEAD_BYTES,
            )
        except OSError as error:
            self._fail(f"their process cannot be started ({error.strerror})")
        if self._lane and context.is_live:
            lower_priority(self._lane.pid)

    def on_header(self, header: Header) -> Iterable[Result]:
        return self._submit(header)

    def on_result(self, result: Result) -> Iterable[Result]:
        if isinstance(result, ScoutResult):
            self._files.field_sign = result.head.field_sign
        if isinstance(result, ScannerVolume):
            return self._submit(replace(result), result.data.nbytes)  # The copy has nothing cached.
        return self._submit(result) if isinstance(result, _PASSED_ON) else ()

    def on_readout(self, readout: Readout) -> Iterable[Result]:
        if readout.role == "scout":
            return ()
        if readout.role == "navigator":  # Only its geometry and counters matter.
            readout = replace(readout, data=readout.data[:, :0], k_per_m=readout.k_per_m[:0])
        return self._submit(readout, readout.data.nbytes)

    def on_image(self, image: Image) -> Iterable[Result]:
        return self._submit(image, image.data.nbytes) if self._takes_images else ()

    def on_close(self) -> Iterator[Result]:
        return self._finish(give_up_s=math.inf)

    def close(self) -> None:
        for result in self._finish(give_up_s=time.monotonic() + WRAP_UP_S):
            if isinstance(result, Notice):
                give_notice(result)

    def _submit(self, item: Item, size: int = 0) -> Iterable[Result]:
        if self._lane and not self._failure:
            self._lane.submit(item, size)
        return self._taken() if self._results else ()

    def _taken(self) -> Iterator[Result]:
        while self._results:
            yield self._results.popleft()

    def _finish(self, give_up_s: float) -> Iterator[Result]:
        """Wait for the process, until a time by `time.monotonic` at most, and complete the files."""
        if lane := self._lane:
            first = lane.done
            lane.submit(END)
            lane.finish()
            while not lane.wait(_REPORT_EVERY_S):
                yield from self._taken()
                if self._context.stopping():
                    give_up_s = min(give_up_s, time.monotonic() + WRAP_UP_S)
                if time.monotonic() > give_up_s:
                    self._fail("the scan was stopped before they were finished")
                    break
                if lane.is_in_long_work:
                    yield Finishing(self._progress.text)
                else:
                    report(
                        "making images of the remaining readouts", lane.done - first, lane.submitted - first
                    )
                    yield Finishing(f"{lane.done / max(lane.submitted, 1):.0%} of the images")
            lane.close()
            self._lane = None
            self._finish_files()
        with suppress(OSError):
            self._spool.rmdir()
        yield from self._taken()

    def _take(self, result: Result) -> None:
        if not isinstance(result, SeriesVolume):
            return self._results.append(result)
        index = self._files.add(result)
        if self._send:
            for message in messages(result, index):
                self._send(message)
        if self._context.is_live and time.monotonic() >= self._preview_due_s:
            self._preview_due_s = time.monotonic() + _PREVIEW_EVERY_S
            self._results.extend(self._files.overviews())

    def _on_fault(self, fault: Exception) -> None:
        if isinstance(fault, InputError):
            return self._fail(str(fault))
        log.error("a fault in knav ended the images", exc_info=fault)
        self._fail(f"a fault in knav: {type(fault).__name__}: {fault}")

    def _fail(self, cause: str) -> None:
        if not self._failure:
            self._failure = cause
            self._results.append(
                Failure(f"no more images are made: {cause}", f"the images end early: {cause}")
            )

    def _finish_files(self) -> None:
        self._results.extend(overviews := self._files.overviews(is_final=True))
        try:
            lines = self._files.finish(self._failure)
        except InputError as error:
            return self._fail(str(error))
        if lines:
            self._results.append(
                Written("; ".join(lines), self._files.volumes, is_routine=self._files.is_steady)
            )
            if not overviews:
                self._fail("no frame could be used")
