"""Where regions fall on the grid of a slice."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.regions.shapes import Region
from knav.volume import Volume

_MIN_COVERAGE = 0.5
"""The share of a pixel that a mask must cover for the pixel to belong. This is heuristic."""
_MAX_POINTS, _MAX_PLANES, _MAX_POINTS_ACROSS = 1 << 22, 12, 3
"""A mask is sampled at no more points per slice, through it, and across a pixel. This bounds the time."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """A region B on one slice."""

    name: str
    mask: Array
    """Its pixels, boolean (size, size)."""
    offset: Array
    """The fraction of a pixel by which their grid is moved, (2,)."""
    centre_mm: Array
    """The centroid along the read and phase axes, (2,)."""
    extent_mm: float
    """The distance from the centroid to the farthest pixel."""
    is_disc: bool
    field_hz: Array | None = None
    """The off-resonance on its grid, if known."""
    weights: Array | None = None
    """A weighted mask's mean over each pixel and the slice's thickness, (size, size)."""


class Missed(InputError):
    """A mask has no pixel on a slice. It may have some on another."""


class Grid:
    """The size × size pixels of one slice; pixel size // 2 is in the middle."""

    def __init__(self, placement: Pose, fov_mm: tuple[float, float, float], size: int) -> None:
        """`placement` maps the head in its reference pose to read, phase and slice coordinates."""
        self.placement, self.size = placement, size
        self.fov_mm, self._thickness_mm = np.array(fov_mm[:2]), fov_mm[2]
        self.pixel_mm = self.fov_mm / size
        self.points_mm = (np.moveaxis(np.indices((size, size)), 0, -1) - size // 2) * self.pixel_mm
        self._sampled_masks: dict[str, Array] = {}

    def footprint(
        self, region: Region, volumes: Mapping[str, Volume], *, projects: bool = True, advice: str = ""
    ) -> tuple[Footprint, list[str]]:
        """A region's pixels, and remarks for the user: each a phrase that follows the region's name.

        Unless it `projects`, a disc is the slice's cut through a ball, and flat shapes keep to their slice.
        The `advice` follows the remark that a shape is projected.
        """
        if not projects and region.mask is None:
            region = self._cut(region)
        offset, weights, remarks = np.zeros(2), None, []
        if projects and region.mask is None and (away := self.off_slice(region))[1] > 0:
            remarks.append(f"is {away[0]:.0f} mm off the slice: projected{advice}")
        if region.mask is not None:
            on_slice = self._mask_on_slice(region, region.mask, volumes[region.mask])
            mask, weights = on_slice > 0, on_slice if region.has_weights else None
        elif region.vertices_mm:
            corners = self.placement.apply(np.array(region.vertices_mm))
            self._require_in_view(region, corners.mean(axis=0)[:2], "middle")
            mask = within_polygon(self.points_mm, corners[:, :2])
        else:
            centre = self.placement.apply(np.array(region.center_mm))
            self._require_in_view(region, centre[:2], "center_mm")
            radii = np.array(region.radii_mm or [region.radius_mm or 0.0] * 2)
            mask, offset = self._ellipse(centre[:2], radii, math.radians(region.angle_deg or 0))
        if not mask.any():
            raise InputError(
                f"region {region.name!r} is empty: it holds the centre of no {self._pixel_text()} pixel "
                "of the slice; enlarge it, or raise roi.matrix"
            )
        if mask[[0, -1]].any() or mask[:, [0, -1]].any():
            remarks.append("reaches the edge of the field of view, and is cut there")
        found = self.pixels(region.name, mask, offset)
        return replace(found, is_disc=bool(region.radius_mm), weights=weights), remarks

    def off_slice(self, region: Region) -> tuple[float, float]:
        """A shape's distance from the middle plane, and the gap between its edge and the slice's, in mm."""
        heights_mm = self.placement.apply(np.atleast_2d(region.vertices_mm or region.center_mm or []))[:, 2]
        distance_mm = float(max(heights_mm.min(), -heights_mm.max()))
        reach_mm = 0.5 if region.vertices_mm else region.bounding_ball()[1]
        return distance_mm, distance_mm - reach_mm - self._thickness_mm / 2

    def pixels(self, name: str, mask: Array, offset: Array) -> Footprint:
        """The footprint of these pixels."""
        points = self.points_mm[mask] + offset * self.pixel_mm
        middle = points.mean(axis=0)
        extent_mm = float(np.linalg.norm(points - middle, axis=1).max())
        return Footprint(name, mask, offset, middle, extent_mm, is_disc=False)

    def field_hz(self, volume: Volume, offset: Array) -> Array:
        """A field map's mean through the slice, on a moved grid. Beyond the map its edge goes on."""
        flat = self.points_mm + offset * self.pixel_mm
        planes = [
            np.dstack([flat, np.full(flat.shape[:2], share * self._thickness_mm)])
            for share in (-1 / 3, 0, 1 / 3)
        ]
        indices = volume.indices(self.placement.inverse().apply(np.array(planes)))
        return np.asarray(
            map_coordinates(volume.data, np.moveaxis(indices, -1, 0), float, 1, "nearest").mean(axis=0)
        )

    def _cut(self, region: Region) -> Region:
        heights_mm = self.placement.apply(np.atleast_2d(region.vertices_mm or region.center_mm or []))[:, 2]
        away_mm = abs(float(heights_mm.mean()))
        if region.radius_mm and away_mm < region.radius_mm:
            return region.model_copy(update={"radius_mm": math.sqrt(region.radius_mm**2 - away_mm**2)})
        if away_mm > self._thickness_mm / 2:
            raise Missed(f"region {region.name!r} is {away_mm:.1f} mm from the middle plane")
        return region

    def _pixel_text(self) -> str:
        return f"{self.pixel_mm[0]:.3g} × {self.pixel_mm[1]:.3g} mm"

    def _fov_text(self) -> str:
        return f"{self.fov_mm[0]:g} × {self.fov_mm[1]:g} mm field of view"

    def _require_in_view(self, region: Region, centre_mm: Array, what: str) -> None:
        if np.any(np.abs(centre_mm) > self.fov_mm / 2):
            raise InputError(
                f"region {region.name!r} lies outside the {self._fov_text()}: its {what} is "
                f"{centre_mm[0]:.1f} mm (read) and {centre_mm[1]:.1f} mm (phase) from the middle"
            )

    def _ellipse(self, centre_mm: Array, radii_mm: Array, angle: float) -> tuple[Array, Array]:
        """An ellipse's mask on a grid that is moved to put a pixel on its centre, and that grid's offset."""
        nearest = np.clip(np.round(centre_mm / self.pixel_mm), -(self.size // 2), (self.size - 1) // 2)
        axes = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        level = np.linalg.norm((self.points_mm - nearest * self.pixel_mm) @ axes / radii_mm, axis=-1)
        return level <= 1 + 1e-6, centre_mm / self.pixel_mm - nearest

    def _mask_on_slice(self, region: Region, name: str, volume: Volume) -> Array:
        """The pixels of which the mask covers half or more, in some plane within the slice's thickness.

        For a weighted mask it gives each pixel's weight.
        """
        if name not in self._sampled_masks:
            self._sampled_masks[name] = self._sample(volume)
        if region.has_weights and (weights := region.weights(self._sampled_masks[name])).any():
            return np.asarray(weights.mean(axis=(0, -1)))
        covered = region.holds(self._sampled_masks[name]).mean(axis=-1).max(axis=0)
        if covered.max() >= _MIN_COVERAGE:
            return np.asarray(covered >= _MIN_COVERAGE)
        if covered.any():
            cause = f"it covers under half of any {self._pixel_text()} pixel; enlarge it, or raise roi.matrix"
        elif region.each_label:  # most labels of an atlas end here, and the cause is not shown
            cause = "it is elsewhere"
        else:
            points = self.placement.apply(volume.positions_mm(np.argwhere(region.holds(volume.data))))
            away_mm = np.abs(points[:, 2]).min()
            in_view = np.all(np.abs(points[:, :2]) <= self.fov_mm / 2, axis=1).any()
            cause = f"its nearest voxel is {away_mm:.1f} mm from the middle plane"
            cause = cause if in_view else f"it lies outside the {self._fov_text()}"
            cause += f"; {name} must be in the scanner's coordinates, or have a space" * (not region.space)
        raise Missed(f"region {region.name!r} has no pixel on the slice: {cause}")

    def _sample(self, volume: Volume) -> Array:
        """The volume's values, (planes, size, size, points of a pixel)."""
        step_mm = volume.voxel_mm.min()
        planes = int(np.clip(math.ceil(self._thickness_mm / step_mm - 1e-3), 1, _MAX_PLANES))
        across = int(np.clip(math.sqrt(_MAX_POINTS / planes) / self.size, 1, _MAX_POINTS_ACROSS))
        within = (np.indices((across, across)).reshape(2, -1).T + 0.5) / across - 0.5
        flat = self.points_mm[:, :, None] + within * self.pixel_mm
        to_head = self.placement.inverse()
        middle = flat @ to_head.rotation[:, :2].T + to_head.translation_mm
        depths_mm = ((np.arange(planes) + 0.5) / planes - 0.5) * self._thickness_mm
        return np.stack([volume.nearest(middle + depth * to_head.rotation[:, 2]) for depth in depths_mm])


def within_polygon(points: Array, corners: Array) -> Array:
    """Which points lie within a polygon, by the even-odd rule."""
    inside = np.zeros(points.shape[:-1], bool)
    x, y = np.moveaxis(points, -1, 0)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside
