"""The regions of `[roi]` as gadgets take them: about the isocentre, or in the subject's image."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from knav.anatomy.settings import AnatomySettings
from knav.anatomy.warps import Warp, warped
from knav.errors import InputError
from knav.regions.shapes import Space, expand
from knav.regions.spaces import RAS_TO_LPS, moved
from knav.roi import Region, RoiSettings
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.formats.masks import region_masks
from knav_server.stages.anatomy.files import load_model, template_map
from knav_server.stages.isocentre import volume_about_isocentre
from knav_server.stages.stage import BaseConfig

_warped = lru_cache(maxsize=64)(warped)


def space_of(region: Region, anatomy: AnatomySettings | None) -> Space:
    """A region's space. Unless it says, a mask lies on the anatomical image if there is one."""
    return region.space or ("anatomy" if anatomy and region.mask else "scanner")


def located(
    config: BaseConfig, table_mm: Sequence[float] = (0, 0, 0)
) -> tuple[RoiSettings, dict[str, Volume]]:
    """The settings and their masks. What was in a template's space is now in the anatomy's."""
    roi, anatomy = config.table(RoiSettings), config.table(AnatomySettings)
    assert roi
    given, regions, volumes = region_masks(roi).volumes, [], {}
    for region in roi.regions:
        space = space_of(region, anatomy)
        warp = _from_template(region, anatomy) if space == "template" else None
        if region.mask and region.mask not in volumes:
            mask = _warped(given[region.mask], warp) if warp else given[region.mask]
            volumes[region.mask] = volume_about_isocentre(mask, table_mm) if space == "scanner" else mask
        if space == "scanner":
            regions.append(moved(region, lambda points_mm: points_mm - np.array(table_mm)))
        else:
            regions.append(_in_anatomy(region, warp))
    return roi.model_copy(update={"regions": regions}), volumes


def check_spaces(config: BaseConfig) -> None:
    """Raise InputError for a region whose space is missing, contradictory or implausible."""
    roi, anatomy = config.table(RoiSettings), config.table(AnatomySettings)
    spaces: dict[str, Space] = {}
    for region in roi.regions if roi else ():
        space = space_of(region, anatomy)
        if space != "scanner" and not anatomy:
            raise InputError(
                f"region {region.name!r} is in the {space}'s space, which needs an [anatomy] table"
            )
        if region.mask and spaces.setdefault(region.mask, space) != space:
            raise InputError(f"{region.mask} is given in two spaces: {spaces[region.mask]} and {space}")
        if anatomy and region.mask and not region.space and _claims_a_template(region.mask, anatomy.image):
            raise InputError(
                f"region {region.name!r}: {region.mask} says that it is in a template's space; set its space "
                'to "template", or to "anatomy" if it lies on anatomy.image as it is'
            )
    if roi and anatomy:
        settings, volumes = located(config)
        head = load_model(anatomy.image, "anatomy.image").fine.inside
        for region in expand(settings.regions, volumes):
            is_checked = region.space == "anatomy" and not (region.anywhere or region.each_label)
            if is_checked and head.nearest(_points_mm(region, volumes)).mean() < 0.25:
                raise InputError(
                    f"region {region.name!r} lies outside the head of anatomy.image; check its space, and "
                    "that its coordinates are RAS mm and not voxels"
                )


def space_notices(config: BaseConfig) -> Iterator[str]:
    """The notices on the template's transform, and on regions whose default space is in doubt."""
    roi, anatomy = config.table(RoiSettings), config.table(AnatomySettings)
    if found := anatomy and template_map(anatomy):
        yield from found.notices
    for name in dict.fromkeys(r.mask for r in (roi.regions if roi else ()) if r.mask and not r.space):
        if not anatomy and nifti.is_in_template_space(nifti.open_image(Path(name))):
            yield f"{name} says that it is in a template's space, but it is placed as if in the scanner's"
        elif anatomy and not _share_a_grid(name, anatomy.image):
            yield f"{name} has another grid than anatomy.image, and is taken to be aligned with it"
    for region in roi.regions if roi and anatomy else ():
        if not (region.mask or region.space or region.anywhere):
            yield (
                f"region {region.name!r} has no space, so its points are the scanner's LPS; for those of a "
                'viewer or an atlas, set space = "anatomy" or "template"'
            )


def _from_template(region: Region, anatomy: AnatomySettings | None) -> Warp:
    if not (found := anatomy and template_map(anatomy)):
        raise InputError(
            f"region {region.name!r} is in a template's space: set anatomy.from_template or "
            "anatomy.to_template to the subject's transform, or anatomy.template to the template's image"
        )
    return found.warp


def _in_anatomy(region: Region, warp: Warp | None) -> Region:
    if not warp:
        return region.model_copy(update={"space": "anatomy"})
    return moved(region, lambda ras_mm: warp.apply(ras_mm * RAS_TO_LPS) * RAS_TO_LPS, space="anatomy")


def _points_mm(region: Region, volumes: dict[str, Volume]) -> np.ndarray:
    if region.mask:
        return volumes[region.mask].positions_mm(np.argwhere(region.holds(volumes[region.mask].data)))
    return np.asarray(region.bounding_ball()[0][None] * RAS_TO_LPS)


def _claims_a_template(mask: str, image: str) -> bool:
    return nifti.is_in_template_space(nifti.open_image(Path(mask))) and not _share_a_grid(mask, image)


def _share_a_grid(*names: str) -> bool:
    first, second = (nifti.open_image(Path(name)) for name in names)
    return first.shape[:3] == second.shape[:3] and np.allclose(first.affine, second.affine, atol=0.01)
