"""How fast a scanner's gradients can follow a curve through k-space."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from knav.arrays import Array

GAMMA_HZ_PER_T = 42.576e6
_MARGIN = 0.97  # of each limit, for what the raster and the file's rounding add


@dataclass(frozen=True)
class Limits:
    """The limits on the gradient vector's length, which hold however a waveform is turned."""

    gradient_mt_per_m: float = 30.0
    slew_t_per_m_s: float = 120.0

    def __str__(self) -> str:
        return f"the limits of {self.gradient_mt_per_m:.4g} mT/m and {self.slew_t_per_m_s:.4g} T/m/s"

    def scaled(self, share: float) -> "Limits":
        return Limits(share * self.gradient_mt_per_m, share * self.slew_t_per_m_s)

    @property
    def speed(self) -> float:
        """The greatest speed in k-space, in cycles/m/s."""
        return _MARGIN * GAMMA_HZ_PER_T * self.gradient_mt_per_m / 1000

    @property
    def acceleration(self) -> float:
        return _MARGIN * GAMMA_HZ_PER_T * self.slew_t_per_m_s


class Traversal:
    """The quickest passage along a smooth curve that starts at rest."""

    def __init__(
        self, curve: Array, limits: Limits, top_speed: float = math.inf, *, stop: bool = False
    ) -> None:
        """`curve` has points close together, (n, dimensions), in cycles/m.

        With `stop` it also ends at rest.
        """
        steps = np.linalg.norm(np.diff(curve, axis=0), axis=1)
        along = np.r_[0, np.cumsum(steps)]
        self._curve, self.length = CubicSpline(along, curve), float(along[-1])
        bends = np.maximum(np.linalg.norm(self._curve(along, 2), axis=1), 1e-9)
        most = limits.acceleration
        squares = np.minimum(min(limits.speed, top_speed) ** 2, most / bends).tolist()
        squares[0], squares[-1] = 0.0, 0.0 if stop else squares[-1]
        # What turning leaves of the slew rate may change the speed: once forward, and once backward.
        bend, step = np.maximum(bends[1:], bends[:-1]).tolist(), steps.tolist()
        for order, source, target in ((range(len(step)), 0, 1), (reversed(range(len(step))), 1, 0)):
            for i in order:
                square = squares[i + source]
                spare = math.sqrt(max(0.0, most**2 - (bend[i] * square) ** 2))
                squares[i + target] = min(squares[i + target], square + 2 * spare * step[i])
        self._along, self._speeds = along, np.sqrt(squares)
        self._times_s = np.r_[0, np.cumsum(2 * steps / (self._speeds[1:] + self._speeds[:-1]))]
        self.duration_s = float(self._times_s[-1])

    def at(self, shares: Array) -> Array:
        """Return the points reached at shares of the duration, from 0 to 1."""
        times_s = np.clip(shares, 0, 1) * self.duration_s
        i = np.clip(np.searchsorted(self._times_s, times_s) - 1, 0, len(self._times_s) - 2)
        since_s, rate = times_s - self._times_s[i], np.diff(self._speeds)[i] / np.diff(self._times_s)[i]
        return np.asarray(self._curve(self._along[i] + since_s * (self._speeds[i] + rate * since_s / 2)))


def evenly(
    curve: Array, limits: Limits, duration_s: float, top_speed: float = math.inf, *, stop: bool = False
) -> Traversal:
    """Return the most even passage within a duration or, if that is too short, the quickest."""
    best = Traversal(curve, limits, top_speed, stop=stop)
    low, high = best.length / duration_s, min(top_speed, limits.speed)
    for _ in range(9 if best.duration_s < duration_s else 0):
        tried = Traversal(curve, limits, speed := math.sqrt(low * high), stop=stop)
        low, high, best = (low, speed, tried) if tried.duration_s <= duration_s else (speed, high, best)
    return best


def spiral_curve(radius_per_m: float, fov_mm: float, aspect: float = 1.0, angle: float = 0.0) -> Array:
    """Return an Archimedean spiral with turns 1/FOV apart, squeezed by `aspect` across `angle`."""
    turns = radius_per_m * fov_mm / 1000
    share = np.linspace(0, 1, round(200 * turns / math.sqrt(aspect)) + 200)
    k = radius_per_m * share * np.exp(2j * np.pi * turns * share)
    k = (k.real + 1j * aspect * k.imag) * np.exp(1j * angle)
    return np.column_stack([k.real, k.imag])
