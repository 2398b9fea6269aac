"""The mean of one series, or the correlation of two, over a sliding window or over blocks."""

import heapq
import math
from collections import deque

import numpy as np

from knav.arrays import Array

_TOLERANCE_S = 1e-6


def moments(a: float, b: float) -> Array:
    return np.array([1, a, b, a * a, b * b, a * b])


def mean(sums: Array) -> float:
    return float(sums[1] / sums[0]) if sums[0] > 0.5 else math.nan


def correlation(sums: Array) -> float:
    """NaN for under three frames, or a series that is constant."""
    count, a, b, aa, bb, ab = sums.tolist()
    spread_a, spread_b = count * aa - a * a, count * bb - b * b
    if count < 2.5 or spread_a <= 1e-12 * count * aa or spread_b <= 1e-12 * count * bb:
        return math.nan
    return float(min(1.0, max(-1.0, (count * ab - a * b) / math.sqrt(spread_a * spread_b))))


class Sliding:
    """A sliding window over time, which gives nothing until it has once been full."""

    def __init__(self, length_s: float) -> None:
        self._length_s, self._first_s = length_s, math.inf
        self._rows: deque[tuple[float, Array]] = deque()
        self._sums = np.zeros(6)

    def add(self, time_s: float, row: Array | None) -> Array | None:
        """The sums that end with this frame. Its `row` is None if it has no value."""
        if row is None:
            return None
        self._first_s, start_s = min(self._first_s, time_s), time_s - self._length_s + _TOLERANCE_S
        while self._rows and self._rows[0][0] < start_s:
            self._sums -= self._rows.popleft()[1]
        self._sums = self._sums + row if self._rows else row.copy()
        self._rows.append((time_s, row))
        return self._sums if not self._length_s or self._first_s < start_s else None


class Blocks:
    """A block's sums come with its last frame, which the step between frames foretells."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        self._known: set[tuple[float, float]] = set()
        self._sums, self._latest_s = np.zeros(6), math.nan

    def expect(self, start_s: float, end_s: float) -> None:
        if (span := (round(start_s, 4), round(end_s, 4))) not in self._known:
            self._known.add(span)
            heapq.heappush(self._spans, span)

    def add(self, time_s: float, row: Array | None) -> Array | None:
        step_s, self._latest_s = time_s - self._latest_s, time_s
        while self._spans and self._spans[0][1] <= time_s and not self._sums[0]:  # it had no frame
            heapq.heappop(self._spans)
        if not self._spans or time_s < self._spans[0][0] - _TOLERANCE_S:
            return None
        end_s = self._spans[0][1] - _TOLERANCE_S
        if row is not None and time_s < end_s:
            self._sums += row
        if not (time_s >= end_s or time_s + step_s >= end_s):
            return None
        heapq.heappop(self._spans)
        sums, self._sums = self._sums, np.zeros(6)
        return sums
