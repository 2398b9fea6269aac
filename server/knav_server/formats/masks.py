"""The NIfTI files of an `[roi]` table: its regions' masks and its field map."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from knav.errors import InputError
from knav.regions.settings import MAX_REGIONS
from knav.regions.shapes import expand
from knav.roi import RoiSettings
from knav.volume import Volume
from knav_server.formats import nifti
from knav_server.system.files import cached


@dataclass(frozen=True)
class Masks:
    """The mask volumes of an `[roi]` table, by their file names."""

    volumes: dict[str, Volume] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    """The names of all regions, with label maps split."""


def region_masks(roi: RoiSettings | None) -> Masks:
    """Read the masks that an `[roi]` table names."""
    found = Masks()
    if roi:
        for name in dict.fromkeys(region.mask for region in roi.regions if region.mask):
            found.volumes[name] = load_mask(name)
        found.names.extend(region.name for region in expand(roi.regions, found.volumes))
        if len(found.names) > MAX_REGIONS:
            raise InputError(
                f"roi.regions makes {len(found.names):,} regions, more than the limit of {MAX_REGIONS:,}"
            )
    return found


def load_mask(name: str) -> Volume:
    """Read a mask, or take it from the cache."""
    return cached(_mask, name)


def field_map(name: str | None) -> Volume | None:
    """Read a field map if one is named, or take it from the cache."""
    return cached(_field_map, name) if name else None


def _mask(path: Path) -> Volume:
    volume = nifti.read_volume(path, nifti.require_placed(path, nifti.open_image(path)))
    np.nan_to_num(volume.data, copy=False, posinf=0, neginf=0)  # SPM writes NaN outside the brain
    return volume


def _field_map(path: Path) -> Volume:
    volume = nifti.read_volume(path, nifti.require_placed(path, nifti.open_image(path)))
    if np.isinf(volume.data).any() or np.isnan(volume.data).all():
        raise InputError(f"{path}: holds infinity, or only NaN")
    return volume
