"""The `[diffusion]` table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from knav.diffusion.odf import OdfSettings
from knav.settings import FileName

Counter = Literal[
    "average",
    "contrast",
    "phase",
    "repetition",
    "set",
    "user_0",
    "user_1",
    "user_2",
    "user_3",
    "user_4",
    "user_5",
    "user_6",
    "user_7",
]


class DiffusionSettings(OdfSettings):
    """The `[diffusion]` table. It has the keys of `OdfSettings` too."""

    bvals: FileName | None = None
    """An FSL file of b-values in s/mm²; by default the header's table, else the Pulseq file's."""
    bvecs: FileName | None = None
    """The FSL file of b-vectors that goes with `bvals`."""
    b0_threshold: float | None = Field(default=None, ge=0)
    """The highest b that counts as 0, in s/mm²; by default 50, or up to 100 if far below the rest."""
    axes: Literal["patient", "image"] | None = None
    """The planned axes of the b-vectors: `patient` (LPS; the default) or `image` (read, phase, slice)."""
    counter: Counter | None = None
    """The counter that gives a volume's row in the table; by default the header's. Without one, rows are
    taken in order, and a lost first volume goes unnoticed."""
    slices: int | None = Field(default=None, ge=1)
    """The number of images in a volume; by default the header's, else the first volume's."""
    series: int | None = Field(default=None, ge=0)
    """The `image_series_index` to use; by default the first to come."""
    realign: bool = True
    """Whether each volume is resampled onto the planned grid."""
    turn_bvecs: bool = True
    """Whether each b-vector is rotated into the head's reference pose."""
    gradients_follow: bool = True
    """Whether a scanner that rotates its slices rotates the diffusion gradients too."""
    maps_every: int = Field(default=8, ge=1)
    """The number of volumes from one preview of the maps to the next."""

    @model_validator(mode="after")
    def _whole_table(self) -> Self:
        if bool(self.bvals) != bool(self.bvecs):
            raise ValueError("takes both bvals and bvecs, or neither")
        return self
