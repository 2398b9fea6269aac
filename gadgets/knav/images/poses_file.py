"""The poses of `images.poses_file`, which take the place of the navigators'."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise

from knav.geometry import Pose
from knav.stream import Notice, PoseResult, Readout

BEFORE_FIRST_ROW = PoseResult(scan_counter=0, time_s=0.0, status="reference", pose=Pose())
_LONGEST_HOLD = 5
"""The last pose may hold this many times as long as any other, without a notice. This is heuristic."""


class PoseRows:
    """Walks the rows in step with a scan. Each holds from the readout with its `scan_counter` on."""

    def __init__(self, rows: Sequence[PoseResult]) -> None:
        self._counters, self._waiting = [row.scan_counter for row in rows], deque(rows)
        self._has_begun = False
        self._last_counter: int | None = None

    def due(self, readout: Readout) -> Iterator[PoseResult | Notice]:
        """Take a readout of any role, and give the poses that have come into force by then."""
        self._last_counter = readout.scan_counter
        while self._waiting and self._waiting[0].scan_counter <= readout.scan_counter:
            self._has_begun = True
            yield self._waiting.popleft()
        if not self._has_begun and readout.role == "imaging":
            self._has_begun = True
            yield BEFORE_FIRST_ROW
            yield Notice("images: readouts before the first row of images.poses_file get the identity pose")

    def close(self) -> Iterator[Notice]:
        """The counters of a file may not be the scan's, or its camera may have stopped."""
        longest = max((later - earlier for earlier, later in pairwise(self._counters)), default=0)
        if self._last_counter is None:
            yield Notice("images: images.poses_file is not applied, as the scan has no readouts")
        elif self._waiting:
            yield Notice(
                f"images: the last {len(self._waiting)} row(s) of images.poses_file are past the scan's end"
            )
        elif longest and self._last_counter - self._counters[-1] > _LONGEST_HOLD * longest:
            yield Notice(
                f"images: images.poses_file ends at scan_counter {self._counters[-1]}, and the scan at "
                f"{self._last_counter}; the last pose is held, so check that the counters are the scan's"
            )
