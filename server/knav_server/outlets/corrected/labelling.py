"""Counters and flags for corrected readouts, whose rotated trajectories no longer show their places."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from knav import flags
from knav.acquisition.collector import FrameCollector
from knav.acquisition.coverage import with_axes
from knav.acquisition.frames import Frame, Key, frame_key
from knav.stream import Encoding, Header, Notice, Readout

_OFF_GRID = 0.05
"""A Cartesian line keeps within this share of a step of its place. This is heuristic."""


def on_grid(readout: Readout, encoding: Encoding) -> Readout:
    """Give a slab's Cartesian line its place in the matrix as counters, which a sequence need not label."""
    if not (encoding.fov_mm and encoding.matrix and encoding.matrix[2] > 1 and readout.k_per_m.size):
        return readout
    sizes = np.array(encoding.matrix[1:])
    steps = with_axes(readout.k_per_m, 3)[:, 1:] * encoding.fov_mm[1:] / 1000 + sizes // 2
    # An even number of lines about k = 0 may lie half a step off the grid.
    line, partition = place = np.floor(steps[0] + 0.25).astype(int)
    is_line = np.abs(steps - np.rint(2 * steps[0]) / 2).max() <= _OFF_GRID
    if not (is_line and np.all((place >= 0) & (place <= sizes))):
        return readout
    return readout.but(interleaf=int(line), partition=int(partition))


class FrameFlags:
    """Flags the last readout of each frame as such, and as dummies those that a later one has replaced.

    :param count: The number of readouts in a frame, if the user has set it.
    :param add_flags: Sets flags of the acquisition with a number.
    """

    def __init__(self, header: Header, count: int | None, add_flags: Callable[[int, int], None]) -> None:
        self._frames, self._add_flags = FrameCollector(header, count), add_flags
        self._open: defaultdict[Key, dict[Readout, int]] = defaultdict(dict)
        """The readouts of each open frame, with their numbers in the file."""
        self.most_in_frame: Counter[int] = Counter()
        """The number of readouts in the largest frame of each encoding space."""

    def add(self, readout: Readout, number: int) -> None:
        """Take a navigator, or an imaging readout before its correction, with its number in the file."""
        readout = readout.but(data=np.empty((len(readout.data), 0), np.complex64))
        if readout.role == "imaging":
            self._open[frame_key(readout)][readout] = number
        self._flag(self._frames.add(readout))

    def close(self) -> None:
        """Flag the frames that are still open."""
        self._flag(self._frames.close())

    def _flag(self, ended: Iterable[Frame | Notice]) -> None:
        for frame in (each for each in ended if isinstance(each, Frame)):
            numbers, index = self._open[frame_key(frame.last)], frame.last.encoding
            if (last := numbers.get(frame.last)) is None:
                continue
            self.most_in_frame[index] = max(self.most_in_frame[index], len(frame.arrived))
            self._add_flags(last, flags.LAST_IN_SLICE)
            used = {part.readout for part in frame.arrived}
            places = set(map(_place, used))
            for readout in [each for each, number in numbers.items() if number <= last]:
                number = numbers.pop(readout)
                if readout not in used and _place(readout) in places:
                    self._add_flags(number, flags.DUMMY_SCAN)


def _place(readout: Readout) -> Key:
    return readout.repetition, readout.partition, readout.interleaf
