"""The order of a file's readouts when the scanner plays it more than once."""

from collections.abc import Sequence

from knav.errors import InputError
from knav_server.formats.trajectories import ExpectedReadout, TrajectoryFile


def _once(row: ExpectedReadout) -> int:
    """Return the label ONCE: 0 for every run, 1 for the first alone, and anything else for the last."""
    return row.event.labels.get("ONCE", 0) if row.event else 0


class RepeatedRuns:
    """Maps the index of a readout in the stream to its run and to the readout of the file."""

    def __init__(self, source: TrajectoryFile, *, repeat: bool | int | None) -> None:
        """`repeat` is the number of runs, or True for as many as come."""
        repeat, timeline = source.repeats if repeat is None else repeat, source.timeline
        self._source, self._runs = source, None if repeat is True else int(repeat) or 1
        self._first: Sequence[int] = range(len(source.rows))
        self._middle: Sequence[int] = ()
        self._last: Sequence[int] = ()
        self._period_s, self._repetitions = 0.0, 0
        if self._runs != 1:
            if timeline and timeline.repeated_s is None:
                raise InputError(
                    f"trajectory.repeat: the label ONCE of {source.name} changes between an excitation and "
                    "its readout, so the runs differ"
                )
            self._plan()
        later = len(self._middle) * (self._runs - 2) + len(self._last) if self._runs else 0
        self.least = len(self._first) + later
        """The readouts that the stream should have."""

    def _plan(self) -> None:
        rows, name, timeline = self._source.rows, self._source.name, self._source.timeline
        self._first = [n for n, row in enumerate(rows) if _once(row) in (0, 1)]
        self._middle = [n for n, row in enumerate(rows) if _once(row) == 0]
        self._last = [n for n, row in enumerate(rows) if _once(row) != 1]
        if not self._middle:
            raise InputError(f"trajectory.repeat: every readout of {name} is labelled ONCE")
        if self._runs is None and self._last != self._middle:
            raise InputError(
                f"trajectory.repeat must be the number of runs: {name} has readouts for the last (ONCE 2)"
            )
        counted = (rows[n] for n in self._middle)
        counts = [
            r.idx.repetition for r in counted if not r.event or r.event.kind in ("imaging", "navigator")
        ]
        self._repetitions = 1 + max(counts, default=0) - min(counts, default=0)
        self._period_s = (timeline and timeline.repeated_s) or 0.0

    def has(self, index: int) -> bool:
        return self._runs is None or index < self.least

    def _locate(self, index: int) -> tuple[int, int]:
        """Return the run, and the row of the file."""
        if index < len(self._first):
            return 0, self._first[index]
        if not self.has(index):
            advice = "set" if self._runs == 1 else "raise"
            raise InputError(
                f"the stream goes on past the {self.least} readouts of {self._source.name}; "
                f"if the scanner repeats the sequence, {advice} trajectory.repeat"
            )
        if self._runs and (in_last := index - self.least + len(self._last)) >= 0:
            return self._runs - 1, self._last[in_last]
        run, within = divmod(index - len(self._first), len(self._middle))
        return 1 + run, self._middle[within]

    def row(self, index: int) -> ExpectedReadout:
        return self._source.rows[self._locate(index)[1]]

    def number(self, index: int) -> int:
        """Return a readout's number in the file, counted from 1."""
        return 1 + self._locate(index)[1]

    def earlier_repetitions(self, index: int) -> int:
        return self._locate(index)[0] * self._repetitions

    def start_s(self, index: int) -> float | None:
        """Return a readout's time since the first run began, if the runs follow without a pause."""
        start_s = self.row(index).start_s
        return None if start_s is None else start_s + self._locate(index)[0] * self._period_s

    def timing_section(self, index: int) -> tuple[int, int]:
        """Return a key that readouts share if they are as far apart as the file says."""
        event = self.row(index).event
        return self._locate(index)[0], event.timing_section if event else 0
