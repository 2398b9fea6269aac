"""Removing what recordings of pulse and breathing, and the navigator's frequency, predict of a signal.

Each recording's recent past gives regressors, so its delay and shape in the brain are learnt (a finite
impulse response model). Unlike RETROICOR's phases, they need no peak that is still to come.
"""

import math

import numpy as np

from knav.arrays import Array
from knav.stream import Waveform

# All are chosen.
_BEAT_S, _BREATH_S = 0.06 * np.arange(17), np.array([0, 0.06, 0.2, 0.5, 1.0, 1.5, 2.2, 3.0])
_LAGS_S = {"pulse": _BEAT_S, "ecg": _BEAT_S, "breathing": _BREATH_S, "frequency": _BREATH_S}
"""A recording's mean between each two of these is a regressor."""
_LEVEL_S = 10.0
"""A recording's regressors are its differences from its mean over this time."""
_STALE_S = 1.0
_SLOW_S = 1.5
"""What changes more slowly than with this time constant, such as the task's response, is not fitted."""
_MEMORY_S, _REFIT_S, _RIDGE = 120.0, 1.0, 10.0
_JUDGED_FRAMES, _LEAST_T = 500, 4.0
"""The t statistic from which on the predictions have proved themselves."""
_NONE = np.array([np.nan])
_REGRESSORS = sum(len(lags) - 1 for lags in _LAGS_S.values())


class Recordings:
    """The recent samples of each kind, as their integral over time."""

    def __init__(self) -> None:
        self._integrals: dict[str, tuple[Array, Array]] = {}
        self._latest: dict[str, float] = {}

    def __bool__(self) -> bool:
        return bool(self._integrals)

    def add(self, waveform: Waveform) -> None:
        """Append a piece of the recording. Each sample stands for the time since the one before."""
        step_s, values = waveform.step_s, waveform.values.astype(float)
        times_s = waveform.time_s + step_s * (0.5 + np.arange(len(values)))
        old_s, sums = self._integrals.get(waveform.kind, (times_s[:1] - max(step_s, 1e-3), np.zeros(1)))
        if (is_new := times_s > old_s[-1]).any():
            times_s, values = times_s[is_new], values[is_new]
            added = sums[-1] + np.cumsum(values * np.diff(times_s, prepend=old_s[-1]))
            first = max(0, int(np.searchsorted(old_s, times_s[0] - 3 * _LEVEL_S)) - 1)
            self._integrals[waveform.kind] = np.append(old_s[first:], times_s), np.append(sums[first:], added)
            self._latest[waveform.kind] = values[-1]

    def regressors(self, time_s: float) -> Array:
        """0 for a recording that does not reach this time. Its last sample holds for a moment."""
        parts = []
        for kind, lags_s in _LAGS_S.items():
            times_s, sums = self._integrals.get(kind, (_NONE, _NONE))
            if not times_s[0] + lags_s[-1] <= time_s <= times_s[-1] + _STALE_S:
                parts.append(np.zeros(len(lags_s) - 1))
                continue
            at_s = np.append(time_s - lags_s, max(time_s - _LEVEL_S, times_s[0]))
            near = slice(max(0, times_s.searchsorted(at_s[-1]) - 1), times_s.searchsorted(time_s) + 1)
            totals = np.interp(at_s, times_s[near], sums[near])
            totals += np.maximum(at_s - times_s[-1], 0) * self._latest[kind]
            level = (totals[0] - totals[-1]) / (at_s[0] - at_s[-1])
            means = np.diff(totals[:-1]) / np.diff(at_s[:-1]) - level
            parts.append(means * (np.abs(means) > 1e-9 * abs(level)))
        return np.concatenate(parts)


class ReferenceFilter:
    """Ridge regression with forgetting. It acts as far as it has predicted unseen frames."""

    def __init__(self, series: int) -> None:
        self._gram, self._moments = np.zeros((_REGRESSORS, _REGRESSORS)), np.zeros((_REGRESSORS, series))
        self._beta: Array = np.zeros_like(self._moments)
        self._slow_row, self._slow = np.zeros(_REGRESSORS), np.zeros(series)
        self._scores = np.zeros((3, series))
        """Sums of prediction times value, of squared predictions, and of the first term's squares."""
        self._gains: Array = np.zeros(series)
        self._frames = self._since_fit_s = 0.0

    @property
    def is_active(self) -> bool:
        return bool(self._gains.any())

    def estimate(self, row: Array, values: Array, valid: Array, step_s: float) -> Array:
        """The part of each value that the regressors explain."""
        fast_row, fast = row - self._slow_row, np.where(valid, values - self._slow, 0)
        share, forgetting = -math.expm1(-step_s / _SLOW_S), math.exp(-step_s / _MEMORY_S)
        self._slow_row += share * fast_row
        self._slow += share * fast
        predicted = fast_row @ self._beta * valid
        hits = predicted * fast
        self._frames = forgetting * self._frames + 1
        self._scores = math.exp(-1 / _JUDGED_FRAMES) * self._scores + [hits, predicted**2, hits**2]
        self._gram = forgetting * self._gram + np.outer(fast_row, fast_row)
        # A frame without a value confirms the fit as it is.
        self._moments *= forgetting
        self._moments += np.outer(fast_row, np.where(valid, fast, fast_row @ self._beta))
        found = self._gains * (row @ self._beta)
        self._since_fit_s += step_s
        if self._since_fit_s >= _REFIT_S:
            self._refit()
        return np.asarray(found)

    def _refit(self) -> None:
        penalties = _RIDGE / self._frames * self._gram.diagonal() + 1e-12
        self._beta, self._since_fit_s = np.linalg.solve(self._gram + np.diag(penalties), self._moments), 0.0
        hits, size, spread = self._scores
        is_proved = hits > _LEAST_T * np.sqrt(spread)
        self._gains = is_proved * np.clip(hits / np.maximum(size, 1e-30), 0, 1)
