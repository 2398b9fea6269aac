"""Placing the regions on each slice, where the head is at that slice's first frame."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from knav.acquisition.frames import Frame
from knav.errors import InputError
from knav.geometry import Pose
from knav.regions.footprints import Footprint, Grid, Missed
from knav.regions.points import RegionPoints, in_slab
from knav.regions.settings import RoiSettings
from knav.regions.shapes import Region, expand
from knav.stream import Encoding, Notice
from knav.volume import Volume

_MAX_PLAUSIBLE_HZ = 500.0
"""Beyond this off-resonance at a region's centre, the field map's unit is in doubt. This is heuristic."""
_FAR_MM = 25.0
"""A shape whose edge is further than this from every slice is taken to be misplaced. This is heuristic."""
_AIR, _BLUR_MM = 0.08, 8.0
"""A region is in air if, this near to it, the scout has under this share of its bright voxels' signal."""
LPS_HINT = (
    "Points without a space are the scanner's LPS, where x and y have the opposite sign to MNI's: set its "
    "space"
)
_CURE = f"{LPS_HINT}, or anywhere = true if it is meant"
_AS_BALL = "; roi.sum_slices = true makes it a ball"
_Placed = TypeVar("_Placed", Footprint, RegionPoints)


class Placer:
    """Places the regions on slices or in a slab, with notices, and remembers which of them missed."""

    def __init__(self, settings: RoiSettings, volumes: Mapping[str, Volume]) -> None:
        self._settings, self._volumes = settings, volumes
        self.regions = expand(settings.regions, volumes)
        self._slices_seen: set[int] = set()
        self._placed: set[str] = set()
        self._first_miss: dict[str, str] = {}
        self._gaps_mm: dict[str, tuple[float, float]] = {}
        """How far each projected shape is from its nearest slice, as `Grid.off_slice` gives it."""
        self._stack: dict[int, Pose] = {}
        """The placements of the slices that are summed."""

    def on_slice(
        self, frame: Frame, field_map: Volume | None, density: Volume | None
    ) -> Generator[Notice, None, tuple[Grid, list[Footprint]]]:
        """The grid of a slice's first frame, and the regions that lie on it.

        `field_map` is in Hz, and `density` is a scout's. Both show the head in its reference pose.
        """
        grid, encoding = self._checked_grid(frame, field_map, density), frame.encoding
        footprints = yield from self._each_region(
            frame, lambda region: self._footprint(region, grid, field_map, encoding)
        )
        if len(self._slices_seen) == encoding.slices:
            self._require_near()
        if self._settings.sums_slices(encoding):
            self._stack[frame.first.slice] = grid.placement
            if len(self._stack) == encoding.slices:
                yield from self._cut_by_the_stack(encoding)
        return grid, footprints

    def in_slab(
        self, frame: Frame, field_map: Volume | None, density: Volume | None
    ) -> Generator[Notice, None, list[RegionPoints]]:
        """The regions that lie in the slab of its first frame. The arguments are those of `on_slice`."""
        placement, fov_mm = self._checked_grid(frame, field_map, density).placement, frame.encoding.fov_mm
        if not (fov_mm and fov_mm[2]):
            raise InputError(
                "the header gives no depth for the 3-D readouts' field of view; set input.fov_mm"
            )
        return (
            yield from self._each_region(
                frame, lambda region: in_slab(region, self._volumes, placement, np.array(fov_mm))
            )
        )

    def _checked_grid(self, frame: Frame, field_map: Volume | None, density: Volume | None) -> Grid:
        (readout, _, _), encoding = frame.arrived[0], frame.encoding
        if encoding.fov_mm is None:
            raise InputError(
                f"the header gives no field of view for encoding space {readout.encoding}; set input.fov_mm"
            )
        if field_map and not readout.dwell_s:
            raise InputError(
                "off-resonance correction needs the imaging readouts' sample_time_us, which is 0"
            )
        grid = Grid(readout.frame.inverse() @ frame.arrived[0].head, encoding.fov_mm, self._settings.matrix)
        if density and not self._slices_seen:
            self._require_tissue(density, grid, encoding, is_slab=frame.is_slab)
        return grid

    def _require_tissue(self, density: Volume, grid: Grid, encoding: Encoding, *, is_slab: bool) -> None:
        """A shape that is projected is judged where it is and where it lands. Either will do."""
        tissue_mm = density.positions_mm(np.argwhere(density.data > _AIR * np.quantile(density.data, 0.98)))
        tissue = KDTree(tissue_mm, balanced_tree=False, compact_nodes=False)  # the quickest to build
        for region in self.regions:
            if region.anywhere or region.each_label:
                continue
            if region.mask:
                volume = self._volumes[region.mask]
                held = np.argwhere(region.holds(volume.data))
                points_mm, reach_mm = volume.positions_mm(held[:: 1 + len(held) // 500]), 0.0
            else:
                centre_mm, reach_mm = region.bounding_ball()
                landed_mm = grid.placement.inverse().apply(grid.placement.apply(centre_mm) * [1, 1, 0])
                lands = not is_slab and self._settings.projects(region, encoding)
                points_mm = np.array([centre_mm, landed_mm if lands else centre_mm])
            if (away_mm := tissue.query(points_mm)[0].min() - reach_mm) > _BLUR_MM:
                raise InputError(
                    f"region {region.name!r} lies {away_mm:.0f} mm outside the head that the scout shows. "
                    + ("Set anywhere = true if that is meant" if region.space or region.mask else _CURE)
                )

    def _require_near(self) -> None:
        for name, (distance_mm, gap_mm) in self._gaps_mm.items():
            if gap_mm > _FAR_MM:
                raise InputError(f"region {name!r} is {distance_mm:.0f} mm off the nearest slice. {_CURE}")

    def _each_region(
        self, frame: Frame, locate: Callable[[Region], tuple[_Placed, list[str]]]
    ) -> Generator[Notice, None, list[_Placed]]:
        index, encoding, placed, missed = frame.first.slice, frame.encoding, list[_Placed](), 0
        for region in self.regions:
            if region.only_on and index not in region.only_on:
                continue
            try:
                found, remarks = locate(region)
            except Missed as error:
                if not region.each_label and (encoding.slices == 1 or region.only_on == [index]):
                    raise
                self._first_miss.setdefault(region.name, f"on slice {index}, {error}")
                missed += 1
                continue
            placed.append(found)
            self._placed.add(region.name)
            yield from (Notice(f"slice {index}: region {region.name!r} {text}") for text in remarks)
        if missed and not self._settings.sums_slices(encoding):
            yield Notice(
                f"slice {index}: {missed} region(s) have no pixel on it, and are NaN there", is_routine=True
            )
        self._slices_seen.add(index)
        return placed

    def _footprint(
        self, region: Region, grid: Grid, field_hz: Volume | None, encoding: Encoding
    ) -> tuple[Footprint, list[str]]:
        projects = self._settings.projects(region, encoding)
        could_be_ball = region.radius_mm and not region.only_on and (encoding.slices or 1) > 1
        footprint, remarks = grid.footprint(
            region, self._volumes, projects=projects, advice=_AS_BALL if could_be_ball else ""
        )
        if projects and not (region.mask or region.anywhere):
            away_mm = grid.off_slice(region)
            self._gaps_mm[region.name] = min(away_mm, self._gaps_mm.get(region.name, away_mm))
        if field_hz:
            footprint = replace(footprint, field_hz=grid.field_hz(field_hz, footprint.offset))
            remarks += _field_map_remarks(field_hz, grid, footprint)
        return footprint, remarks

    def _cut_by_the_stack(self, encoding: Encoding) -> Iterator[Notice]:
        """An atlas' labels are left out: many lie beyond any stack."""
        stack = list(self._stack.values())
        normal, thickness_mm = stack[0].rotation[2], (encoding.fov_mm or (0, 0, 0))[2]
        planes_mm = [each.inverse().translation_mm @ normal for each in stack]
        for region in self.regions:
            if region.name not in self._placed or region.only_on or region.each_label:
                continue
            if region.mask is not None:
                volume = self._volumes[region.mask]
                heights_mm = volume.positions_mm(np.argwhere(region.holds(volume.data))) @ normal
            elif region.radius_mm:
                heights_mm = np.array(region.center_mm) @ normal + region.radius_mm * np.array([-1, 1])
            else:
                continue
            beyond_mm = max(min(planes_mm) - heights_mm.min(), heights_mm.max() - max(planes_mm))
            if beyond_mm > thickness_mm:
                yield Notice(
                    f"region {region.name!r} reaches {beyond_mm - thickness_mm / 2:.0f} mm beyond the outer "
                    "slice, and is cut there"
                )

    def report_unplaced(self) -> Iterator[Notice]:
        """At the end of a scan, report the regions that were on no slice. It is an error if all were."""
        self._require_near()
        if self._first_miss and not self._placed:
            raise InputError(f"no region touches any slice; {next(iter(self._first_miss.values()))}")
        for region in self.regions:
            if self._slices_seen and region.only_on and self._slices_seen.isdisjoint(region.only_on):
                yield Notice(
                    f"region {region.name!r} has no value: the scan had no slice {region.only_on[0]}"
                )
            elif region.name in self._first_miss.keys() - self._placed and not region.each_label:
                yield Notice(f"no value on any slice; {self._first_miss[region.name]}")


def _field_map_remarks(field_hz: Volume, grid: Grid, footprint: Footprint) -> Iterator[str]:
    centre_mm = grid.placement.inverse().apply(np.append(footprint.centre_mm, 0))
    if not field_hz.covers(centre_mm):
        yield "lies outside the field map, whose edge is used instead"
    elif np.isnan(hz := field_hz.nearest(centre_mm[None])[0]):
        yield "has its centre where the field map has no tissue"
    elif abs(hz) > _MAX_PLAUSIBLE_HZ:
        yield f"is {hz:.0f} Hz off resonance in the field map; check its unit"
