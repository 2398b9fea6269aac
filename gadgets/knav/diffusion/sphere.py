"""The directions at which ODFs are given, and their peaks between them."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import ConvexHull

from knav.arrays import Array, kernel

_RING = 6


@dataclass(frozen=True, eq=False)
class Hemisphere:
    directions: Array
    """(321, 3): one of each opposite pair of a subdivided icosahedron's corners, about 8° apart."""
    neighbours: Array
    """(321, 6); a corner with five repeats one."""
    tangents: Array
    """(321, 2, 3)."""
    fits: Array
    """(321, 5, 6): from the neighbours' values less the corner's to the slopes and curvatures there."""


@cache
def hemisphere() -> Hemisphere:
    golden = (1 + math.sqrt(5)) / 2
    corners = [np.roll([0, a, b * golden], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)]
    points = _unit(np.array(corners))
    for _ in range(3):
        points = _unit(np.vstack([points, points[_edges(points)].sum(axis=1)]))
    edges, upper = _edges(points), np.flatnonzero(points @ [1e-4, 1e-2, 1] > 0)
    directions, both_ways = points[upper], np.vstack([edges, edges[:, ::-1]])
    around = points[np.array([np.resize(both_ways[both_ways[:, 0] == index, 1], _RING) for index in upper])]
    first = _unit(np.cross(directions, around[:, 0]))
    tangents = np.stack([first, np.cross(directions, first)], axis=1)
    x, y = np.einsum("vnc,vtc->tvn", around, tangents)
    fits = np.linalg.pinv(np.stack([x, y, x * x / 2, x * y, y * y / 2], axis=-1))
    return Hemisphere(directions, np.abs(around @ directions.T).argmax(axis=-1), tangents, fits)


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _edges(points: Array) -> Array:
    sides = (
        pair for face in ConvexHull(points).simplices for pair in itertools.combinations(sorted(face), 2)
    )
    return np.array(sorted(set(sides)))


@kernel
def describe(
    odfs: Array,
    directions: Array,
    neighbours: Array,
    tangents: Array,
    fits: Array,
    limits: Array,
    gfa: Array,
    peaks: Array,
    heights: Array,
) -> None:
    """Fill in each ODF's GFA, and its peaks and their heights, which start as zeros.

    `limits`: the least GFA, the least height as a share of the highest, and the cosine of the least angle.
    """
    count = odfs.shape[1]
    found, terms = np.empty((count, 4)), np.empty(5)
    for voxel in range(len(odfs)):
        odf = odfs[voxel]
        total = squares = 0.0
        low = high = odf[0]
        for i in range(count):
            total, squares = total + odf[i], squares + np.float64(odf[i]) ** 2
            low, high = min(low, odf[i]), max(high, odf[i])
        if not squares > 0:
            continue
        gfa[voxel] = min(
            1.0, math.sqrt(max(0.0, squares - total * total / count) / squares * count / (count - 1))
        )
        floor, candidates = max(low, 0.0), 0
        if gfa[voxel] < limits[0] or high <= floor:
            continue
        least = floor + 0.8 * limits[1] * (high - floor)
        for i in range(count):
            if odf[i] < least:
                continue
            highest = odf[neighbours[i, 0]]
            for n in range(1, _RING):
                highest = max(highest, odf[neighbours[i, n]])
            if odf[i] < highest:
                continue
            # The top of a quadratic through the ring around it, if that is within the ring.
            for term in range(5):
                terms[term] = 0.0
                for n in range(_RING):
                    terms[term] += fits[i, term, n] * (odf[neighbours[i, n]] - odf[i])
            gx, gy, xx, xy, yy = terms[0], terms[1], terms[2], terms[3], terms[4]
            x = y = 0.0
            determinant = xx * yy - xy * xy
            if determinant > 0 and xx < 0:
                x, y = (xy * gy - yy * gx) / determinant, (xy * gx - xx * gy) / determinant
                shrink = min(1.0, 0.12 / (math.sqrt(x * x + y * y) + 1e-30))
                x, y = x * shrink, y * shrink
            z = math.sqrt(1 - x * x - y * y)
            for k in range(3):
                found[candidates, k] = z * directions[i, k] + x * tangents[i, 0, k] + y * tangents[i, 1, k]
            found[candidates, 3] = odf[i] + (gx * x + gy * y) / 2
            candidates += 1
        for place in range(heights.shape[1]):
            best = 0
            for j in range(candidates):
                best = j if found[j, 3] > found[best, 3] else best
            if found[best, 3] - floor <= limits[1] * max(heights[voxel, 0] - floor, 0.0):
                break
            a, b, c, heights[voxel, place] = found[best, 0], found[best, 1], found[best, 2], found[best, 3]
            peaks[voxel, place, 0], peaks[voxel, place, 1], peaks[voxel, place, 2] = a, b, c
            for j in range(candidates):
                if abs(found[j, 0] * a + found[j, 1] * b + found[j, 2] * c) > limits[2]:
                    found[j, 3] = floor - 1
