"""Real, orthonormal spherical harmonics at scattered points."""

from functools import cache

import numpy as np

from knav.arrays import Array, kernel


def harmonics(directions: Array, degree: int) -> Array:
    """Return all harmonics up to `degree` at unit vectors (points, 3), as float32 (harmonics, points).

    Row `l² + l + m` is `√2 Re Y_lm` for m > 0, `Y_l0` for m = 0 and `√2 Im Y_l|m|` for m < 0, with the
    Condon-Shortley phase.
    """
    points = len(directions)
    out = np.empty(((degree + 1) ** 2, points), np.float32)
    x, y, z = np.ascontiguousarray(directions.T, dtype=np.float64)
    _recur(x, y, z, _factors(degree), np.empty((4, points)), out)
    return out


def degrees(degree: int) -> Array:
    """Return the degree l of each row of `harmonics`."""
    each = np.arange(degree + 1)
    return np.repeat(each, 2 * each + 1)


def orders(degree: int) -> Array:
    """Return the order m of each row of `harmonics`."""
    ell = degrees(degree)
    return np.asarray(np.arange(len(ell)) - ell * (ell + 1))


def fibonacci_lattice(count: int) -> Array:
    """Return unit vectors that stand for nearly equal solid angles, (count, 3)."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    around = np.sqrt(1 - z**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
    return np.column_stack([around.real, around.imag, z])


@cache
def _factors(degree: int) -> Array:
    """Return the three-term recurrence's factors at [l, m], and on the diagonal the values that start it."""
    ell, m = np.indices((degree + 1, degree + 1))
    factors = np.sqrt(np.abs(4 * ell**2 - 1) / np.maximum(ell**2 - m**2, 1))
    steps = -np.sqrt(1 + 0.5 / np.arange(1, degree + 1))
    np.fill_diagonal(factors, np.r_[1, np.sqrt(2) * np.cumprod(steps)] / np.sqrt(4 * np.pi))
    return np.asarray(factors)


@kernel
def _recur(x: Array, y: Array, z: Array, factors: Array, work: Array, out: Array) -> None:
    # (x + iy)^m carries both sin^m(θ) and exp(imφ), so the poles need no special case.
    real, imaginary, last, before = work[0], work[1], work[2], work[3]
    for i in range(len(x)):
        real[i], imaginary[i] = 1.0, 0.0
    for m in range(len(factors)):
        for i in range(len(x)):
            last[i], before[i] = factors[m, m], 0.0
        for ell in range(m, len(factors)):
            if ell > m:
                up, back = factors[ell, m], 1 / factors[ell - 1, m]
                for i in range(len(x)):
                    last[i], before[i] = up * (z[i] * last[i] - back * before[i]), last[i]
            sine, cosine = out[ell * ell + ell - m], out[ell * ell + ell + m]
            for i in range(len(x)):
                sine[i] = last[i] * imaginary[i]
            for i in range(len(x)):
                cosine[i] = last[i] * real[i]
        for i in range(len(x)):
            real[i], imaginary[i] = real[i] * x[i] - imaginary[i] * y[i], real[i] * y[i] + imaginary[i] * x[i]
