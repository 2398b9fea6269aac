"""Telling a spike from a change of the signal."""

import numpy as np

from knav.arrays import Array

LEARNING = 10
"""Frames before the first verdict."""
_REMEMBERED = 100
_LONGEST = 3  # frames; what lasts longer is signal
# As shares of the level: on data without noise not every change is a spike, and a response is none.
_LEAST_STEP, _RESPONSE_PER_S = 1e-3, 0.005


class SpikeFinder:
    def __init__(self, series: int, limit_sd: float) -> None:
        self._limit_sd = limit_sd or np.inf
        self._good = np.full(series, np.nan)
        self._mean_step, self._count, self._in_a_row = np.zeros((3, series))

    def test(self, values: Array, step_s: float) -> Array:
        """Which of the next values, `step_s` after the last, are far from the last good one. NaN is not."""
        steps = np.abs(values - self._good)
        limits = self._limit(np.sqrt(np.pi / 2) * self._mean_step, self._good, step_s * (1 + self._in_a_row))
        limits[self._count < LEARNING - 1] = np.inf
        spikes, known = (steps > limits) & (self._in_a_row < _LONGEST), np.isfinite(steps)
        self._count += known
        change = (np.minimum(steps, limits) - self._mean_step) / np.clip(self._count, 1, _REMEMBERED)
        self._mean_step += np.where(known, change, 0)
        self._in_a_row = (self._in_a_row + 1) * spikes
        self._good = np.where(np.isfinite(values) & ~spikes, values, self._good)
        return np.asarray(spikes)

    def in_hindsight(self, values: Array, step_s: float) -> Array:
        """Which of the first values, (frames, series), stand out from the rest."""
        middle, step = _median(values), _median(np.abs(np.diff(values, axis=0)))
        return np.asarray(np.abs(values - middle) > self._limit(1.5 * step, middle, step_s))

    def _limit(self, usual_step: Array, level: Array, since_s: Array | float) -> Array:
        return np.asarray(
            self._limit_sd * np.maximum(usual_step, _LEAST_STEP * level) + _RESPONSE_PER_S * level * since_s
        )


def _median(values: Array) -> Array:
    """Of each column's numbers; 0 if it has none."""
    return np.asarray(np.nanmedian(np.where(np.isnan(values).all(axis=0), 0, values), axis=0))
