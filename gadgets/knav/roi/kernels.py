"""The compiled work of a frame: moving the filters, and their dot products."""

import numpy as np

from knav.arrays import Array, kernel
from knav.simd import WIDTH, load, scale_of, splat, store

FEW_REGIONS = 6
"""Up to this many, a compiled loop takes the products: BLAS would spend its time packing."""
_STRETCH = 128  # samples, whose filters for a vector of regions stay in the first cache


@kernel
def move(
    lower: Array,
    upper: Array,
    share: float,
    k_per_mm: Array,
    shifts_mm: Array,
    times_s: Array,
    offset_hz: float,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """`out[r, n] = g[r, n] exp(2πi (k[n]·shifts[r] - offset_hz times[n]))` for n from `start` up to `stop`.

    g lies a `share` of the way from the table `lower` to `upper`, each (regions, real and imaginary part,
    samples). k is (2, samples), and `out` is a float32 view.
    """
    f = np.float32
    kx, ky, t = k_per_mm[0, start:stop], k_per_mm[1, start:stop], times_s[start:stop]
    for r in range(len(out)):
        a, b = lower[r, 0, start:stop], lower[r, 1, start:stop]
        c, d = upper[r, 0, start:stop], upper[r, 1, start:stop]
        x, y, row = f(shifts_mm[r, 0]), f(shifts_mm[r, 1]), out[r, 2 * start : 2 * stop]
        for n in range(len(t)):
            turns = kx[n] * x + ky[n] * y - f(offset_hz) * t[n]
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
    """The weights for the real and the imaginary part of the product, (regions, 2, 2 × samples)."""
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
def interleave(filters: Array, out: Array, scales: Array) -> None:
    """A float32 view, (regions, 2 × samples), as 16-bit integers with a scale for each region.

    `out`: (groups, samples, `WIDTH`), with the real and imaginary part of each of a group's regions.
    """
    pairs, samples = WIDTH // 2, out.shape[1]
    rows = np.empty((pairs, 2 * samples), np.int16)
    columns, words = rows.view(np.int32), out.view(np.int32)
    for group in range(len(out)):
        for index in range(pairs):
            r = min(group * pairs + index, len(filters) - 1)
            source, row = filters[r], rows[index]
            scales[r] = scale_of(source)
            factor = np.float32(1) / scales[r]
            for n in range(len(row)):
                row[n] = np.rint(factor * source[n])
        for n in range(samples):
            for index in range(pairs):
                words[group, n, index] = columns[index, n]


@kernel
def many_products(data: Array, filters: Array, out: Array) -> None:
    """`out[c, r] = Σ_n data[c, n] filters[r, n]`, for complex data and `interleave`d filters.

    It reads the filters once and in order, where BLAS would first pack them.
    """
    (channels, samples), last, pairs = data.shape, len(data) - 1, WIDTH // 2
    sums = np.zeros((len(filters), channels + 2, 2, WIDTH), np.float32)
    for group in range(len(filters)):
        for start in range(0, samples, _STRETCH):
            for c in range(0, channels, 3):
                first, second, third = data[c], data[min(c + 1, last)], data[min(c + 2, last)]
                a = b = p = q = u = v = splat(0)
                for n in range(np.uint64(start), np.uint64(min(start + _STRETCH, samples))):
                    g = load(filters, WIDTH * (group * samples + np.int64(n)))
                    a, b = a + splat(first[n].real) * g, b + splat(first[n].imag) * g
                    p, q = p + splat(second[n].real) * g, q + splat(second[n].imag) * g
                    u, v = u + splat(third[n].real) * g, v + splat(third[n].imag) * g
                for row, part in enumerate((a, b, p, q, u, v)):
                    at = (2 * (group * (channels + 2) + c) + row) * WIDTH
                    store(sums, at, load(sums, at) + part)
    for c in range(channels):
        for r in range(out.shape[1]):
            x, y, at = sums[r // pairs, c, 0], sums[r // pairs, c, 1], 2 * (r % pairs)
            out[c, r] = complex(x[at] - y[at + 1], x[at + 1] + y[at])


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
