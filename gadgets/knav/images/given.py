"""The scanner's own volumes as series, like those that knav reconstructs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.images.results import Method, SeriesLayout, SeriesVolume
from knav.regions.settings import RoiSettings
from knav.regions.shapes import expand
from knav.regions.voxels import on_grid
from knav.volume import Volume
from knav.volumes.series import ScannerVolume


def layout_of(volume: ScannerVolume, number: int) -> SeriesLayout:
    """The layout of the series that this volume begins."""
    layout = volume.realigner.layout
    return SeriesLayout(
        number=number,
        shape=layout.shape,
        affine=volume.affine,
        axes=volume.realigner.planned,
        thickness_mm=layout.thickness_mm,
        slices=layout.order,
        counters=volume.series_counters,
    )


def regions_on(volume: ScannerVolume, roi: RoiSettings, masks: Mapping[str, Volume]) -> dict[str, Array]:
    """The flat indices of each region's voxels."""
    grid, slices = Volume(volume.data, volume.affine), volume.realigner.layout.slices
    return {
        name: each.indices for name, each in on_grid(expand(roi.regions, masks), masks, grid, slices).items()
    }


def in_series(volume: ScannerVolume, layout: SeriesLayout, *, realign: bool) -> SeriesVolume:
    """The volume as one of a series."""
    is_realigned = realign and bool(volume.navigator)
    # In a series NaN marks what was lost, and not what lies outside a mask.
    if np.isfinite(volume.times_s).all() and 0 < np.isfinite(volume.data).mean() < 1:
        volume = replace(volume, data=np.nan_to_num(volume.data, posinf=0, neginf=0))
    return SeriesVolume.of(
        layout,
        volume.realigned().data if is_realigned else volume.data,
        volume.times_s,
        volume.counters["repetition"],
        scan_counter=volume.scan_counter,
        methods=frozenset({Method.SCANNER, Method.REALIGNED} if is_realigned else {Method.SCANNER}),
    )
