"""The compiled work of a frame: moving the filters, and their dot products."""

import numpy as np

from knav.arrays import Array, kernel

FEW_REGIONS = 6
"""Up to this many, a compiled loop takes the products: BLAS would spend its time packing."""


@kernel
def move(
    lower: Array, upper: Array, share: float, k: Array, shifts: Array, cycles: float, start: int, out: Array
) -> None:
    """`out[r, n] = g[r, start + n] exp(2πi (k[start + n]·shifts[r] - cycles n))`, g between two tables.

    The tables are (regions, real and imaginary part, samples), k is (2, samples), `out` a float32 view.
    """
    count, f = out.shape[1] // 2, np.float32
    kx, ky = k[0, start : start + count], k[1, start : start + count]
    for r in range(len(out)):
        a, b = lower[r, 0, start : start + count], lower[r, 1, start : start + count]
        c, d = upper[r, 0, start : start + count], upper[r, 1, start : start + count]
        x, y, row = f(shifts[r, 0]), f(shifts[r, 1]), out[r]
        for n in range(count):
            turns = kx[n] * x + ky[n] * y - f(cycles) * f(np.int32(n))
            # Series in the half angle, good to 1e-5: the library's sine would not be vectorised.
            h = f(np.pi) * (turns - np.rint(turns))
            q = h * h
            sine = h * (f(1) + q * (f(-1 / 6) + q * (f(1 / 120) + q * (f(-1 / 5040) + q * f(1 / 372000)))))
            cosine = f(1) + q * (f(-1 / 2) + q * (f(1 / 24) + q * (f(-1 / 720) + q * f(1 / 41400))))
            cosine, sine = cosine * cosine - sine * sine, f(2) * sine * cosine
            real, imaginary = a[n] + f(share) * (c[n] - a[n]), b[n] + f(share) * (d[n] - b[n])
            row[2 * n] = real * cosine - imaginary * sine
            row[2 * n + 1] = real * sine + imaginary * cosine


@kernel
def split(filters: Array) -> Array:
    """(regions, 2, 2 × samples): the weights of a float32 view for the real and the imaginary part."""
    out = np.empty((len(filters), 2, filters.shape[1]), np.float32)
    for r in range(len(filters)):
        source, first, second = filters[r], out[r, 0], out[r, 1]
        for n in range(len(source) // 2):
            first[2 * n], first[2 * n + 1] = source[2 * n], -source[2 * n + 1]
            second[2 * n], second[2 * n + 1] = source[2 * n + 1], source[2 * n]
    return out


@kernel
def add_products(data: Array, filters: Array, out: Array) -> None:
    """`out[c, r] += Σ_n data[c, n] filters[r, n]`, for a float32 view of the data and `split` filters."""
    for c in range(len(data)):
        samples = data[c]
        for r in range(len(filters)):
            first, second = filters[r, 0], filters[r, 1]
            real = imaginary = np.float32(0)
            for n in range(len(samples)):
                real += samples[n] * first[n]
                imaginary += samples[n] * second[n]
            out[c, r] += complex(real, imaginary)


@kernel
def combine(signals: Array, weights: Array, out: Array) -> None:
    """`out[r] = |Σ_c weights[c, r] signals[c, r]|`, or NaN where that is not finite."""
    for r in range(len(out)):
        total = 0j
        for c in range(len(signals)):
            total += weights[c, r] * signals[c, r]
        out[r] = abs(total) if abs(total) < np.inf else np.nan


@kernel
def values(data: Array, filters: Array, weights: Array, out: Array) -> None:
    """The two above in one call, from complex data."""
    signals = np.zeros(weights.shape, np.complex128)
    add_products(data.view(np.float32), filters, signals)
    combine(signals, weights, out)
