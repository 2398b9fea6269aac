"""The fully sampled centre of k-space, on a Cartesian grid. k is in cycles per field of view."""

import numpy as np
from scipy.spatial import KDTree

from knav.arrays import Array

_HALF = {2: 12, 3: 7}
"""The most cells on each side of k = 0, by the number of axes. 24 lines are what scanners acquire."""
_NEAR = 0.7
"""A cell is sampled if a sample is this near: Nyquist's rate leaves 0.5, and twofold acceleration 1."""
_MARGIN = {2: 4, 3: 1}
"""Cells beyond the block that are fitted too, for the tails of the interpolation."""
_MAX_SAMPLES, _RIDGE = 12_000, 1e-4


def sampled_block(k: Array) -> list[range]:
    """The cells along each axis of the largest block about k = 0 without a hole. `k` is (samples, 2 or 3)."""
    axes, half = k.shape[1], _HALF[k.shape[1]]
    near = k[(np.abs(k) < half + 1).all(axis=1)]
    if not len(near):
        return [range(0)] * axes
    cells = np.moveaxis(np.indices((2 * half + 1,) * axes), 0, -1) - half
    is_sampled = KDTree(near).query(cells, distance_upper_bound=_NEAR)[0] < _NEAR
    bounds, has_grown = np.array([[half, half + 1]] * axes), bool(is_sampled[(half,) * axes])
    while has_grown:
        has_grown = False
        for axis, end in np.ndindex(axes, 2):
            wider = bounds.copy()
            wider[axis, end] += 2 * end - 1
            is_within = 0 <= wider[axis, end] <= 2 * half
            if is_within and is_sampled[tuple(slice(*each) for each in wider)].all():
                bounds, has_grown = wider, True
    return [range(low - half, high - half) for low, high in bounds]


def gridded(k: Array, data: Array, block: list[range]) -> Array:
    """Put samples, (channels, samples), on the block's cells: as they are, or by a fit of sinc functions."""
    first, shape = np.array([cells[0] for cells in block]), np.array([len(cells) for cells in block])
    is_on_grid = np.abs(k - np.rint(k)).max() < 0.01
    margin = 0 if is_on_grid else _MARGIN[k.shape[1]]
    places, shape = k - first + margin, shape + 2 * margin
    inside = np.flatnonzero(((places > -0.5) & (places < shape - 0.5)).all(axis=1))
    if is_on_grid:
        cells = np.ravel_multi_index(tuple(np.rint(places[inside]).astype(int).T), tuple(shape))
        values = np.zeros((shape.prod(), len(data)), np.complex64)
        np.add.at(values, cells, data[:, inside].T)
        values /= np.bincount(cells, minlength=len(values))[:, None]
    else:
        inside = np.random.default_rng(0).permutation(inside)[:_MAX_SAMPLES]
        kernel = np.ones((len(inside), 1), np.float32)
        for along, count in zip(places[inside].T, shape, strict=True):
            sinc = np.sinc(along[:, None] - np.arange(count)).astype(np.float32)
            kernel = (kernel[:, :, None] * sinc[:, None]).reshape(len(inside), -1)
        normal = (kernel.T @ kernel).astype(float)
        normal[np.diag_indices(len(normal))] += _RIDGE * normal.diagonal().mean()
        parts = np.ascontiguousarray(data[:, inside].T, np.complex64).view(np.float32)  # the system is real
        values = np.ascontiguousarray(np.linalg.solve(normal, kernel.T @ parts)).view(complex)
    values = values.T.reshape(-1, *shape)[:, *(slice(margin, count - margin) for count in shape)]
    return np.asarray(values, np.complex64)
