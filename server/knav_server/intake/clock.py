"""The time of a scan, from MRD time stamps."""

import copy
from collections.abc import Callable

_DAY_MS = 86_400_000
_DATES = range(1_000_000_000, 2**31)
"""Unix times, in seconds, from 2001 to 2038."""
_MOST_DRIFT = 1e-4
"""The most by which two quartz clocks drift apart, in s/s."""
_SETTLED_S = 10.0
NO_TIMES = (
    "acquisition_time_stamp holds the date of conversion, as from GE's converter, and is not used: without "
    "a Pulseq trajectory.file time_s stands still, poses are not smoothed or predicted, and [clean] needs "
    "clean.frame_s"
)


def could_be_date(stamp: int, tick_ms: float) -> bool:
    """Whether a time stamp is a Unix time in seconds, and too large for a time of day in ticks."""
    return stamp in _DATES and stamp * tick_ms > _DAY_MS


def ticks_between(earlier: int, later: int, tick_ms: float) -> int:
    """The ticks from one time stamp to another, across the wrap of 32 bits and across midnight."""
    step = (later - earlier + 2**31) % 2**32 - 2**31
    return step + round(_DAY_MS / tick_ms) if -_DAY_MS <= step * tick_ms < -0.9 * _DAY_MS else step


class Clock:
    """Seconds since the first time stamp."""

    def __init__(self, tick_ms: float) -> None:
        self._tick_ms = tick_ms
        self._last: int | None = None
        self._ticks = 0

    def time_s(self, stamp: int) -> float:
        step = 0 if self._last is None else ticks_between(self._last, stamp, self._tick_ms)
        self._last, self._ticks = stamp, self._ticks + step
        return self.now_s

    def peek_s(self, stamp: int) -> float:
        """The same, without moving the clock once it has started."""
        return self.time_s(stamp) if self._last is None else copy.copy(self).time_s(stamp)

    @property
    def has_started(self) -> bool:
        return self._last is not None

    @property
    def now_s(self) -> float:
        return self._ticks * self._tick_ms / 1000


class ArrivalClock:
    """The scan's clock on the server's, from the lower envelope of the readouts' arrival times.

    No readout arrives before its last sample is taken, so the promptest one is nearest the truth.
    What even that one spent on its way cannot be seen.
    """

    def __init__(self) -> None:
        self.zero_s: float | None = None
        """The value of `time.perf_counter` at `time_s` 0."""
        self.is_settled = False
        """Whether the server has once caught up with the scanner, or has tried for long enough."""
        self._latest_s = 0.0

    def observe(self, ended_s: float, arrived_s: float) -> None:
        """A readout that ended at this `time_s` has arrived."""
        zero_s = arrived_s - ended_s
        if self.zero_s is not None:
            zero_s = min(zero_s, self.zero_s + _MOST_DRIFT * max(0.0, arrived_s - self._latest_s))
        self.zero_s, self._latest_s = zero_s, arrived_s
        self.is_settled |= ended_s > _SETTLED_S


class ReadoutClock(Clock):
    """The clock of the readouts, which also gives notice of time stamps that cannot be theirs."""

    def __init__(self, tick_ms: float, notify: Callable[[str], None]) -> None:
        super().__init__(tick_ms)
        self._notify, self._stopped = notify, False
        self._repetition, self._sampled_s = 0, 0.0

    def readout_s(self, stamp: int, repetition: int, duration_s: float) -> float:
        if self._stopped:
            return self.now_s
        tick_s, before_s = self._tick_ms / 1000, self.now_s
        if stamp != self._last:
            self._sampled_s = 0.0
        elif stamp and (self._sampled_s > 2 * tick_s or repetition != self._repetition):
            if could_be_date(stamp, self._tick_ms):
                self._stopped = True
                self._notify(NO_TIMES)
            elif repetition != self._repetition:
                self._notify(
                    "successive repetitions have one acquisition_time_stamp, so time_s is not theirs"
                )
        self._repetition, self._sampled_s = repetition, self._sampled_s + duration_s
        if (time_s := self.time_s(stamp)) < before_s - 1.5 * tick_s:
            self._notify(
                "acquisition_time_stamp runs backwards, and time_s with it: the readouts are not in the "
                "order of their acquisition, or the stamps are not times"
            )
        return time_s
