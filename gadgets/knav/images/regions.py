"""The regions of `[roi]` on the grid of a series."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.images.results import SeriesLayout
from knav.images.stacking import SliceImage
from knav.regions.footprints import Grid
from knav.regions.points import RegionPoints, in_slab, on_slice
from knav.regions.settings import RoiSettings
from knav.regions.shapes import Region, expand
from knav.stream import Encoding
from knav.volume import Volume

_MIN_SHARE = 0.5
"""A voxel belongs if this share of it is covered, or of the most that a small region covers of any."""


def placed_regions(
    roi: RoiSettings,
    volumes: Mapping[str, Volume],
    layout: SeriesLayout,
    stack: Sequence[SliceImage],
    encoding: Encoding,
) -> dict[str, Array]:
    """Each region's voxels, as flat indices. They are placed as their filters are, and then resampled."""
    regions = expand(roi.regions, volumes)
    found: dict[str, list[Array]] = {region.name: [np.empty(0, int)] for region in regions}
    for plane, image in enumerate(stack):
        grid = Grid(image.planned.inverse(), image.grid.fov_mm, roi.matrix)
        for region in regions:
            if not region.only_on or image.slice in region.only_on:
                with suppress(InputError):  # it is not on this slice, which [roi] tells
                    points = _points(region, volumes, image, grid, projects=roi.projects(region, encoding))
                    x, y, z = _voxels(points, image).T
                    found[region.name].append(np.ravel_multi_index((x, y, z + plane), layout.shape))
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _points(
    region: Region, volumes: Mapping[str, Volume], image: SliceImage, grid: Grid, *, projects: bool
) -> RegionPoints:
    if len(image.grid.shape) == 3:
        return in_slab(region, volumes, grid.placement, np.array(image.grid.fov_mm))[0]
    return on_slice(grid.footprint(region, volumes, projects=projects)[0], grid)


def _voxels(points: RegionPoints, image: SliceImage) -> Array:
    """Each of its points stands for a small cube, or square, which is spread over the voxels."""
    grid, axes = image.grid, len(image.grid.shape)
    side_mm = np.quantile(points.sizes, 0.9) ** (1 / axes)
    count = int(np.clip(np.ceil(2 * side_mm / grid.voxel_mm[:axes].min()), 2, 8))
    steps = ((np.indices((count,) * axes).reshape(axes, -1).T + 0.5) / count - 0.5) * side_mm
    spread = (points.points_mm[:, None] + np.pad(steps, ((0, 0), (0, 3 - axes)))).reshape(-1, 3)
    at = np.clip(np.rint((spread - grid.affine[:3, 3]) / grid.voxel_mm), 0, np.array(grid.volume_shape) - 1)
    voxels, index = np.unique(np.ravel_multi_index(at.astype(int).T, grid.volume_shape), return_inverse=True)
    covered = np.bincount(index, np.repeat(points.sizes, len(steps)) / len(steps))
    belongs = covered >= _MIN_SHARE * min(covered.max(), grid.voxel_mm[:axes].prod())
    return np.column_stack(np.unravel_index(voxels[belongs], grid.volume_shape))
