"""The `[images]` table."""

from typing import Annotated

from pydantic import Field, field_validator

from knav.settings import FileName, Settings


class ImagesSettings(Settings):
    """The `[images]` table."""

    matrix: list[Annotated[int, Field(ge=2, le=1024)]] | None = Field(
        default=None, min_length=2, max_length=3
    )
    """N for N × N voxels, or a list along read, phase and, in a slab, slice. By default it is the header's,
    or what the data resolve."""
    ridge: float | None = Field(default=None, ge=1e-5, le=10)
    """The Tikhonov weight, relative to the diagonal of the normal matrix; by default it suits the solver.
    More gives less noise and more aliasing."""
    field_map: FileName | None = None
    """A NIfTI of off-resonance in Hz; by default that of `[roi]`, or the scout's."""
    off_resonance: bool = True
    """Whether a field map, and the navigators' frequency offset, are corrected for."""
    realign: bool = True
    """Whether the images show the head in its reference pose."""
    poses_file: FileName | None = None
    """A table of poses from a camera or another tool, which take the place of the navigators'."""

    @field_validator("matrix", mode="before")
    @classmethod
    def _square(cls, given: object) -> object:
        return [given, given] if isinstance(given, int) else given
