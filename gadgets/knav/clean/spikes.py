"""Telling a spike from a change of the signal."""

import numpy as np

from knav.arrays import Array

_LEARNING = 10  # frames before the first verdict
_REMEMBERED = 100
_LEAST_STEP = 1e-3  # of the level: on data without noise, not every change is a spike


class SpikeFinder:
    """A spike is far both from the last value and the last good one, so a lasting step is flagged once."""

    def __init__(self, series: int, limit_sd: float) -> None:
        self._limit_sd = limit_sd
        self._last, self._good = np.full((2, series), np.nan)
        self._mean_step, self._count = np.zeros((2, series))

    def test(self, values: Array) -> Array:
        """Which of the next values are spikes; NaN is none."""
        steps = np.minimum(np.abs(values - self._last), np.abs(values - self._good))
        usual = np.maximum(np.sqrt(np.pi / 2) * self._mean_step, _LEAST_STEP * np.abs(self._good))
        limits = np.where((self._count >= _LEARNING) & (self._limit_sd > 0), self._limit_sd * usual, np.inf)
        spikes, known = steps > limits, np.isfinite(steps)
        self._count += known
        change = (np.minimum(steps, limits) - self._mean_step) / np.clip(self._count, 1, _REMEMBERED)
        self._mean_step += np.where(known, change, 0)
        self._last = np.where(np.isfinite(values), values, self._last)
        self._good = np.where(np.isfinite(values) & ~spikes, values, self._good)
        return np.asarray(spikes)
