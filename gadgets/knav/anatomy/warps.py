"""Maps between two images' coordinates (LPS, mm), as registration tools give them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Protocol

import numpy as np
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav.volume import Volume

# All are chosen.
_LATTICE_MM, _VOXEL_MM, _MARGIN_MM = 3.0, 1.0, 9.0
"""A mask is warped exactly on the lattice, and linearly between its points, onto voxels of this size."""
_MAX_PROBES = 3000
_ITERATIONS, _DAMPING, _SETTLED_MM = 60, 0.8, 0.02


class Warp(Protocol):
    """An invertible map of points. It is hashable, so that what it has warped can be cached."""

    def apply(self, points_mm: Array) -> Array:
        """Map points, (n, 3)."""

    def inverse(self) -> "Warp": ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Affine:
    """An affine map, as a 4 × 4 matrix."""

    matrix: Array

    def apply(self, points_mm: Array) -> Array:
        return np.asarray(points_mm @ self.matrix[:3, :3].T + self.matrix[:3, 3])

    def inverse(self) -> Warp:
        return Affine(np.linalg.inv(self.matrix))


def fitted_affine(points_mm: Array, targets_mm: Array) -> Affine:
    """The affine map that takes points, (n, 3), nearest to their targets, by least squares."""
    rows = np.linalg.lstsq(np.insert(points_mm, 3, 1, axis=1), targets_mm.astype(float))[0].T
    return Affine(np.vstack([rows, [0, 0, 0, 1]]))


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """The map L x + d(x). Beyond its grid, the displacement at the edge goes on, or splines fade out."""

    displacement_mm: Array
    """The displacement d, (3, x, y, z)."""
    affine: Array
    linear: Array = field(default_factory=lambda: np.eye(4))
    """The affine part L, 4 × 4. With it apart, a map that turns the head far can still be inverted."""
    order: int = 1
    """The degree of the B-splines whose coefficients the grid holds. With 1, those are the values."""

    def apply(self, points_mm: Array) -> Array:
        at = Affine(self.affine).inverse().apply(points_mm).T
        mode = "nearest" if self.order == 1 else "grid-constant"
        moves = [
            map_coordinates(along, at, float, self.order, mode, prefilter=False)
            for along in self.displacement_mm
        ]
        return np.asarray(Affine(self.linear).apply(points_mm) + np.column_stack(moves))

    def inverse(self) -> Warp:
        return _Inverted(self)


@dataclass(frozen=True, eq=False)
class _Inverted:
    """The inverse of a displacement field, by damped fixed-point iteration (Chen et al., Med Phys 2008)."""

    field: DisplacementField

    def apply(self, points_mm: Array) -> Array:
        back = np.linalg.inv(self.field.linear)
        found, unsettled = Affine(back).apply(points_mm), np.arange(len(points_mm))
        for _ in range(_ITERATIONS):
            miss_mm = self.field.apply(found[unsettled]) - points_mm[unsettled]
            found[unsettled] -= _DAMPING * miss_mm @ back[:3, :3].T
            if not len(unsettled := unsettled[np.abs(miss_mm).max(axis=1) > _SETTLED_MM]):
                break
        return found

    def inverse(self) -> Warp:
        return self.field


@dataclass(frozen=True, eq=False)
class Composite:
    """Several maps, one after the other."""

    steps: Sequence[Warp]
    """The maps, in the order in which a point goes through them."""

    def apply(self, points_mm: Array) -> Array:
        return reduce(lambda points, step: step.apply(points), self.steps, points_mm)

    def inverse(self) -> Warp:
        return Composite([step.inverse() for step in reversed(self.steps)])


def warped(mask: Volume, warp: Warp) -> Volume:
    """A mask where `warp` takes its points, by nearest neighbour, on a grid that just holds it."""
    held = np.argwhere(mask.data)
    extremes = held[np.r_[held.argmin(axis=0), held.argmax(axis=0)]]
    probes_mm = warp.apply(mask.positions_mm(np.vstack([held[:: len(held) // _MAX_PROBES + 1], extremes])))
    margin_mm = _MARGIN_MM + mask.voxel_mm.max()
    low_mm = probes_mm.min(axis=0) - margin_mm
    counts = np.ceil((probes_mm.max(axis=0) + margin_mm - low_mm) / _LATTICE_MM).astype(int) + 1
    lattice_mm = low_mm + _LATTICE_MM * np.indices(counts).reshape(3, -1).T
    sources_mm = warp.inverse().apply(lattice_mm).reshape(*counts, 3)

    x, y, z = (_interpolation(count) for count in counts)
    planes = np.einsum("ijkc,yj,zk->iyzc", sources_mm, y, z, optimize=True)
    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = low_mm
    return Volume(
        np.stack([mask.nearest(np.tensordot(row[row > 0], planes[row > 0], 1)) for row in x]), affine
    )


def _interpolation(count: int) -> Array:
    """The matrix of linear interpolation along one axis, (voxels, lattice points)."""
    places = np.arange(0, count - 1, _VOXEL_MM / _LATTICE_MM)
    return np.asarray(np.maximum(1 - np.abs(places[:, None] - np.arange(count)), 0))
