"""The compiled passes of `SignalModel.predict`, for one block of samples.

A block of complex samples is planar: its real parts, then its imaginary parts.
"""

import numpy as np

from knav.arrays import Array, kernel
from knav.lanes import WIDTH, load, splat, store, times

BLOCK = 64
"""Samples over which a voxel's signal is a cubic in time."""


@kernel
def precess(signals: Array, times_s: Array, change_hz: Array, out: Array) -> None:
    """Signals, (real and imaginary part, times, voxels), times `exp(2πi change_hz times_s)`."""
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


@kernel
def raise_to_powers(waves: Array, out: Array) -> None:
    """`out[axis, i] = waves[axis] ** i`, and along the first axis times `waves[3]`."""
    for axis in range(3):
        for n in range(0, BLOCK, WIDTH):
            c, s = load(waves, 2 * axis * BLOCK + n), load(waves, (2 * axis + 1) * BLOCK + n)
            a, b = (splat(1), splat(0)) if axis else (load(waves, 6 * BLOCK + n), load(waves, 7 * BLOCK + n))
            for row in range(axis * out.shape[1], (axis + 1) * out.shape[1]):
                store(out, 2 * BLOCK * row + n, a)
                store(out, 2 * BLOCK * row + BLOCK + n, b)
                a, b = times(a, b, c, s)


@kernel
def spread(
    at_knots: Array, lagrange: Array, powers: Array, indices: Array, spacing: int, nodes: Array, out: Array
) -> None:
    """Each voxel's signal, interpolated in time and encoded, shared trilinearly among the nodes around it.

    `indices`: of the voxels, sorted. `nodes`: a grid of their rows in `out`, -1 where there is none.
    """
    for at in range(0, out.size, WIDTH):
        store(out, at, splat(0))
    side, first, step = powers.shape[1], 0, np.float32(1 / spacing)
    while first < len(indices):
        x, y, last = indices[first, 0], indices[first, 1], first
        while last < len(indices) and indices[last, 0] == x and indices[last, 1] == y:
            last += 1
        cell_x, cell_y, past_x, past_y = x // spacing, y // spacing, x % spacing * step, y % spacing * step
        # Up a column of voxels, the sums for the layers of nodes below and above stay in registers.
        for n in range(0, BLOCK, WIDTH):
            at_x, at_y = 2 * BLOCK * x + n, 2 * BLOCK * (side + y) + n
            c, s = times(
                load(powers, at_x), load(powers, at_x + BLOCK), load(powers, at_y), load(powers, at_y + BLOCK)
            )
            l0, l1 = load(lagrange, n), load(lagrange, BLOCK + n)
            l2, l3 = load(lagrange, 2 * BLOCK + n), load(lagrange, 3 * BLOCK + n)
            v, end = np.uint64(first), np.uint64(last)
            above_a = above_b = splat(0)
            for layer in range(indices[first, 2] // spacing, indices[last - 1, 2] // spacing + 2):
                below_a, below_b, above_a, above_b = above_a, above_b, splat(0), splat(0)
                while v < end and indices[v, 2] < (layer + 1) * spacing:
                    z = indices[v, 2]
                    a = splat(at_knots[0, 0, v]) * l0 + splat(at_knots[0, 1, v]) * l1
                    b = splat(at_knots[1, 0, v]) * l0 + splat(at_knots[1, 1, v]) * l1
                    a = a + splat(at_knots[0, 2, v]) * l2 + splat(at_knots[0, 3, v]) * l3
                    b = b + splat(at_knots[1, 2, v]) * l2 + splat(at_knots[1, 3, v]) * l3
                    at_z, up = 2 * BLOCK * (2 * side + z) + n, step * np.float32(z - layer * spacing)
                    a, b = times(a, b, load(powers, at_z), load(powers, at_z + BLOCK))
                    high, low = splat(up), splat(np.float32(1) - up)
                    above_a, above_b = above_a + high * a, above_b + high * b
                    below_a, below_b, v = below_a + low * a, below_b + low * b, v + np.uint64(1)
                a, b = times(below_a, below_b, c, s)
                for i in range(1 + (past_x > 0)):
                    for j in range(1 + (past_y > 0)):
                        node = nodes[cell_x + i, cell_y + j, layer]
                        if node >= 0:
                            at, weight = 2 * BLOCK * node + n, splat(abs((1 - i - past_x) * (1 - j - past_y)))
                            store(out, at, load(out, at) + weight * a)
                            store(out, at + BLOCK, load(out, at + BLOCK) + weight * b)
        first = last


@kernel
def collect(signals: Array, starts: Array, nodes: Array, weights: Array, first: int, out: Array) -> None:
    """A sparse matrix, by row, times the nodes' signals: into a float32 view, from sample `first` on."""
    total = np.empty(2 * BLOCK, np.float32)
    for row in range(len(out)):
        for n in range(0, BLOCK, WIDTH):
            a = b = splat(0)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                at, weight = 2 * BLOCK * nodes[entry] + n, splat(weights[entry])
                a, b = a + weight * load(signals, at), b + weight * load(signals, at + BLOCK)
            store(total, n, a)
            store(total, BLOCK + n, b)
        pairs = out[row, 2 * first :]
        for n in range(BLOCK):
            pairs[2 * n], pairs[2 * n + 1] = total[n], total[BLOCK + n]
