"""The end of a live scan's chain, which may fall behind so that the gadgets before it do not."""

import contextvars
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from knav.chain import Chain
from knav.stream import Header, Image, LongWork, Readout, Result
from knav_server.stages.stage import Holding

_MOST_BYTES = 1 << 30
"""Of the readouts that wait. Beyond it the scan waits too."""


class _Job(NamedTuple):
    results: Iterator[Result]
    size: int
    since_s: float


class Lagging(Holding):
    """After a `LongWork`, a thread runs these gadgets until they have caught up.

    They see the same items in the same order either way, so their results do not depend on timing.
    """

    def __init__(self, chain: Chain, deliver: Callable[[Result, float], None]) -> None:
        """`deliver` gets the thread's results, each with the `time.perf_counter` since which it was due."""
        self._chain, self._deliver = chain, deliver
        self._jobs: deque[_Job] = deque()
        self._bytes, self._change = 0, threading.Condition()
        self._fault: Exception | None = None
        self._is_abandoned = False

    @property
    def is_behind(self) -> bool:
        return bool(self._jobs or self._fault)

    def on_header(self, header: Header) -> Iterator[Result]:
        return self._chain.on_header(header)

    def on_readout(self, readout: Readout) -> Iterator[Result]:
        return self._run(self._chain.on_readout(readout), readout.data.nbytes)

    def on_image(self, image: Image) -> Iterator[Result]:
        return self._run(self._chain.on_image(image), image.data.nbytes)

    def on_result(self, result: Result) -> Iterator[Result]:
        return self._run(self._chain.on_result(result), 0)

    def on_close(self) -> Iterator[Result]:
        self._wait()
        if self._fault:
            raise self._fault
        return self._chain.on_close()

    def close(self) -> None:
        """Drop what waits, once the job in hand is done."""
        self._is_abandoned = True
        self._wait()

    def _wait(self) -> None:
        with self._change:
            self._change.wait_for(lambda: not self._jobs)

    def _run(self, results: Iterator[Result], size: int) -> Iterator[Result]:
        if self._jobs or self._fault:
            with self._change:
                self._change.wait_for(lambda: self._bytes < _MOST_BYTES)
                if self._fault:
                    raise self._fault
                if self._jobs:
                    self._jobs.append(_Job(results, size, time.perf_counter()))
                    self._bytes += size
                    return
        for result in results:
            if isinstance(result, LongWork):
                self._jobs.append(_Job(results, 0, time.perf_counter()))
                threading.Thread(target=contextvars.copy_context().run, args=(self._catch_up,)).start()
                return
            yield result

    def _catch_up(self) -> None:
        while True:
            job, fault = self._jobs[0], None
            try:
                for result in job.results:
                    self._deliver(result, job.since_s)
            except Exception as error:
                fault = error
            with self._change:
                self._fault, self._bytes = fault, self._bytes - job.size
                self._jobs.popleft()
                if fault or self._is_abandoned:
                    self._jobs.clear()
                    self._bytes = 0
                self._change.notify_all()
                if not self._jobs:
                    return
