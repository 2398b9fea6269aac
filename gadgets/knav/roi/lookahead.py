"""Moving the filters while the scanner plays the next frame, so that only a dot product is left for it.

This saves time and nothing else. A wrong guess is dropped, since the runtime uses moved filters only for a
readout in the same geometry and pose. What is guessed depends on the order of the stream, not on its timing.
"""

from typing import NamedTuple

from knav.acquisition.frames import Frame, PosedReadout
from knav.geometry import Pose
from knav.roi.filters import Filters
from knav.roi.runtime import FilterRuntime
from knav.stream import PoseResult, Readout

_Place = tuple[tuple[int, int, int, int], int]
"""The latest frame's encoding space, slice, contrast and set, and the number of poses since."""
_MAX_PLACES = 1024


class _Successor(NamedTuple):
    """The frame that came at some place the last time."""

    runtime: FilterRuntime
    filters: Filters
    readout: Readout
    navigator_geometry: Pose


class Lookahead:
    """Learns the order of a sequence's frames, and moves the filters of those that are a single readout."""

    def __init__(self) -> None:
        self._successors: dict[_Place, _Successor] = {}
        self._place: _Place = (-1, 0, 0, 0), 0
        self._navigator: PoseResult | None = None
        self._navigator_geometry = Pose()
        self._has_new_pose = False

    def after_pose(self, navigator: PoseResult) -> None:
        """Take a pose. In a `Chain` it comes just before the navigator's last readout."""
        self._navigator, self._has_new_pose = navigator, True
        self._place = self._place[0], self._place[1] + 1

    def after_navigator(self, readout: Readout) -> None:
        """Take a navigator's geometry, and move the filters of a frame that is to follow it."""
        self._navigator_geometry = readout.frame
        if self._has_new_pose:
            self._has_new_pose = False
            self._move_next()

    def after_frame(self, frame: Frame, runtime: FilterRuntime, filters: Filters | None) -> None:
        """Take a frame that has been answered, and move the filters of one that is to follow it directly."""
        last = frame.last
        self._successors.pop((self._place[0], 0), None)
        self._successors.pop(self._place, None)
        if filters and filters.is_lasting and len(frame.arrived) == 1 and len(self._successors) < _MAX_PLACES:
            like = last.but(data=last.data[:, :0].copy())
            self._successors[self._place] = _Successor(runtime, filters, like, self._navigator_geometry)
        self._place = (last.encoding, last.slice, last.contrast, last.set), 0
        self._move_next()

    def _move_next(self) -> None:
        if not (successor := self._successors.get(self._place)):
            return
        runtime, filters, readout, navigator_then = successor
        if not self._navigator_geometry.equals(navigator_then):
            # A scanner that follows the head moves the frame as it has moved the navigator.
            readout = readout.but(frame=self._navigator_geometry @ navigator_then.inverse() @ readout.frame)
        runtime.move(filters, [PosedReadout(readout, self._navigator)])
