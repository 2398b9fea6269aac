"""Telling a spike from a change of the signal."""

import numpy as np

from knav.arrays import Array

# The first five are chosen.
LEARNING_FRAMES = 10
"""The number of frames before the first verdict."""
_MEMORY_FRAMES = 100
"""The steps between frames are averaged over about this many frames."""
_MAX_SPIKE_FRAMES = 3
"""What lasts longer is signal."""
_MIN_SD = 1e-3
"""The least SD of the steps, as a share of the level, so that noiseless data are not all spikes."""
_RESPONSE_PER_S = 0.005
"""The share of the level that is allowed each second for a haemodynamic response."""
_SD_PER_MEAN, _SD_PER_MEDIAN = np.sqrt(np.pi / 2), 1.5
"""A Gaussian's standard deviation over its mean and its median absolute value; the second is rounded."""


class SpikeFinder:
    """Compares each value with the last good one, against the usual step between frames."""

    def __init__(self, series: int, limit_sd: float) -> None:
        self._limit_sd = limit_sd or np.inf
        self._last_good = np.full(series, np.nan)
        self._mean_step, self._count, self._in_a_row = np.zeros((3, series))

    def test(self, values: Array, step_s: float) -> Array:
        """Which of the next values, `step_s` after the last, are far from the last good one. NaN is not."""
        steps = np.abs(values - self._last_good)
        limits = self._limit(_SD_PER_MEAN * self._mean_step, self._last_good, step_s * (1 + self._in_a_row))
        limits[self._count < LEARNING_FRAMES - 1] = np.inf
        spikes, known = (steps > limits) & (self._in_a_row < _MAX_SPIKE_FRAMES), np.isfinite(steps)
        self._count += known
        change = (np.minimum(steps, limits) - self._mean_step) / np.clip(self._count, 1, _MEMORY_FRAMES)
        self._mean_step += np.where(known, change, 0)
        self._in_a_row = (self._in_a_row + 1) * spikes
        self._last_good = np.where(np.isfinite(values) & ~spikes, values, self._last_good)
        return np.asarray(spikes)

    def in_hindsight(self, values: Array, step_s: float) -> Array:
        """Which of the first values, (frames, series), stand out from the rest."""
        middle, step = _median(values), _median(np.abs(np.diff(values, axis=0)))
        return np.asarray(np.abs(values - middle) > self._limit(_SD_PER_MEDIAN * step, middle, step_s))

    def _limit(self, step_sd: Array, level: Array, since_s: Array | float) -> Array:
        # A series without values has the level 0, and a limit that is off is infinite.
        spread = np.maximum(np.maximum(step_sd, _MIN_SD * level), 1e-300)
        return np.asarray(self._limit_sd * spread + _RESPONSE_PER_S * level * since_s)


def _median(values: Array) -> Array:
    """The median of each column without its NaNs, or 0 if it has nothing else."""
    return np.asarray(np.nanmedian(np.where(np.isnan(values).all(axis=0), 0, values), axis=0))
