"""The directions at which ODFs are given, and how they neighbour each other."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial import ConvexHull

from knav.arrays import Array

NEIGHBOURS = 6


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """The directions of the ODFs, with the tables that finding a peak needs."""

    directions: Array
    """One of each opposite pair of a subdivided icosahedron's corners, about 8° apart, (321, 3)."""
    neighbours: Array
    """The indices of each direction's neighbours, (321, 6). A corner with five repeats one."""
    tangents: Array
    """Two unit vectors across each direction, (321, 2, 3)."""
    fits: Array
    """The fit, (321, 5, 6), from the neighbours' values less the corner's to its slopes and curvatures."""


@cache
def hemisphere() -> Hemisphere:
    """The one `Hemisphere`, which is made at its first use."""
    points = _subdivided_icosahedron()
    edges, upper = _edges(points), np.flatnonzero(points @ [1e-4, 1e-2, 1] > 0)
    directions, both_ways = points[upper], np.vstack([edges, edges[:, ::-1]])
    around = points[
        np.array([np.resize(both_ways[both_ways[:, 0] == index, 1], NEIGHBOURS) for index in upper])
    ]
    first = _unit(np.cross(directions, around[:, 0]))
    tangents = np.stack([first, np.cross(directions, first)], axis=1)
    x, y = np.einsum("vnc,vtc->tvn", around, tangents)
    fits = np.linalg.pinv(np.stack([x, y, x * x / 2, x * y, y * y / 2], axis=-1))
    return Hemisphere(directions, np.abs(around @ directions.T).argmax(axis=-1), tangents, fits)


def _subdivided_icosahedron() -> Array:
    """The 642 vertices after three halvings of the edges."""
    golden = (1 + math.sqrt(5)) / 2
    corners = [np.roll([0, a, b * golden], shift) for a in (1, -1) for b in (1, -1) for shift in range(3)]
    points = _unit(np.array(corners))
    for _ in range(3):
        points = _unit(np.vstack([points, points[_edges(points)].sum(axis=1)]))
    return points


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _edges(points: Array) -> Array:
    sides = (
        pair for face in ConvexHull(points).simplices for pair in itertools.combinations(sorted(face), 2)
    )
    return np.array(sorted(set(sides)))
