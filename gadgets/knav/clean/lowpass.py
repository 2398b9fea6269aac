"""A causal low-pass filter for frames at any times."""

import math

import numpy as np

from knav.arrays import Array

_HALF_POWER = math.sqrt(math.sqrt(2) - 1)
"""The half-power frequency of two equal poles, over the frequency of each."""


class LowPass:
    """Two equal first-order stages: they do not ring, and they suit any step in time."""

    def __init__(self, series: int, cutoff_hz: float | None) -> None:
        """Without a `cutoff_hz`, the filter only holds each series' latest valid value."""
        self._cutoff_hz = cutoff_hz
        self._stages = np.full((2, series), np.nan)

    @property
    def output(self) -> Array:
        return np.asarray(self._stages[1])

    def add(self, values: Array, valid: Array, step_s: float) -> None:
        """Take the next value of each series. Where one is not `valid`, its output holds."""
        hz = self._cutoff_hz
        gain = -math.expm1(-2 * math.pi * hz / _HALF_POWER * step_s) if hz else 1.0
        for stage in self._stages:
            values = np.where(np.isnan(stage), values, stage + gain * (values - stage))
            stage[valid] = values[valid]
