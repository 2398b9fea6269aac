"""From a line's samples to the Cartesian grid of the field of view, as one matrix."""

import numpy as np

from knav.acquisition.ghost import Ghost
from knav.acquisition.space import Sampling
from knav.arrays import Array


def projection(k_per_m: Array, x_m: Array) -> Array:
    """The inverse Fourier transform along read, (samples, points), with each sample weighted by its width."""
    width = np.abs(np.gradient(k_per_m))
    return np.asarray(width[:, None] * np.exp(2j * np.pi * np.outer(k_per_m, x_m)), np.complex64)


class Regridder:
    """Projects a line onto the field of view, which drops what lies outside it, and transforms it back."""

    def __init__(self, sampling: Sampling, fov_mm: float, columns: int, kept: slice = slice(None)) -> None:
        """The grid has at least `columns` pixels. `kept` selects the samples that were not discarded."""
        k_per_m, rate, fov_m = sampling.k_per_m[kept], sampling.rate_per_m, fov_mm / 1000
        low, high = round(k_per_m.min() * fov_m - 0.01), round(k_per_m.max() * fov_m - 0.01)
        columns = max(columns, -2 * low, 2 * high)
        steps = np.arange(low, min(high + 1, columns - columns // 2))
        self.x_m = (np.arange(columns) - columns // 2) * fov_m / columns
        self.k_per_m = (steps if rate > 0 else steps[::-1]) / fov_m
        """The k of the new samples along read, in the order of their time."""
        self.stride = 1 / abs(rate * fov_m)
        """The new dwell time divided by the old one."""
        self.lead = float(self.k_per_m[0] / rate)
        """The time of the first new sample after that of k = 0, in old dwell times."""
        self._to_x = projection(k_per_m, self.x_m)
        self._to_k = (fov_m / columns * np.exp(-2j * np.pi * np.outer(self.x_m, self.k_per_m))).astype("c8")
        middle = np.abs(k_per_m).argmin()
        self._lag_per_m = k_per_m - k_per_m[middle] - rate * (np.arange(len(k_per_m)) - middle)

    def profile(self, data: Array, off_centre_mm: float = 0.0) -> Array:
        """Transform a line, (coils, samples), to its profile along read, (coils, pixels)."""
        return np.asarray((data * self._recentring(off_centre_mm)) @ self._to_x)

    def matrix(self, ghost: Ghost, off_centre_mm: float = 0.0, *, is_odd: bool) -> Array:
        """The matrix, (samples, new samples), that regrids a line and takes out its ghost.

        `off_centre_mm` is how far the field of view was moved along read by a constant frequency,
        which is right on the flat top alone.
        """
        correction = ghost.correction(self.x_m, is_odd=is_odd).astype(np.complex64)
        return np.asarray((self._recentring(off_centre_mm)[:, None] * self._to_x * correction) @ self._to_k)

    def _recentring(self, off_centre_mm: float) -> Array:
        return np.asarray(np.exp(2e-3j * np.pi * off_centre_mm * self._lag_per_m), np.complex64)
