"""The compiled passes of `ScoutSignalModel.predict`, for one block of samples.

A block of complex samples is planar: its real parts, then its imaginary parts.
"""

from typing import Any

import numpy as np

from knav.arrays import Array, inlined, kernel
from knav.motion.scouted.grid import SparseRows
from knav.simd import WIDTH, load, splat, store, times

BLOCK = 64
"""Over this many samples, a voxel's signal is a cubic in time."""
KNOTS = -np.cos(np.pi * (np.arange(4) + 0.5) / 4)
"""The Chebyshev points of a block, which spans -1 to 1."""
_STRETCH = 64  # nodes, whose signals and sensitivities stay in the first cache
_TO_CUBIC = np.linalg.inv(np.vander(KNOTS, increasing=True)).astype(np.float32)


@kernel
def precess(signals: Array, times_s: Array, change_hz: Array, out: Array) -> None:
    """Set the cubics through the signals at the `KNOTS`, times `exp(2πi change_hz times_s)`.

    `signals` and `out` are (real and imaginary part, 4, voxels).
    """
    f = np.float32
    for j in range(len(times_s)):
        real, imaginary, rate = signals[0, j], signals[1, j], f(np.pi / 4) * times_s[j]
        to_real, to_imaginary = out[0, j], out[1, j]
        for v in range(len(change_hz)):
            # A series for an eighth of the angle, squared three times; exact enough to half a cycle.
            x = min(max(rate * change_hz[v], f(-1)), f(1))
            q = x * x
            c = f(1) - q * (f(1 / 2) - q * (f(1 / 24) - q * f(1 / 720)))
            s = x * (f(1) - q * (f(1 / 6) - q * f(1 / 120)))
            for _ in range(3):
                c, s = c * c - s * s, f(2) * c * s
            to_real[v], to_imaginary[v] = times(real[v], imaginary[v], c, s)
    for part in range(2):
        first, second, third, fourth = out[part, 0], out[part, 1], out[part, 2], out[part, 3]
        for v in range(len(change_hz)):
            a, b, c, d = first[v], second[v], third[v], fourth[v]
            first[v], second[v] = _coefficient(0, a, b, c, d), _coefficient(1, a, b, c, d)
            third[v], fourth[v] = _coefficient(2, a, b, c, d), _coefficient(3, a, b, c, d)


@inlined
def _coefficient(power: int, a: Any, b: Any, c: Any, d: Any) -> Any:
    return (
        _TO_CUBIC[power, 0] * a + _TO_CUBIC[power, 1] * b + _TO_CUBIC[power, 2] * c + _TO_CUBIC[power, 3] * d
    )


@kernel
def raise_to_powers(waves: Array, out: Array) -> None:
    """Set `out[axis, i] = waves[axis] ** i`, which for the first axis is times `waves[3]`."""
    for axis in range(3):
        for n in range(0, BLOCK, WIDTH):
            c, s = load(waves, 2 * axis * BLOCK + n), load(waves, (2 * axis + 1) * BLOCK + n)
            a, b = (splat(1), splat(0)) if axis else (load(waves, 6 * BLOCK + n), load(waves, 7 * BLOCK + n))
            for row in range(axis * out.shape[1], (axis + 1) * out.shape[1]):
                store(out, 2 * BLOCK * row + n, a)
                store(out, 2 * BLOCK * row + BLOCK + n, b)
                a, b = times(a, b, c, s)


@inlined
def _add(out: Array, node: int, n: int, weight: np.float32, a: Any, b: Any) -> None:
    if node >= 0:
        at = 2 * BLOCK * node + n
        store(out, at, load(out, at) + splat(weight) * a)
        store(out, at + BLOCK, load(out, at + BLOCK) + splat(weight) * b)


