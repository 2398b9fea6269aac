"""The shim model of a configuration. It takes seconds to make, so a server makes it before it listens."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.constants import HZ_PER_PPM_TESLA
from knav.errors import InputError
from knav.field import FieldGadget, FieldSettings, ShimModel
from knav.regions.shapes import expand
from knav.roi import Region, RoiSettings
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.formats.masks import load_mask, region_masks
from knav_server.formats.susceptibility import load_susceptibility
from knav_server.stages.isocentre import volume_about_isocentre
from knav_server.system.notices import cache_with_notices, give_notice


@dataclass(frozen=True)
class HeadField:
    """The field model of one head, which is made once and serves every scan with those settings."""

    settings: FieldSettings
    model: ShimModel
    regions: list[str]

    def gadget(self, b0_tesla: float) -> FieldGadget:
        name = self.settings.send_region
        regions, send = self.regions * self.settings.per_region, 1 + self.regions.index(name) if name else 0
        return FieldGadget(self.model, b0_tesla, regions=regions, send=send)

    def field_hz(self, b0_tesla: float) -> Volume:
        scale = HZ_PER_PPM_TESLA * b0_tesla * (-1 if self.settings.invert else 1)
        return Volume(self.reference_ppm.data * np.float32(scale), self.reference_ppm.affine)

    @cached_property
    def reference_ppm(self) -> Volume:
        return self.model.reference_ppm()


def head_field(
    settings: FieldSettings, roi: RoiSettings | None, table_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
) -> HeadField:
    """About the isocentre. Made again only if its settings, its files or the table's offset have changed."""
    regions = [
        region
        for region in (expand(roi.regions, region_masks(roi).volumes) if roi else ())
        if settings.per_region or region.name == settings.send_region
    ]
    if settings.send_region not in {None, *(region.name for region in regions)}:
        raise InputError(f"field.send_region names {settings.send_region!r}, which is no region")
    names = [settings.susceptibility, settings.tissues, settings.mask, *(region.mask for region in regions)]
    try:
        editions = tuple(os.stat(name).st_mtime_ns for name in names if name)  # noqa: PTH116
    except OSError as error:
        raise InputError(f"[field] {error.filename}: {error.strerror}") from None
    return _made(
        settings.model_dump_json(), tuple(region.model_dump_json() for region in regions), table_mm, editions
    )


@cache_with_notices(2)
def _made(
    settings_json: str, regions_json: tuple[str, ...], table_mm: tuple[float, ...], _: tuple[int, ...]
) -> HeadField:
    settings, regions = (
        FieldSettings.model_validate_json(settings_json),
        list(map(Region.model_validate_json, regions_json)),
    )
    path = Path(settings.susceptibility)
    nifti.require_placed(path, nifti.open_image(path))
    chi = load_susceptibility(
        path,
        Path(settings.tissues) if settings.tissues else None,
        settings.background_ppm,
        unit=settings.unit,
    )
    if settings.mask or settings.mask_labels:
        regions.insert(
            0, Region(name="field.mask", mask=settings.mask or str(path), labels=settings.mask_labels)
        )
        masks = []
    else:
        give_notice("field.mask is not set, so the shims are for every voxel that is not background")
        masks = [chi.data != 0]
    masks += [_on_grid(region, chi) for region in regions]
    chi = volume_about_isocentre(chi, table_mm)
    model = ShimModel(chi, masks, order=settings.order, shimmed_order=settings.shimmed_order)
    found = HeadField(
        settings, model, [region.name for region in regions[len(regions) - len(regions_json) :]]
    )
    found.gadget(1.0)
    if settings.filters:
        found.field_hz(1.0)
    return found


def _on_grid(region: Region, chi: Volume) -> Array:
    """A shape that lies in a slice stands for the ball around it."""
    if region.mask:
        volume = load_mask(region.mask)
        expand([region], {region.mask: volume})
    else:
        centre, radius_mm = region.bounding_ball()
    inside = np.zeros(chi.data.shape, bool)
    indices = np.moveaxis(np.indices((1, *inside.shape[1:]))[:, 0], 0, -1)
    for x in range(len(inside)):
        points = chi.positions_mm(indices + np.array([x, 0, 0]))
        inside[x] = (
            region.holds(volume.nearest(points))
            if region.mask
            else np.linalg.norm(points - centre, axis=-1) <= radius_mm
        )
    if inside.sum() < 20:
        raise InputError(
            f"region {region.name!r} holds {inside.sum()} voxels of field.susceptibility, and shims need 20"
        )
    return inside
