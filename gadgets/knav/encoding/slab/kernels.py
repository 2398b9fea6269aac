"""The compiled loops of a slab's encoding model. A voxel's or a sample's `CHANNELS` lie side by side."""

import numpy as np

from knav.arrays import Array, inlined, kernel
from knav.simd import WIDTH, load, splat, store

CHANNELS, TAPS = 16, 4
"""The number of channels that are gridded at once, and the width of the gridding kernel in cells."""
_FLOATS = 2 * CHANNELS


@kernel
def upsample(coarse: Array, place: float, rows: Array, columns: Array, out: Array) -> None:
    """Interpolate one plane of a lattice of maps linearly. Both are float32 views, with the channels last.

    `place`, `rows` and `columns` are the plane's and its voxels' indices in the lattice.
    """
    plane, floats = int(place), coarse.shape[3]
    line, deep = np.empty(coarse.shape[2] * floats, np.float32), np.float32(place - plane)
    for row in range(len(rows)):
        above, down = int(rows[row]), np.float32(rows[row] - int(rows[row]))
        a, b = coarse[plane, above].ravel(), coarse[plane, above + 1].ravel()
        c, d = coarse[plane + 1, above].ravel(), coarse[plane + 1, above + 1].ravel()
        for n in range(len(line)):
            near, far = a[n] + down * (b[n] - a[n]), c[n] + down * (d[n] - c[n])
            line[n] = near + deep * (far - near)
        for column in range(len(columns)):
            left, along = int(columns[column]), np.float32(columns[column] - int(columns[column]))
            first, second, target = line[left * floats :], line[(left + 1) * floats :], out[row, column]
            for n in range(floats):
                target[n] = first[n] + along * (second[n] - first[n])


@kernel
def expand(maps: Array, image: Array, row: int, column: int, out: Array) -> None:
    """Put a plane's image times its maps into `out`, from this row and column on, and clear the rest."""
    out[:] = 0
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            source, value, target = maps[y, x], image[y, x], out[row + y, column + x]
            for channel in range(len(source) if value != 0 else 0):
                target[channel] = source[channel] * value


@kernel
def reduce(maps: Array, channels: Array, row: int, column: int, out: Array) -> None:
    """The adjoint of `expand`."""
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            source, values, total = maps[y, x], channels[row + y, column + x], np.complex64(0)
            for channel in range(len(source)):
                total += source[channel].conjugate() * values[channel]
            out[y, x] = total


@inlined
def _taps(grid: Array, axis: int, place: float, table: Array, offsets: Array, weights: Array) -> None:
    """The flat offsets and the weights of the cells about a place along one axis.

    The image lies in the middle of the grid, which makes the signs of its spectrum alternate.
    """
    size, stride = grid.shape[axis], grid.strides[axis] // 4
    cell = int(place + 2 * size)
    row = table[int((place + 2 * size - cell) * (len(table) - 1) + 0.5)]
    cell, sign = (cell - 1) % size, np.float32(2 * (cell & 1) - 1)
    for tap in range(TAPS):
        offsets[axis, tap], weights[axis, tap] = cell * stride, sign * row[tap]
        cell, sign = (cell + 1 if cell + 1 < size else 0), -sign


@kernel
def interpolate(grid: Array, starts: Array, steps: Array, table: Array, out: Array) -> None:
    """Read a spectrum along straight lines, into `out`, (lines, samples, floats). Both are float32 views.

    Sample n of a line lies at its start plus n steps, in cells. Lines that lie near each other should come
    together, since the loop over them is the inner one.
    """
    offsets, weights = np.empty((3, TAPS), np.intp), np.empty((3, TAPS), np.float32)
    for n in range(out.shape[1]):
        for line in range(len(out)):
            for axis in range(3):
                _taps(grid, axis, starts[line, axis] + n * steps[line, axis], table, offsets, weights)
            for part in range(0, _FLOATS, WIDTH):
                total = splat(np.float32(0))
                for i in range(TAPS):
                    for j in range(TAPS):
                        base = offsets[0, i] + offsets[1, j] + part
                        row = splat(weights[2, 0]) * load(grid, base + offsets[2, 0])
                        for m in range(1, TAPS):
                            row = row + splat(weights[2, m]) * load(grid, base + offsets[2, m])
                        total = total + splat(weights[0, i] * weights[1, j]) * row
                store(out, (line * out.shape[1] + n) * _FLOATS + part, total)


@kernel
def spread(
    samples: Array, starts: Array, steps: Array, table: Array, low: int, high: int, grid: Array
) -> None:
    """The adjoint of `interpolate`. It adds only to the planes from `low` up to `high`, for one thread."""
    offsets, weights = np.empty((3, TAPS), np.intp), np.empty((3, TAPS), np.float32)
    first, stop = low * grid.strides[0] // 4, high * grid.strides[0] // 4
    for n in range(samples.shape[1]):
        for line in range(len(samples)):
            _taps(grid, 0, starts[line, 0] + n * steps[line, 0], table, offsets, weights)
            if not (first <= offsets[0, 0] < stop or first <= offsets[0, TAPS - 1] < stop):
                continue
            for axis in range(1, 3):
                _taps(grid, axis, starts[line, axis] + n * steps[line, axis], table, offsets, weights)
            for part in range(0, _FLOATS, WIDTH):
                value = load(samples, (line * samples.shape[1] + n) * _FLOATS + part)
                for i in range(TAPS):
                    for j in range(TAPS if first <= offsets[0, i] < stop else 0):
                        base = offsets[0, i] + offsets[1, j] + part
                        row = splat(weights[0, i] * weights[1, j]) * value
                        for m in range(TAPS):
                            at = base + offsets[2, m]
                            store(grid, at, load(grid, at) + splat(weights[2, m]) * row)
