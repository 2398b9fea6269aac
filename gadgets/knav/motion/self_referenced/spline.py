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

from knav.arrays import Array, inlined, kernel
from knav.motion.harmonics import harmonics, orders
from knav.simd import WIDTH, load, splat, store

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
_SLOPE = np.diag(np.arange(1.0, 6), 1) @ _SPLINE
_UNROTATED = np.eye(3)


@dataclass(frozen=True, eq=False)
class SplineSamples:
    """A spline's channels at some directions.

    Turning the function by a small rotation vector ω changes it by `Σ_j (ω · axes[j]) slopes[j]`.
    """

    values: Array
    """The values, (points, channels)."""
    slopes: Array
    """The derivatives down θ and around φ, (2, points, channels)."""
    axes: Array
    """The axes of rotation that go with those, (2, points, 3)."""


class SphereSpline:
    """Interpolates real or complex channels on the sphere."""

    def __init__(self, knots: Array) -> None:
        """`knots` holds the spline's coefficients on θ and φ from 0 to 2π, (n, n, channels)."""
        size = len(knots)
        self._dtype = np.complex64 if np.iscomplexobj(knots) else np.float32
        padded = knots[np.arange(-2, size // 2 + 4)][:, np.arange(-2, size + 4) % size]
        floats = np.ascontiguousarray(padded, self._dtype).view(np.float32)
        self._size, self._width = size, floats.shape[2]
        self._knots = np.append(floats, np.zeros(WIDTH, np.float32))

    @staticmethod
    def knots_through(grid: Array) -> Array:
        """Return the knots of the spline that passes through the values of `synthesize`."""
        prefilter, real = _prefilter(len(grid)), np.ascontiguousarray(grid).view(np.float32)
        return np.asarray(
            (prefilter @ (prefilter @ real.reshape(len(grid), -1)).reshape(real.shape)).view(grid.dtype)
        )

    def sample(self, directions: Array, rotation: Array = _UNROTATED) -> SplineSamples:
        """Return the values and gradients of the rotated function at unit vectors, (points, 3)."""
        count = len(directions)
        out, axes = (
            np.empty((3, count * self._width + WIDTH), np.float32),
            np.empty((2, 3, count), np.float32),
        )
        directions, rotation = np.ascontiguousarray(directions, float), np.ascontiguousarray(rotation, float)
        _interpolate(self._knots, self._size, self._width, directions, rotation, out, axes)
        typed = out[:, :-WIDTH].reshape(3, count, self._width).view(self._dtype)
        return SplineSamples(typed[0], typed[1:], axes.mT)


@cache
def _prefilter(size: int) -> Array:
    """Return the matrix that takes periodic values to the knots of the spline through them."""
    angle = 2 * np.pi * np.fft.fftfreq(size)
    response = (66 + 52 * np.cos(angle) + 2 * np.cos(2 * angle)) / 120
    matrix = scipy.linalg.circulant(np.fft.ifft(1 / response).real)
    return np.where(np.abs(matrix) > 1e-10, matrix, 0).astype(np.float32)


def synthesize(coefficients: Array, *, as_knots: bool = False) -> Array:
    """Evaluate expansions, ((degree + 1)², channels), on a twice oversampled grid: (n, n, channels).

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


@inlined
def _taps(position: float, slope_scale: float, weights: Array, slopes: Array) -> int:
    """Set the six weights at a position on the grid, and their slopes. Return its cell."""
    cell = math.floor(position)
    for tap in range(6):
        weight = slope = 0.0
        for power in range(5, -1, -1):
            weight = weight * (position - cell) + _SPLINE[power, tap]
            slope = slope * (position - cell) + _SLOPE[power, tap]
        weights[tap], slopes[tap] = weight, slope * slope_scale
    return cell


@kernel
def _interpolate(
    knots: Array, size: int, width: int, directions: Array, rotation: Array, out: Array, axes: Array
) -> None:
    """Set the values, the slopes down θ and around φ, and the slopes' axes, at `directions @ rotation`.

    A knot and a point each have `width` floats. A SIMD vector may reach past them, into floats that the next
    points overwrite, so `knots` and the three rows of `out` are flat and end in `WIDTH` spare floats.
    """
    columns, plane = size + 6, out.shape[1]
    per_rad, taps = size / (2 * math.pi), np.empty((4, 6), np.float32)
    row_weights, row_slopes, weights, slopes = taps[0], taps[1], taps[2], taps[3]
    for i in range(len(directions)):
        a, b, c = directions[i, 0], directions[i, 1], directions[i, 2]
        x = a * rotation[0, 0] + b * rotation[1, 0] + c * rotation[2, 0]
        y = a * rotation[0, 1] + b * rotation[1, 1] + c * rotation[2, 1]
        z = a * rotation[0, 2] + b * rotation[1, 2] + c * rotation[2, 2]
        if not abs(x) + abs(y) + abs(z) < 2:  # NaN must not become an index
            x = y = z = 0.0
        if abs(x) < 1e-5 and abs(y) < 1e-5:  # φ has no meaning at a pole
            x = 1e-5
        radius = math.sqrt(x * x + y * y)
        cos, sin = x / radius, y / radius
        axes[0, 0, i], axes[0, 1, i], axes[0, 2, i] = sin, -cos, 0
        axes[1, 0, i], axes[1, 1, i], axes[1, 2, i] = z * cos, z * sin, -radius
        first_row = _taps(math.atan2(radius, z) * per_rad, per_rad, row_weights, row_slopes)
        first_column = _taps(math.atan2(y, x) * per_rad, per_rad / radius, weights, slopes) % size

        for n in range(0, width, WIDTH):
            value = down = around = splat(0)
            for row in range(6):
                at, level, rise = ((first_row + row) * columns + first_column) * width + n, splat(0), splat(0)
                for tap in range(6):
                    knot = load(knots, at + tap * width)
                    level, rise = level + splat(weights[tap]) * knot, rise + splat(slopes[tap]) * knot
                value, around = (
                    value + splat(row_weights[row]) * level,
                    around + splat(row_weights[row]) * rise,
                )
                down = down + splat(row_slopes[row]) * level
            store(out, i * width + n, value)
            store(out, plane + i * width + n, down)
            store(out, 2 * plane + i * width + n, around)
