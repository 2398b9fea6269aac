"""Fast evaluation of harmonic expansions, with their gradients, at any directions.

Carried on over the poles, a harmonic expansion is a 2-D Fourier series in (θ, φ). It is tabulated once as
a quintic B-spline, after which a point costs 36 taps instead of a term per harmonic.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from knav.arrays import Array, kernel
from knav.motion.harmonics import harmonics, orders

# [power of the fraction, tap]: the uniform quintic B-spline.
_SPLINE = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)


@dataclass(frozen=True, eq=False)
class Samples:
    """A table's channels at some directions. Turning the function by a small rotation vector ω
    changes it by `Σ_j (ω · axes[j]) slopes[j]`."""

    values: Array
    """(points, channels)."""
    slopes: Array
    """(2, points, channels)."""
    axes: Array
    """(2, points, 3)."""


class SphereTable:
    """Real or complex channels on the sphere."""

    def __init__(self, knots: Array) -> None:
        """`knots`: spline coefficients, (n, n, channels), on θ and φ from 0 to 2π."""
        size = len(knots)
        self._dtype = np.complex64 if np.iscomplexobj(knots) else np.float32
        padded = knots[np.arange(-2, size // 2 + 4)][:, np.arange(-2, size + 4) % size]
        self._knots = np.ascontiguousarray(padded, self._dtype).view(np.float32)

    @staticmethod
    def knots_through(grid: Array) -> Array:
        """The knots of the table that passes through the values of `synthesize`."""
        angle = 2 * np.pi * np.fft.fftfreq(len(grid))
        response = ((66 + 52 * np.cos(angle) + 2 * np.cos(2 * angle)) / 120).astype(np.float32)
        spectrum = scipy.fft.fft2(grid, axes=(0, 1)) / np.outer(response, response)[..., None]
        knots = scipy.fft.ifft2(spectrum, axes=(0, 1), overwrite_x=True)
        return np.asarray(knots if np.iscomplexobj(grid) else knots.real)

    def sample(self, directions: Array) -> Samples:
        """Values and gradients at unit vectors, (points, 3)."""
        out = np.zeros((3, len(directions), self._knots.shape[2]), np.float32)
        axes = np.empty((2, len(directions), 3), np.float32)
        points = np.ascontiguousarray(directions, np.float64)
        _interpolate(self._knots, points, _SPLINE, np.empty((4, 6), np.float32), out, axes)
        typed = out.view(self._dtype)
        return Samples(typed[0], typed[1:], axes)


def synthesize(coefficients: Array) -> Array:
    """Expansions, ((degree + 1)², channels), on a twice oversampled grid: (n, n, channels)."""
    degree = math.isqrt(len(coefficients)) - 1
    size = 2 * scipy.fft.next_fast_len(max(2 * degree + 2, 32))
    angle = 2 * np.pi * np.arange(size) / size
    meridian = harmonics(np.column_stack([np.sin(angle), np.zeros(size), np.cos(angle)]), degree)
    order, each = orders(degree), np.arange(-degree, degree + 1)
    dtype = np.complex64 if np.iscomplexobj(coefficients) else np.float32
    real = np.ascontiguousarray(coefficients, dtype).view(np.float32)
    rings = np.stack([meridian[order == abs(m)].T @ real[order == m] for m in each], axis=1)
    waves = np.where(each < 0, np.sin(-np.outer(angle, each)), np.cos(np.outer(angle, each)))
    return np.asarray((waves.astype(np.float32) @ rings).view(dtype))


@kernel
def _interpolate(knots: Array, points: Array, spline: Array, taps: Array, out: Array, axes: Array) -> None:
    per_rad = (knots.shape[1] - 6) / (2 * math.pi)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        radius = math.sqrt(x * x + y * y)
        if not radius > 1e-5:  # φ has no meaning at a pole; NaN must not index the table either
            x, y, radius, z = 1e-5, 0.0, 1e-5, (1.0 if z > 0 else -1.0)
        theta, phi = math.atan2(radius, z), math.atan2(y, x)
        down, around = theta * per_rad, (phi if phi >= 0 else phi + 2 * math.pi) * per_rad
        row = min(max(int(down), 0), knots.shape[0] - 6)
        column = min(max(int(around), 0), knots.shape[1] - 6)
        for axis in range(2):
            fraction = around - column if axis else down - row
            scale = per_rad / radius if axis else per_rad
            for tap in range(6):
                value, slope = 0.0, 0.0
                for power in range(5, -1, -1):
                    slope = slope * fraction + value
                    value = value * fraction + spline[power, tap]
                taps[axis, tap], taps[2 + axis, tap] = value, slope * scale
        values, along_theta, along_phi = out[0, i], out[1, i], out[2, i]
        for a in range(6):
            for b in range(6):
                knot = knots[row + a, column + b]
                w0, w1, w2 = taps[0, a] * taps[1, b], taps[2, a] * taps[1, b], taps[0, a] * taps[3, b]
                for c in range(len(knot)):
                    values[c] += w0 * knot[c]
                    along_theta[c] += w1 * knot[c]
                    along_phi[c] += w2 * knot[c]
        cos, sin = x / radius, y / radius
        axes[0, i, 0], axes[0, i, 1], axes[0, i, 2] = sin, -cos, 0.0
        axes[1, i, 0], axes[1, i, 1], axes[1, i, 2] = z * cos, z * sin, -radius
