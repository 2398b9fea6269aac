"""Regions that are given in the space of the subject's anatomical image."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from knav.arrays import Array
from knav.regions.settings import RoiSettings
from knav.regions.shapes import Region, expand
from knav.volume import Volume

RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])


def in_scanner(settings: RoiSettings) -> RoiSettings:
    """The settings without the regions that wait for the anatomical image's alignment."""
    return settings.model_copy(update={"regions": [r for r in settings.regions if r.space != "anatomy"]})


def moved(region: Region, move: Callable[[Array], Array], **changes: object) -> Region:
    """The region with its points, (n, 3), mapped by `move`, and with any other changes."""
    for key in ("center_mm", "vertices_mm"):
        if points := getattr(region, key):
            changes[key] = move(np.atleast_2d(points)).reshape(np.shape(points)).tolist()
    return region.model_copy(update=changes)


def into_scanner(
    settings: RoiSettings, volumes: Mapping[str, Volume], to_scanner: Array
) -> tuple[RoiSettings, dict[str, Volume]]:
    """The settings and masks with all regions in the scanner's space.

    `to_scanner` is the 4 × 4 map from the anatomical image's LPS coordinates to the patient's.
    """

    def move(ras_mm: Array) -> Array:
        return np.asarray((ras_mm * RAS_TO_LPS) @ to_scanner[:3, :3].T + to_scanner[:3, 3])

    regions = [moved(r, move, space="scanner") if r.space == "anatomy" else r for r in settings.regions]
    names = {region.mask for region in settings.regions if region.space == "anatomy"}
    placed = {n: Volume(v.data, to_scanner @ v.affine) if n in names else v for n, v in volumes.items()}
    return settings.model_copy(update={"regions": regions}), placed


def as_masks(
    settings: RoiSettings, volumes: Mapping[str, Volume], *, most: int, names: Collection[str] = ()
) -> dict[str, Volume]:
    """The first regions of these names, or of all, each on a grid that just holds it.

    A flat shape stands for the ball around it.
    """
    regions = [region for region in expand(settings.regions, volumes) if not names or region.name in names]
    return {region.name: _mask(region, volumes) for region in regions[:most]}


def _mask(region: Region, volumes: Mapping[str, Volume]) -> Volume:
    if region.mask:
        volume = volumes[region.mask]
        held = np.argwhere(region.holds(volume.data))
        low = held.min(axis=0) - 1
        data, affine = np.zeros(held.max(axis=0) - low + 2, bool), volume.affine.copy()
        data[tuple((held - low).T)], affine[:3, 3] = True, volume.positions_mm(low)
        return Volume(data, affine)
    centre_mm, radius_mm = region.bounding_ball()
    steps = 12
    affine = np.diag([radius_mm / (steps - 1.5)] * 3 + [1.0])
    affine[:3, 3] = centre_mm - steps * affine[0, 0]
    return Volume(np.linalg.norm(np.indices((2 * steps + 1,) * 3) - steps, axis=0) <= steps - 1.5, affine)
