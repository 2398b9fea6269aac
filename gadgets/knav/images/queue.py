"""Frames that wait to be reconstructed: until it is known whether they are whole, or for a batch."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from knav.acquisition.frames import Frame, Key, frame_key

# All are chosen.
_BATCH, _BATCH_S = 8, 0.6
"""A batch is due when it has this many frames, or spans this much of the scan."""
_MAX_HELD_BYTES, _OVERHEAD_BYTES = 1 << 28, 2000


@dataclass(eq=False)
class QueuedFrame:
    """Headers overstate counts, so a frame is short only beside those before and after it."""

    frame: Frame
    usual: int
    """The number of readouts in its slice's previous frame."""
    is_short: bool
    """Whether it lacks readouts, as far as is known."""
    is_judged: bool
    """Whether `is_short` is final. Otherwise its slice's next frame decides."""


class FrameQueue:
    """Keeps the frames in order, and gives them out in batches."""

    def __init__(self) -> None:
        self._waiting: deque[QueuedFrame] = deque()
        self._held_bytes = 0
        self._unjudged: dict[Key, QueuedFrame] = {}
        self._counts: dict[Key, int] = {}

    def add(self, frame: Frame) -> None:
        """Queue a frame, and judge the one before it on its slice."""
        key, count = frame_key(frame.first), len(frame.arrived)
        if before := self._unjudged.pop(key, None):
            had = len(before.frame.arrived)
            before.is_short, before.is_judged = had != count and had < max(before.usual, count), True
        usual, self._counts[key] = self._counts.get(key, 0), count
        is_whole = count == usual or (count >= frame.expected and (count > 1 or not usual))
        queued = QueuedFrame(frame, usual, is_short=not is_whole and count < usual, is_judged=is_whole)
        if not is_whole:
            self._unjudged[key] = queued
        self._waiting.append(queued)
        self._held_bytes += _size_bytes(frame)

    def due(self, *, waits_for_batch: bool) -> Iterator[list[QueuedFrame]]:
        """The batches that need not wait. If memory runs short, that is all of them."""
        waiting = self._waiting
        if self._held_bytes > _MAX_HELD_BYTES:
            return self.drain()
        span_s = waiting[-1].frame.first.time_s - waiting[0].frame.first.time_s
        if waits_for_batch and len(waiting) < _BATCH and span_s < _BATCH_S:
            return iter(())
        return self._batches(next((n for n, each in enumerate(waiting) if not each.is_judged), len(waiting)))

    def drain(self) -> Iterator[list[QueuedFrame]]:
        """All batches, whether their frames have been judged or not."""
        return self._batches(len(self._waiting))

    def _batches(self, count: int) -> Iterator[list[QueuedFrame]]:
        for done in range(0, count, _BATCH):
            batch = [self._waiting.popleft() for _ in range(min(_BATCH, count - done))]
            self._held_bytes -= sum(_size_bytes(each.frame) for each in batch)
            yield batch


def _size_bytes(frame: Frame) -> int:
    return sum(part.readout.data.nbytes + _OVERHEAD_BYTES for part in frame.arrived)
