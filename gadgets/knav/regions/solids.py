"""Regions as points in space, for filters that are solved from the encoding model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.regions.footprints import Footprint, Grid, Missed
from knav.regions.shapes import Region
from knav.volume import Volume

_STEPS_PER_RADIUS = 4
_MAX_POINTS = 1500
"""A mask's voxels are pooled until they are no more. Chosen, to bound time."""


@dataclass(frozen=True, eq=False)
class Solid:
    """A region B, in the read, phase and slice coordinates of a readout."""

    name: str
    points_mm: Array
    """(points, 3)."""
    sizes: Array
    """What each point stands for: in mm³, or in mm² on a slice."""
    is_round: bool
    weights: Array | None = None
    """Of each point, if the mask is weighted."""

    @property
    def amounts(self) -> Array:
        return self.sizes if self.weights is None else self.sizes * self.weights

    @property
    def centre_mm(self) -> Array:
        return np.asarray(np.average(self.points_mm, axis=0, weights=self.sizes))


def on_slice(footprint: Footprint, grid: Grid) -> Solid:
    points = grid.points_mm[footprint.mask] + footprint.offset * grid.pixel_mm
    sizes = np.full(len(points), grid.pixel_mm.prod())
    weights = None if footprint.weights is None else footprint.weights[footprint.mask]
    return pooled(Solid(footprint.name, np.pad(points, ((0, 0), (0, 1))), sizes, footprint.is_disc, weights))


def in_slab(
    region: Region, volumes: Mapping[str, Volume], placement: Pose, fov_mm: Array
) -> tuple[Solid, list[str]]:
    """A ball or a mask, and remarks for the user. `placement`: from the reference pose to the slab's axes."""
    weights = None
    if region.mask is not None:
        volume = volumes[region.mask]
        points = volume.positions_mm(np.argwhere(held := region.holds(volume.data)))
        weights = region.weights(volume.data[held]) if region.has_weights else None
        size = abs(np.linalg.det(volume.affine[:3, :3]))
    elif radius_mm := region.radius_mm:
        steps = np.indices((2 * _STEPS_PER_RADIUS,) * 3).reshape(3, -1).T - _STEPS_PER_RADIUS + 0.5
        steps = steps[np.linalg.norm(steps, axis=1) <= _STEPS_PER_RADIUS]
        size = 4 / 3 * np.pi * radius_mm**3 / len(steps)
        points = np.array(region.center_mm) + steps * np.cbrt(size)
    else:
        raise InputError(
            f"region {region.name!r} is an ellipse or a polygon, which is flat; on a 3-D readout, give "
            "radius_mm for a ball, or a mask"
        )
    points = placement.apply(points)
    inside = np.all(np.abs(points) <= fov_mm / 2, axis=1)
    if not inside.any() or (region.mask is None and inside.mean() < 0.5):
        fov, middle = (
            " × ".join(f"{mm:g}" for mm in fov_mm),
            ", ".join(f"{mm:.0f}" for mm in points.mean(0)),
        )
        raise Missed(
            f"region {region.name!r} lies outside the {fov} mm field of view: its middle is at ({middle}) mm "
            "along read, phase and slice"
        )
    remarks = ["reaches the edge of the field of view, and is cut there"] * (not inside.all())
    sizes, is_round = np.full(inside.sum(), size), region.mask is None and inside.all()
    solid = Solid(region.name, points[inside], sizes, is_round, None if weights is None else weights[inside])
    return pooled(solid), remarks


def pooled(solid: Solid, most: int = _MAX_POINTS) -> Solid:
    """Into ever larger cells, each at its centre of mass."""
    found, points_mm, amounts, cell_mm = solid, solid.points_mm, solid.amounts, 2.0
    while len(found.sizes) > most:
        cells = np.floor((points_mm - points_mm.min(axis=0)) / cell_mm).astype(int)
        cell = np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_inverse=True)[1]
        sizes, totals = np.bincount(cell, solid.sizes), np.bincount(cell, amounts)
        found = replace(
            solid,
            points_mm=np.transpose([np.bincount(cell, amounts * along) / totals for along in points_mm.T]),
            sizes=sizes,
            weights=None if solid.weights is None else totals / sizes,
        )
        cell_mm *= 1.3
    return found
