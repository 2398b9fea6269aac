"""Choosing a region's voxels from a statistical map. Voxels are connected if they share a face."""

import heapq
import itertools

import numpy as np
from scipy.ndimage import label

from knav.arrays import Array
from knav.volume import Volume

_STEPS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def peak(z: Array, among: Array) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.where(among, z, -np.inf).argmax(), z.shape)))


def nearest(grid: Volume, among: Array, point_mm: Array) -> tuple[tuple[int, ...], float]:
    """The voxel that is closest to a point, and its distance in mm."""
    indices = np.argwhere(among)
    distances_mm = np.linalg.norm(grid.positions_mm(indices) - point_mm, axis=1)
    return tuple(indices[distances_mm.argmin()].tolist()), float(distances_mm.min())


def cluster_at(among: Array, seed: tuple[int, ...]) -> Array:
    labels, _ = label(among)
    return np.asarray(labels == labels[seed])


def grown(z: Array, among: Array, count: int) -> Array:
    """Grow a cluster of up to `count` voxels from the peak, always adding the highest neighbour."""
    start, chosen = peak(z, among), np.zeros(z.shape, bool)
    waiting, free = [(-z[start], start)], set(map(tuple, np.argwhere(among).tolist())) - {start}
    for _ in range(min(count, len(free) + 1)):
        if not waiting:
            break
        chosen[at := heapq.heappop(waiting)[1]] = True
        for neighbour in free.intersection(map(tuple, (at + _STEPS).tolist())):
            free.remove(neighbour)
            heapq.heappush(waiting, (-z[neighbour], neighbour))
    return chosen


def highest(z: Array, among: Array, count: int) -> Array:
    chosen = np.zeros(z.shape, bool)
    chosen.flat[np.flatnonzero(among)[np.argsort(-z[among], kind="stable")[:count]]] = True
    return chosen


def covered(grid: Volume, mask: Volume) -> Array:
    """The voxels that a mask covers by half, in any of three planes through their thickness."""
    indices, thirds = np.moveaxis(np.indices(grid.data.shape), 0, -1), (-1 / 3, 0, 1 / 3)
    hits = [
        mask.nearest(grid.positions_mm(indices + np.array([x, y, z])))
        for z, y, x in itertools.product(thirds, repeat=3)
    ]
    return np.asarray((np.reshape(hits, (3, 9, *grid.data.shape)).mean(axis=1) > 0.5).any(axis=0))
