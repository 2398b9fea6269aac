"""Choosing the gaps that get navigators, and the times within them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from knav_sim.pulseq.blocks import rounded_down
from knav_sim.pulseq.hosting.gaps import Gap

_FEEDBACK_S = 0.02  # left after a navigator where there is room, for its pose to reach the scanner
_PERIODIC_SHARE, _MOST_TRIES = 0.9, 2000


@dataclass(frozen=True, eq=False)
class FilledGap:
    """A gap of the host, and the navigators that it gets."""

    gap: Gap
    offsets_s: list[float]
    """The start of each navigator, from that of the gap."""
    stretch_s: float
    """What is added to it."""


def choose_places(
    gaps: Sequence[Gap], navigator_s: float, interval_s: float, raster_s: float, *, may_stretch: bool
) -> list[FilledGap]:
    """Place about one navigator in each interval, at the same points of every TR. Their contrasts then recur.

    Each comes late in its gap, as the readouts after it take its pose.
    """
    gaps = [gap for gap in gaps if may_stretch or gap.room_s > navigator_s - 1e-9]
    places, step_s = [], max(interval_s, navigator_s + raster_s)
    for gap in _spaced(gaps, navigator_s, interval_s) if gaps else ():
        spare_s = max(0.0, gap.room_s - navigator_s)
        last_s = max(0.0, spare_s - _FEEDBACK_S)
        # Tissues pass through zero after an inversion, and no readout needs a pose until the last.
        count = 1 if gap.follows_inversion else int(last_s / step_s + 1)
        offsets_s = [rounded_down(last_s - step_s * n, raster_s) for n in reversed(range(count))]
        places.append(FilledGap(gap, offsets_s, round(max(0.0, navigator_s - gap.room_s), 9)))
    return places


def _spaced(gaps: list[Gap], navigator_s: float, interval_s: float) -> Iterator[Gap]:
    """Give gaps about an interval apart, beginning anew at the roomiest of each cycle of whole periods."""
    period, middle = _period(gaps), len(gaps) // 2
    ends_s = np.array([gap.end_s for gap in gaps])
    first = min(middle, len(gaps) - period)
    anchor = max(range(first, first + period), key=lambda index: (round(gaps[index].room_s, 6), index))
    period_s = float(np.median(ends_s[period:] - ends_s[:-period])) if period < len(gaps) else np.inf
    cycle = period * max(1, round(interval_s / period_s))
    last_s = 0.0
    for index, gap in enumerate(gaps):
        ahead = index + (anchor - index) % cycle
        until_s = ends_s[ahead] - gap.end_s if ahead < len(gaps) else np.inf
        step_s = ends_s[min(index + 1, len(gaps) - 1)] - gap.end_s
        is_due = gap.end_s - last_s > interval_s - min(step_s, interval_s) / 2 and until_s > interval_s / 2
        is_long = gap.room_s > navigator_s + (0 if gap.follows_inversion else interval_s)
        if ahead == index or is_due or is_long:
            last_s = gap.end_s
            yield gap


def _period(gaps: list[Gap]) -> int:
    """Return the number of gaps after which their pattern recurs; all of them if it does not."""
    numbers: dict[object, int] = {}
    pattern = np.array([numbers.setdefault(gap.place, len(numbers)) for gap in gaps])
    # Every kind of gap must recur, or an MPRAGE would have the period of its echo train.
    counts = np.bincount(pattern)
    where = np.flatnonzero(pattern == np.argmin(np.where(counts > 1, counts, np.inf)))
    start = where[(len(where) - 1) // 2]
    for period in (where[where > start] - start)[:_MOST_TRIES].tolist():
        if np.mean(pattern[period:] == pattern[:-period]) > _PERIODIC_SHARE:
            return int(period)
    return len(gaps)
