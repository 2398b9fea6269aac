"""The compiled work of a frame: moving the filters, and their dot products."""

import numpy as np

from knav.arrays import Array, kernel
from knav.lanes import WIDTH, load, splat, store

FEW_REGIONS = 6
"""Up to this many, a compiled loop takes the products: BLAS would spend its time packing."""
_STRETCH = 96  # samples, whose filters for a vector of regions stay in the first cache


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
def interleave(filters: Array, factors: Array, out: Array) -> None:
    """A float32 view, (regions, 2 × samples), times each region's factor: (groups, 2 × samples, `WIDTH`)."""
    for group in range(len(out)):
        count = min(WIDTH, len(filters) - group * WIDTH)
        for n in range(filters.shape[1]):
            for r in range(WIDTH):
                out[group, n, r] = 0
            for r in range(count):
                out[group, n, r] = np.rint(factors[group * WIDTH + r] * filters[group * WIDTH + r, n])


@kernel
def many_products(data: Array, filters: Array, out: Array) -> None:
    """`out[c, r] = Σ_n data[c, n] filters[r, n]`, for complex data and `interleave`d filters.

    It reads the filters once and in order, in half the time of BLAS' packing and product.
    """
    (channels, samples), last = data.shape, len(data) - 1
    sums = np.empty((channels + 3, 2, WIDTH), np.float32)
    for group in range(len(filters)):
        for at in range(0, sums.size, WIDTH):
            store(sums, at, splat(0))
        for start in range(0, samples, _STRETCH):
            for c in range(0, channels, 3):
                first, second, third = data[c], data[min(c + 1, last)], data[min(c + 2, last)]
                a = b = p = q = u = v = splat(0)
                for n in range(np.uint64(start), np.uint64(min(start + _STRETCH, samples))):
                    at = 2 * WIDTH * (group * samples + np.int64(n))
                    real, imaginary = load(filters, at), load(filters, at + WIDTH)
                    x, y = splat(first[n].real), splat(first[n].imag)
                    a, b = a + x * real - y * imaginary, b + x * imaginary + y * real
                    x, y = splat(second[n].real), splat(second[n].imag)
                    p, q = p + x * real - y * imaginary, q + x * imaginary + y * real
                    x, y = splat(third[n].real), splat(third[n].imag)
                    u, v = u + x * real - y * imaginary, v + x * imaginary + y * real
                for row, part in enumerate((a, b, p, q, u, v)):
                    store(sums, (2 * c + row) * WIDTH, load(sums, (2 * c + row) * WIDTH) + part)
        for c in range(channels):
            for r in range(min(WIDTH, out.shape[1] - group * WIDTH)):
                out[c, group * WIDTH + r] = complex(sums[c, 0, r], sums[c, 1, r])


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
    """`add_products` and `combine` in one call, from complex data."""
    signals = np.zeros(weights.shape, np.complex128)
    add_products(data.view(np.float32), filters, signals)
    combine(signals, weights, out)