@kernel
def spread(
    cubics: Array, elapsed: Array, powers: Array, indices: Array, spacing: int, nodes: Array, out: Array
) -> None:
    """Encode each voxel's signal, and share it trilinearly among the nodes around it.

    `cubics` holds the coefficients of the signals' powers of `elapsed`, (real and imaginary part, 4, voxels).
    `indices` are the voxels', sorted. `nodes` is `HeadGrid.node_rows`, the nodes' rows in `out`.
    """
    for at in range(0, out.size, WIDTH):
        store(out, at, splat(0))
    f = np.float32
    side, first, step = powers.shape[1], 0, f(1 / spacing)
    while first < len(indices):
        x, y, last = indices[first, 0], indices[first, 1], first
        while last < len(indices) and indices[last, 0] == x and indices[last, 1] == y:
            last += 1
        cell_x, cell_y, past_x, past_y = x // spacing, y // spacing, x % spacing * step, y % spacing * step
        short_x, short_y = 1 - past_x, 1 - past_y
        w00, w01, w10, w11 = (
            f(short_x * short_y),
            f(short_x * past_y),
            f(past_x * short_y),
            f(past_x * past_y),
        )
        i, j, one = np.uint64(cell_x), np.uint64(cell_y), np.uint64(1)
        # Up a column of voxels, the sums for the layers of nodes below and above stay in registers.
        for n in range(0, BLOCK, WIDTH):
            at_x, at_y = 2 * BLOCK * x + n, 2 * BLOCK * (side + y) + n
            c, s = times(
                load(powers, at_x), load(powers, at_x + BLOCK), load(powers, at_y), load(powers, at_y + BLOCK)
            )
            t = load(elapsed, n)
            v, end = np.uint64(first), np.uint64(last)
            above_a = above_b = splat(0)
            for layer in range(indices[first, 2] // spacing, indices[last - 1, 2] // spacing + 2):
                both_a, both_b, above_a, above_b = above_a, above_b, splat(0), splat(0)
                while v < end and indices[v, 2] < (layer + 1) * spacing:
                    z = indices[v, 2]
                    a, b = splat(cubics[0, 3, v]), splat(cubics[1, 3, v])
                    a, b = a * t + splat(cubics[0, 2, v]), b * t + splat(cubics[1, 2, v])
                    a, b = a * t + splat(cubics[0, 1, v]), b * t + splat(cubics[1, 1, v])
                    a, b = a * t + splat(cubics[0, 0, v]), b * t + splat(cubics[1, 0, v])
                    at_z, up = 2 * BLOCK * (2 * side + z) + n, splat(step * f(z - layer * spacing))
                    a, b = times(a, b, load(powers, at_z), load(powers, at_z + BLOCK))
                    above_a, above_b = above_a + up * a, above_b + up * b
                    both_a, both_b, v = both_a + a, both_b + b, v + one
                a, b = times(both_a - above_a, both_b - above_b, c, s)
                k = np.uint64(layer)
                _add(out, nodes[i, j, k], n, w00, a, b)
                if past_y:
                    _add(out, nodes[i, j + one, k], n, w01, a, b)
                if past_x:
                    _add(out, nodes[i + one, j, k], n, w10, a, b)
                    if past_y:
                        _add(out, nodes[i + one, j + one, k], n, w11, a, b)
        first = last


@kernel
def collect(signals: Array, matrix: SparseRows, out: Array) -> None:
    """Multiply the nodes' signals by a sparse matrix, (rows, nodes)."""
    starts, nodes, weights = matrix
    for row in range(len(out)):
        for n in range(0, BLOCK, WIDTH):
            a = b = splat(0)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                at, weight = 2 * BLOCK * nodes[entry] + n, splat(weights[entry])
                a, b = a + weight * load(signals, at), b + weight * load(signals, at + BLOCK)
            store(out, 2 * BLOCK * row + n, a)
            store(out, 2 * BLOCK * row + BLOCK + n, b)


@kernel
def receive(signals: Array, coils: Array, out: Array) -> None:
    """Set `out[n, c] = Σ_v signals[v, n] coils[v, c]`, for up to a block of samples n.

    `coils` and `out` are complex. BLAS would spend a third of its time on packing the signals.
    """
    count, channels = coils.shape
    sums = np.zeros((channels + 1, 2 * BLOCK), np.float32)
    for start in range(0, count, _STRETCH):
        for n in range(0, BLOCK, WIDTH):
            for first in range(0, channels, 2):
                at, second = 2 * BLOCK * first + n, min(first + 1, channels - 1)
                a, b = load(sums, at), load(sums, at + BLOCK)
                u, v = load(sums, at + 2 * BLOCK), load(sums, at + 3 * BLOCK)
                for node in range(np.uint64(start), np.uint64(min(start + _STRETCH, count))):
                    here: Any = 2 * BLOCK * np.int64(node) + n
                    x, y = load(signals, here), load(signals, here + BLOCK)
                    one, other = coils[node, np.uint64(first)], coils[node, np.uint64(second)]
                    p, q = splat(one.real), splat(one.imag)
                    a, b = a + p * x - q * y, b + p * y + q * x
                    p, q = splat(other.real), splat(other.imag)
                    u, v = u + p * x - q * y, v + p * y + q * x
                for row, part in enumerate((a, b, u, v)):
                    store(sums, at + row * BLOCK, part)
    for n in range(len(out)):
        for c in range(channels):
            out[n, c] = complex(sums[c, n], sums[c, BLOCK + n])
