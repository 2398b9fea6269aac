"""Telling that a receiver clips, from samples that stop at one limit, within a readout or in several."""

import numpy as np

from knav.arrays import Array
from knav.checks.kernels import MIN_TIES

# All are heuristic.
_RECENT = 8
"""The limits of this many readouts are remembered."""
_MIN_LEVELS, _MIN_LEVELS_ACROSS = 256, 3e6
"""Integer data of fewer levels have ties by chance: within a readout, and among the peaks of several."""


class Clipping:
    """Takes the strong readouts of a receive array. Once its limit is known, one sample there is enough."""

    def __init__(self) -> None:
        self._limit = 0.0
        self._recent: dict[float, dict[float, int]] = {}
        """For each recent limit, the ties of the readouts that had it, by the other part's share of it."""

    def add(self, data: Array, limit: float, other: float, ties: int) -> bool:
        """Whether a readout is clipped, from its largest part and that sample's other part."""
        if not limit or limit == self._limit:
            return bool(limit)
        earlier = self._recent.pop(limit, {})
        earlier[round(other / limit, 5)], self._recent[limit] = ties, earlier
        if len(earlier) > _RECENT:
            earlier.clear()
        if len(self._recent) > _RECENT:
            del self._recent[next(iter(self._recent))]
        if len(earlier) == 1 and ties < MIN_TIES:
            return False
        levels = _MIN_LEVELS if ties >= MIN_TIES else _MIN_LEVELS_ACROSS
        if sum(earlier.values()) < MIN_TIES or levels * _least_step(data) >= limit:
            return False
        self._limit = limit
        return True


def _least_step(data: Array) -> float:
    """The smallest difference among the parts' sizes, which is the unit of integer data."""
    return float(np.diff(np.unique(np.abs(data.view(np.float32)))).min(initial=np.inf))
