"""Shots that the scanner takes again, which replace their first lines in a slab's frame."""

from collections.abc import Iterator

from knav.acquisition.frames import Frame, Key, PosedReadout, frame_key
from knav.stream import Notice

_MAX_SHARE = 0.5
"""If more of a frame comes again, that is the next frame. This is heuristic."""


class Retakes:
    """Joins the frames into which repeated lines have split a slab.

    A slab that spans several poses waits for the next frame of its kind, or for the end of the scan. By then
    the navigator after its last shot has come too.
    """

    def __init__(self) -> None:
        self._waiting: dict[Key, Frame] = {}

    def add(self, frame: Frame) -> Iterator[Frame | Notice]:
        """Take a frame, and give those that can no longer change."""
        if before := self._waiting.pop(key := frame_key(frame.first), None):
            lines = {_line(part): part for part in (*before.arrived, *frame.arrived)}
            repeated = len(before.arrived) + len(frame.arrived) - len(lines)
            is_same = before.first.repetition == frame.first.repetition
            if is_same and 0 < repeated <= _MAX_SHARE * len(lines) <= _MAX_SHARE * before.expected:
                arrived = [part for part in (*before.arrived, *frame.arrived) if lines[_line(part)] is part]
                parts = [lines[line] for line in sorted(lines)]
                self._waiting[key] = Frame(parts, frame.encoding, arrived=arrived, expected=before.expected)
                yield Notice(f"images: {repeated} line(s) came again, and replace the first")
                return
            yield before
        first, last = frame.arrived[0].navigator, frame.arrived[-1].navigator
        if frame.is_slab and last and (first is not last or len(frame.arrived) < frame.expected):
            self._waiting[key] = frame
        else:
            yield frame

    def close(self) -> list[Frame]:
        """Give the frames that still wait."""
        frames, self._waiting = list(self._waiting.values()), {}
        return frames


def _line(part: PosedReadout) -> tuple[int, int, int]:
    return part.readout.partition, part.readout.interleaf, part.readout.segment
