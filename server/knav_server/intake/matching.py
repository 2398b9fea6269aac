"""Keeping a stream in step with its trajectory file, when readouts are lost or come twice."""

from collections import deque
from collections.abc import Callable

import numpy as np

from knav_server.formats.mrd import ismrmrd
from knav_server.formats.mrd.acquisition import Acquisition
from knav_server.formats.trajectories import ExpectedReadout, TrajectoryFile
from knav_server.intake.clock import ticks_between
from knav_server.intake.runs import RepeatedRuns

_MOST_LOST, _MOST_DOUBLED = 64, 8
_SLACK_S = 1e-3
"""Beside their rounding, time stamps may differ from the sequence's times by this much. This is heuristic."""


class Matcher:
    """Finds each readout's row in the file. They come in order, as their counters and time stamps confirm."""

    def __init__(
        self, source: TrajectoryFile, runs: RepeatedRuns, tick_ms: float, notify: Callable[[str], None]
    ) -> None:
        self._source, self._runs, self._tick_ms, self._notify = source, runs, tick_ms, notify
        self.index = 0
        """The place in `runs` of the readout that comes next, or whose pieces are coming."""
        self.recent: deque[Acquisition] = deque(maxlen=_MOST_DOUBLED)
        """The latest acquisitions, to which the caller adds."""
        self._timed: tuple[int, float, tuple[int, int]] | None = None
        """The latest readout's time stamp, its time in the sequence, and its stretch of fixed timing."""
        self._has_stamps = False
        self._keeps_time: bool | None = None
        """Whether the stamps have agreed with the sequence so far, once they have been compared."""

    def is_doubled(self, acquisition: Acquisition, *, is_piece: bool) -> bool:
        """Whether an acquisition repeats a recent one, sample for sample, where the sequence does not."""
        head, runs, stamp = acquisition.head, self._runs, acquisition.head.acquisition_time_stamp
        alike = (
            each for each in self.recent if self._has_stamps and each.head.acquisition_time_stamp == stamp
        )
        twin = next((each for each in alike if _is_copy(acquisition, each)), None)
        follows_twin = bool(self.recent) and _is_copy(acquisition, self.recent[-1])
        if not (twin or follows_twin):
            return False
        if is_piece or not (self.index and runs.has(self.index)):
            is_doubled = bool(twin or is_piece) and bytes(head.idx) == bytes(
                (twin or self.recent[-1]).head.idx
            )
        else:
            # Only data without noise are the same in two readouts that were both played.
            before, row = (runs.row(n).trajectory for n in (self.index - 1, self.index))
            is_early = bool(twin) and (self._late_s(head, self.index) or 0) < -self._tick_ms / 1000
            is_doubled = is_early or (follows_twin and not np.array_equal(before, row))
        if is_doubled:
            self._notify(f"readout {head.scan_counter} is a copy of an earlier one, and is left out")
        return is_doubled

    def find(self, head: ismrmrd.AcquisitionHeader) -> None:
        """Step over the rows that the stream lacks before this readout."""
        runs, name, count = self._runs, self._source.name, head.number_of_samples
        if (row := runs.row(self.index)).is_noise and len(row.trajectory) not in (0, count):
            self._notify(f"the stream lacks noise readouts of {name}")
            ahead = range(self.index, self.index + len(self._source.rows))
            self.index = next((n for n in ahead if runs.has(n) and not runs.row(n).is_noise), self.index)
        most = _MOST_LOST + max(self._source.scout_ends - self.index, 0)
        gap = min(head.scan_counter - self.recent[-1].head.scan_counter - 1, most) if self.recent else 0
        # Counters also skip where a scanner puts in physiological data, so they only say where to look.
        if gap > 0 and (fitting := self._fitting(head, gap)):
            # Without times to decide by, the counter is believed.
            best = min(reversed(fitting), key=lambda n: abs(self._late_s(head, n) or 0))
            self._skip_to(best, "scan_counter skips")
        elif self._keeps_time and self._is_late(head, self.index):
            on_time = (n for n in self._fitting(head, most) if self._is_on_time(head, n, ticks=1))
            self._skip_to(next(on_time, self.index), "acquisition_time_stamp skips")
        self._leave_scout(head)

    def keep_time(self, head: ismrmrd.AcquisitionHeader, row: ExpectedReadout) -> None:
        """Check a readout's time stamp against the sequence, or give it the sequence's if it has none."""
        if (start_s := self._runs.start_s(self.index)) is None:
            return
        self._has_stamps |= bool(head.acquisition_time_stamp)
        if self._is_fixed(self.index) and self._has_stamps and not row.is_noise:
            is_on_time = self._is_on_time(head, self.index, ticks=2)
            self._keeps_time = is_on_time and self._keeps_time is not False
            if not is_on_time:
                self._notify(
                    f"the time stamps do not keep to the timing of {self._source.name}: check that it was "
                    "played, that no readouts were lost or added, and input.tick_ms"
                )
        section = self._runs.timing_section(self.index)
        self._timed = None if row.is_noise else (head.acquisition_time_stamp, start_s, section)
        if not self._has_stamps:
            head.acquisition_time_stamp = round(1000 * start_s / self._tick_ms)

    def _fitting(self, head: ismrmrd.AcquisitionHeader, most: int) -> list[int]:
        """The rows, up to `most` ahead, that have this readout's number of samples."""
        ahead = filter(self._runs.has, range(self.index, self.index + most + 1))
        return [n for n in ahead if len(self._runs.row(n).trajectory) == head.number_of_samples]

    def _skip_to(self, index: int, evidence: str) -> None:
        if index > self.index:
            self._notify(f"readouts were lost: {evidence}, and so does the sequence")
        self.index = index

    def _leave_scout(self, head: ismrmrd.AcquisitionHeader) -> None:
        """After a scout that was cut short the stream goes on, and its times start anew."""
        runs, ends = self._runs, self._source.scout_ends
        if not (self.index < ends and runs.has(ends) and runs.row(self.index).is_scout):
            return
        here, after = (len(runs.row(n).trajectory) for n in (self.index, ends))
        if head.number_of_samples == after != here:
            self._notify(
                f"warning: the stream lacks {ends - self.index} readout(s) of the scout, which are taken to "
                "be its last. If earlier ones were lost, the scout and the poses are wrong"
            )
            self.index, self._timed = ends, None

    def _is_fixed(self, index: int) -> bool:
        """Whether the sequence fixes the time from the latest readout to this row."""
        return self._timed is not None and self._runs.timing_section(index) == self._timed[2]

    def _is_late(self, head: ismrmrd.AcquisitionHeader, index: int) -> bool:
        return self._is_fixed(index) and (self._late_s(head, index) or 0) > self._tick_ms / 1000 + _SLACK_S

    def _is_on_time(self, head: ismrmrd.AcquisitionHeader, index: int, *, ticks: int) -> bool:
        late_s = self._late_s(head, index)
        return late_s is not None and abs(late_s) <= ticks * self._tick_ms / 1000 + _SLACK_S

    def _late_s(self, head: ismrmrd.AcquisitionHeader, index: int) -> float | None:
        """Return how much longer the stream took than the sequence since the latest readout, if both say."""
        start_s = self._runs.start_s(index)
        if self._timed is None or start_s is None or not (self._has_stamps or head.acquisition_time_stamp):
            return None
        stamp, then_s, _ = self._timed
        ticks = ticks_between(stamp, head.acquisition_time_stamp, self._tick_ms)
        return ticks * self._tick_ms / 1000 - (start_s - then_s)


def _is_copy(first: Acquisition, second: Acquisition) -> bool:
    """Constant samples, such as zeros, may well be the same twice."""
    data, other = first.data, second.data
    if not (data.size and data.shape == other.shape and data[0, 0] == other[0, 0]):
        return False
    return bool(np.array_equal(data, other) and not (data == data[:, :1]).all())
