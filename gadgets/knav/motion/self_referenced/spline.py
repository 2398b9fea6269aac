"""Fast evaluation of harmonic expansions, with their gradients, at any directions.

Carried on over the poles, a harmonic expansion is a 2-D Fourier series in (θ, φ). It is tabulated once as
a quintic B-spline, after which a point costs 36 taps instead of a term per harmonic.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
import scipy.linalg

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
_SPLINE_AND_SLOPE = np.hstack([_SPLINE, np.diag(np.arange(1.0, 6), 1) @ _SPLINE]).T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class SplineSamples:
    """A spline's channels at some directions. Turning the function by a small rotation vector ω
    changes it by `Σ_j (ω · axes[j]) slopes[j]`."""

    values: Array
    """(points, channels)."""
    slopes: Array
    """(2, points, channels)."""
    axes: Array
    """(2, points, 3)."""


class SphereSpline:
    """Real or complex channels on the sphere."""

    def __init__(self, knots: Array) -> None:
        """`knots`: spline coefficients, (n, n, channels), on θ and φ from 0 to 2π."""
        size = len(knots)
        self._dtype = np.complex64 if np.iscomplexobj(knots) else np.float32
        padded = knots[np.arange(-2, size // 2 + 4)][:, np.arange(-2, size + 4) % size]
        self._knots = np.ascontiguousarray(padded, self._dtype).view(np.float32)

    @staticmethod
    def knots_through(grid: Array) -> Array:
        """The knots of the spline that passes through the values of `synthesize`."""
        prefilter, real = _prefilter(len(grid)), np.ascontiguousarray(grid).view(np.float32)
        return np.asarray(
            (prefilter @ (prefilter @ real.reshape(len(grid), -1)).reshape(real.shape)).view(grid.dtype)
        )

    def sample(self, directions: "Array | GridPoints") -> SplineSamples:
        """Values and gradients at unit vectors, (points, 3), or at their `points`."""
        points = directions if isinstance(directions, GridPoints) else self.points(directions)
        _, columns, channels = self._knots.shape
        out = np.empty((3, len(points.cells), channels), np.float32)
        _interpolate(self._knots.ravel(), columns, points.cells, points.taps, *out)
        typed = out.view(self._dtype)
        return SplineSamples(typed[0], typed[1:], points.axes)

    def points(self, directions: Array) -> "GridPoints":
        """Where unit vectors fall on the grid; they serve every spline of this size."""
        x, y, z = np.nan_to_num(np.ascontiguousarray(directions.T, np.float32), copy=False)
        x[(np.abs(x) < 1e-5) & (np.abs(y) < 1e-5)] = 1e-5  # φ has no meaning at a pole
        radius = np.sqrt(x * x + y * y)
        size = self._knots.shape[1] - 6
        per_rad = np.float32(size / (2 * np.pi))
        at = np.array([np.arctan2(radius, z), np.arctan2(y, x)]) * per_rad
        whole = np.floor(at)
        powers = np.ones((2, 6, len(x)), np.float32)
        for power in range(1, 6):
            np.multiply(powers[:, power - 1], at - whole, out=powers[:, power])
        taps = _SPLINE_AND_SLOPE @ powers
        taps[0, 6:] *= per_rad
        taps[1, 6:] *= per_rad / radius
        row, column = whole.astype(np.int64)
        cos, sin = x / radius, y / radius
        axes = np.array([[sin, -cos, np.zeros_like(x)], [z * cos, z * sin, -radius]]).transpose(0, 2, 1)
        return GridPoints((row * (size + 6) + column % size).astype(np.uint64), taps, axes)


@dataclass(frozen=True, eq=False)
class GridPoints:
    cells: Array
    """The first knot of each point, counted row by row."""
    taps: Array
    """(θ or φ, six weights and then their slopes, points)."""
    axes: Array


@cache
def _prefilter(size: int) -> Array:
    """The matrix that takes periodic values to the knots of the spline through them."""
    angle = 2 * np.pi * np.fft.fftfreq(size)
    response = (66 + 52 * np.cos(angle) + 2 * np.cos(2 * angle)) / 120
    matrix = scipy.linalg.circulant(np.fft.ifft(1 / response).real)
    return np.where(np.abs(matrix) > 1e-10, matrix, 0).astype(np.float32)


def synthesize(coefficients: Array, *, as_knots: bool = False) -> Array:
    """Expansions, ((degree + 1)², channels), on a twice oversampled grid: (n, n, channels).

    `as_knots` gives `SphereSpline.knots_through` of that, for less work.
    """
    degree = math.isqrt(len(coefficients)) - 1
    size = 2 * scipy.fft.next_fast_len(max(2 * degree + 2, 32))
    angle = 2 * np.pi * np.arange(size) / size
    meridian = harmonics(np.column_stack([np.sin(angle), np.zeros(size), np.cos(angle)]), degree)
    if as_knots:
        meridian = meridian @ _prefilter(size)
    order, each = orders(degree), np.arange(-degree, degree + 1)
    dtype = np.complex64 if np.iscomplexobj(coefficients) else np.float32
    real = np.ascontiguousarray(coefficients, dtype).view(np.float32)
    rings = np.stack([meridian[order == abs(m)].T @ real[order == m] for m in each], axis=1)
    waves = np.where(each < 0, np.sin(-np.outer(angle, each)), np.cos(np.outer(angle, each)))
    if as_knots:
        waves = _prefilter(size) @ waves
    return np.asarray((waves.astype(np.float32) @ rings).view(dtype))


@kernel
def _interpolate(
    knots: Array, columns: int, cells: Array, taps: Array, values: Array, down: Array, around: Array
) -> None:
    # Flat and unsigned indices: slices and checks for negative indices would cost more than the sums.
    width = np.uint64(values.shape[1])
    for i in range(len(cells)):
        w0, w1, w2, w3, w4, w5 = (
            taps[1, 0, i],
            taps[1, 1, i],
            taps[1, 2, i],
            taps[1, 3, i],
            taps[1, 4, i],
            taps[1, 5, i],
        )
        s0, s1, s2, s3, s4, s5 = (
            taps[1, 6, i],
            taps[1, 7, i],
            taps[1, 8, i],
            taps[1, 9, i],
            taps[1, 10, i],
            taps[1, 11, i],
        )
        for c in range(width):
            values[i, c] = down[i, c] = around[i, c] = 0
        for row in range(6):
            weight, slope = taps[0, row, i], taps[0, 6 + row, i]
            at0 = (cells[i] + np.uint64(row * columns)) * width
            at1 = at0 + width
            at2 = at1 + width
            at3 = at2 + width
            at4 = at3 + width
            at5 = at4 + width
            for c in range(width):
                k0, k1, k2 = knots[at0 + c], knots[at1 + c], knots[at2 + c]
                k3, k4, k5 = knots[at3 + c], knots[at4 + c], knots[at5 + c]
                level = w0 * k0 + w1 * k1 + w2 * k2 + w3 * k3 + w4 * k4 + w5 * k5
                values[i, c] += weight * level
                down[i, c] += slope * level
                around[i, c] += weight * (s0 * k0 + s1 * k1 + s2 * k2 + s3 * k3 + s4 * k4 + s5 * k5)
