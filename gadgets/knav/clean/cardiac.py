"""Removing the pulse from a signal by its own spectrum, with a causal Wiener filter.

Once a running Welch spectrum has a peak at a pulse's frequencies, the filter estimates all that is as fast
from the latest frames. It takes nothing of a constant or a slope, so a haemodynamic response is neither
delayed nor scaled. Without a peak it is zero.
"""

import math

import numpy as np
from scipy.special import gammainccinv

from knav.arrays import Array

# All are chosen.
_LOWEST_HZ = 0.6
"""36 beats a minute."""
_SHORTEST_STEP_S, _LONGEST_STEP_S = 0.005, 0.4
_SEGMENT_S, _TAPS_S, _MOST_TAPS, _MEMORY_S = 6.0, 2.5, 64, 60.0
_FALSE_ALARMS = 1e-7
"""The chance that one frequency of white noise is taken for a peak."""
_FLOOR_QUANTILE = 0.25
_MOST_AT_ONCE = 16
"""Filters that are solved for one frame, which bounds its cost."""


def is_resolved(step_s: float) -> bool:
    return _SHORTEST_STEP_S <= step_s <= _LONGEST_STEP_S


class CardiacFilter:
    """Removes the heartbeat from series that are sampled fast enough to show it, without a recording."""

    def __init__(self, series: int, step_s: float) -> None:
        length, taps = round(_SEGMENT_S / step_s), min(round(_TAPS_S / step_s), _MOST_TAPS)
        self._past, self._frames = np.zeros((series, length)), 0
        """The latest first."""
        self._window = np.hanning(length + 2)[1:-1] / math.sqrt(3 * (length + 1) / 8)
        hz, lags = np.fft.rfftfreq(2 * length, step_s), np.arange(taps)
        self._is_fast = hz >= _LOWEST_HZ
        self._cosines = np.cos(2 * np.pi * step_s * np.outer(hz, lags)) / length
        self._cosines[[0, -1]] /= 2
        self._toeplitz, self._trends = np.abs(lags[:, None] - lags), 1.0 + np.outer(lags, lags) / taps**2
        self._power, self._segments = np.zeros((series, len(hz))), 0.0
        self._weights, self._due = np.zeros((series, taps)), list[int]()

    @property
    def is_active(self) -> bool:
        return bool(self._weights.any())

    def estimate(self, values: Array, valid: Array) -> Array:
        """The pulse in each value. One that is not `valid` is taken to repeat the one before."""
        past, length = self._past, self._past.shape[1]
        past[:, 1:] = past[:, :-1]
        np.copyto(past[:, 0], values, where=valid)
        self._frames += 1
        if self._frames >= length and not (self._frames - length) % (length // 2):
            self._add_segment()
        if self._due:
            self._solve(self._due[-_MOST_AT_ONCE:])
            del self._due[-_MOST_AT_ONCE:]
        return np.asarray(np.einsum("st,st->s", self._weights, past[:, : self._weights.shape[1]]))

    def _add_segment(self) -> None:
        segment = (self._past - self._past.mean(axis=1, keepdims=True)) * self._window
        self._segments = 1 + self._segments * math.exp(-_SEGMENT_S / 2 / _MEMORY_S)
        power = np.abs(np.fft.rfft(segment, 2 * segment.shape[1])) ** 2
        self._power += (power - self._power) / self._segments
        fast, count = self._power[:, self._is_fast][:, :-2], self._segments
        floors = np.quantile(fast, _FLOOR_QUANTILE, axis=1) / gammainccinv(count, 1 - _FLOOR_QUANTILE)
        # A peak, and not the flank of what is slower.
        is_peak = fast > floors[:, None] * 1.5 * gammainccinv(count, _FALSE_ALARMS)
        has_pulse = (is_peak & (fast > 3 * np.minimum.accumulate(fast, axis=1))).any(axis=1) & (count > 1)
        self._weights[~has_pulse] = 0
        self._due = np.flatnonzero(has_pulse).tolist()

    def _solve(self, series: list[int]) -> None:
        power = self._power[series]
        power = np.maximum(power, np.quantile(power[:, self._is_fast], _FLOOR_QUANTILE, axis=1)[:, None])
        whole = power @ self._cosines
        covariance = whole[:, self._toeplitz] + 1e4 * whole[:, :1, None] * self._trends
        wanted = (power * self._is_fast) @ self._cosines
        self._weights[series] = np.linalg.solve(covariance, wanted[..., None])[..., 0]
