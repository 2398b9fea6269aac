"""The `[roi]` table. Filters, images and the anatomy all place their regions by it."""

from collections import Counter

from pydantic import Field, PositiveFloat, field_validator

from knav.regions.shapes import Region
from knav.settings import FileName, Settings
from knav.stream import Encoding

MAX_REGIONS = 2000
"""Twice the finest cortical atlases in common use."""


class RoiSettings(Settings):
    """The `[roi]` table."""

    regions: list[Region] = Field(min_length=1, max_length=MAX_REGIONS)
    """The regions, each with a name of its own."""
    matrix: int = Field(default=64, ge=4, le=1024)
    """N of the N × N grid over the FOV on which filters are designed. Samples beyond its band are unused."""
    interleaves: int | None = Field(default=None, ge=1)
    """The number of readouts in a frame; by default the header's, else 1."""
    max_noise_gain: float = Field(default=1.15, ge=0.25)
    """The cap on a filter's noise, over that of reconstructing the image and summing the region. Below 1, a
    per-coil filter accepts aliasing for less noise."""
    per_coil: bool | None = None
    """Whether filters weigh each coil's samples by its map. By default if a frame is 3-D or undersampled."""
    sum_slices: bool | None = None
    """Whether a region has one value over all its slices. By default only on Cartesian and EPI lines."""
    field_map: FileName | None = None
    """A NIfTI of off-resonance in Hz, with NaN where there is no tissue. `RoiGadget` takes it as
    `field_hz`."""
    scout_field: bool = True
    """Whether, without a `field_map`, a scout's is used for off-resonance correction."""
    start_ms: float = Field(default=0.0, ge=0, le=1000)
    """From the excitation to a readout's first sample, in ms; used only with a field map."""
    follow_pose: bool = True
    """Whether the filters follow the head's motion; on a slice, that within its plane."""
    follow_frequency: bool = True
    """Whether the navigator's frequency offset is demodulated."""
    max_through_plane_mm: PositiveFloat = 1.0
    """A region is flagged when a pixel of it is further than this out of the slice, in mm."""
    near_rejected_s: float = Field(default=0.2, ge=0)
    """Frames this soon after a rejected navigator are flagged, in s."""

    @property
    def uses_scout_field(self) -> bool:
        """Internal: whether a scout's field map is the one to correct for."""
        return self.scout_field and not self.field_map

    def sums_slices(self, encoding: Encoding) -> bool:
        """Whether regions are summed over the slices of this encoding space."""
        return (encoding.slices or 1) > 1 and (
            encoding.has_lines if self.sum_slices is None else self.sum_slices
        )

    def projects(self, region: Region, encoding: Encoding) -> bool:
        """Whether a shape lies on every slice. Otherwise a disc is a ball, which some slices cut."""
        is_ball = self.sums_slices(encoding) or bool(region.space and not region.anywhere)
        return bool(region.only_on) or not is_ball

    @field_validator("regions")
    @classmethod
    def _named_apart(cls, regions: list[Region]) -> list[Region]:
        for name, count in Counter(region.name for region in regions).items():
            if count > 1:
                raise ValueError(f"holds two regions named {name!r}")
        return regions
