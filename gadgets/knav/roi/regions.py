"""Regions, and where they fall on the grid of a slice."""

import re

import numpy as np
from pydantic import Field, field_validator

from knav.arrays import Array
from knav.errors import InputError
from knav.settings import Settings


class Region(Settings):
    """One `[[roi.regions]]` table: a disc, in patient coordinates with the head in the reference pose."""

    name: str
    center_mm: list[float] = Field(min_length=3, max_length=3)
    radius_mm: float = Field(gt=0)
    slice: int | None = Field(default=None, ge=0)

    @field_validator("name")
    @classmethod
    def _heads_a_column(cls, name: str) -> str:
        if not name.strip() or re.search(r'[\x00-\x1f\x85\u2028\u2029"]', name):
            raise ValueError("must be some text without tabs, line breaks or double quotes")
        if name in ("scan_counter", "time_s", "slice"):
            raise ValueError(f"cannot be {name!r}, which roi.tsv uses")
        return name


def disc(region: Region, centre_mm: Array, fov_mm: Array, size: int) -> tuple[Array, Array]:
    """The region's voxels, boolean (size, size), and the fraction of a pixel by which their grid is moved
    to put a voxel on `centre_mm` (read and phase coordinates)."""
    if np.any(np.abs(centre_mm) > fov_mm / 2):
        raise InputError(
            f"region {region.name!r} lies outside the {fov_mm[0]:g} × {fov_mm[1]:g} mm field of view: its "
            f"center_mm is {centre_mm[0]:.1f} mm (read) and {centre_mm[1]:.1f} mm (phase) from the middle"
        )
    pixel_mm = fov_mm / size
    pixels = np.arange(size) - size // 2
    nearest = np.clip(np.round(centre_mm / pixel_mm), pixels[0], pixels[-1])
    distance = np.hypot(*np.ix_(*((pixels - nearest[axis]) * pixel_mm[axis] for axis in range(2))))
    return distance <= region.radius_mm * (1 + 1e-6), centre_mm / pixel_mm - nearest
