"""The `[anatomy]` table."""

from typing import Self

from pydantic import Field, model_validator

from knav.settings import FileName, FileNames, Settings


class AnatomySettings(Settings):
    """The `[anatomy]` table."""

    image: FileName
    """The subject's own image, from any session."""
    template: FileName | None = None
    """The image of the template. Without a transform, the subject's is registered to it."""
    from_template: FileNames | None = None
    """The transforms that bring an image of the template's onto the subject's."""
    to_template: FileNames | None = None
    """Or those that bring the subject's onto the template."""
    min_match: float = Field(default=0.05, ge=0, le=1)
    """An alignment that matches less is refused."""

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if self.from_template and self.to_template:
            raise ValueError("takes from_template or to_template, not both")
        return self
