"""The NIfTI files of an `[roi]` table: its regions' masks and its field map."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from knav.arrays import Array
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
    volume = nifti.read_volume(path, image := nifti.require_placed(path, nifti.open_image(path)))
    np.nan_to_num(volume.data, copy=False, posinf=0, neginf=0)  # SPM writes NaN outside the brain
    if image.get_data_dtype().kind in "iu" and (image.dataobj.slope, image.dataobj.inter) != (1, 0):
        _undo_quantisation(volume.data, abs(float(image.dataobj.slope)))
    return volume


def _undo_quantisation(data: Array, step: float) -> None:
    """Restore the zeros of values that were stored as scaled integers, and the labels if all are labels."""
    error = step / 2 + 2 * np.finfo(np.float32).eps * np.abs(data).max()  # the scaling is in float32
    data[np.abs(data) <= error] = 0
    if error < 0.5 and np.abs(data - (whole := np.rint(data))).max() <= error:
        data[:] = whole


def _field_map(path: Path) -> Volume:
    volume = nifti.read_volume(path, nifti.require_placed(path, nifti.open_image(path)))
    if np.isinf(volume.data).any() or np.isnan(volume.data).all():
        raise InputError(f"{path}: holds infinity, or only NaN")
    return volume
