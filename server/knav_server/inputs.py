"""What a scan needs from the files of its configuration."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from knav.clean import CleanSettings, Event
from knav.errors import InputError
from knav.roi import RoiSettings
from knav.roi.regions import expand
from knav.volume import Volume
from knav_server import nifti
from knav_server.events import load_events
from knav_server.files import cached


@dataclass(frozen=True)
class Masks:
    volumes: dict[str, Volume] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    """Of all regions, with label maps split."""
    notices: list[str] = field(default_factory=list)


def masks(roi: RoiSettings | None) -> Masks:
    found = Masks()
    if roi:
        for name in dict.fromkeys(region.mask for region in roi.regions if region.mask):
            found.volumes[name], notices = cached(_mask, name)
            found.notices.extend(notices)
        found.names.extend(region.name for region in expand(roi.regions, found.volumes))
    return found


def events(clean: CleanSettings | None) -> list[Event]:
    """Those of its file."""
    return cached(load_events, clean.events_file) if clean and clean.events_file else []


def tasks(clean: CleanSettings | None) -> list[Event]:
    """All but rest, on the scan's clock."""
    return clean.tasks([*(clean.events or ()), *events(clean)]) if clean else []


def mask(name: str) -> Volume:
    return cached(_mask, name)[0]


def field_map(roi: RoiSettings | None) -> Volume | None:
    return cached(_field_map, roi.field_map) if roi and roi.field_map else None


def _mask(path: Path) -> tuple[Volume, list[str]]:
    image = nifti.require_placed(path, nifti.open_image(path))
    volume = nifti.read_volume(path, image)
    np.nan_to_num(volume.data, copy=False, posinf=0, neginf=0)  # SPM writes NaN outside the brain
    doubt = f"{path} says that it is in a template's space, but it is placed as if in the scanner's"
    return volume, [doubt] * nifti.is_in_template_space(image)


def _field_map(path: Path) -> Volume:
    volume = nifti.read_volume(path, nifti.require_placed(path, nifti.open_image(path)))
    if np.isinf(volume.data).any() or np.isnan(volume.data).all():
        raise InputError(f"{path}: holds infinity, or only NaN")
    return volume
