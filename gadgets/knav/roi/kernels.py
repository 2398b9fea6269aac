"""The compiled dot products of a frame."""

import numpy as np

from knav.arrays import Array, kernel


@kernel
def add_products(data: Array, filters: Array, start: int, out: Array) -> None:
    """`out[c, r] += Σ_n data[c, n] g[r, start + n]`; for a few regions, where BLAS spends its time packing.

    `data` is a float32 view. `filters[r]` is two float32 views: conj(g), and i·conj(g).
    """
    for c in range(len(data)):
        samples = data[c]
        for r in range(len(filters)):
            first, second = filters[r, 0, 2 * start :], filters[r, 1, 2 * start :]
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
