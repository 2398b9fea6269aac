"""The `[anatomy]` table."""

from typing import Annotated, Self

from pydantic import Discriminator, Field, Tag, model_validator

from knav.settings import FileName, Settings


class TransformStep(Settings):
    """A transform's file, with the direction in which it is applied."""

    file: FileName
    invert: bool
    """Whether its inverse is applied, as with `[file,1]` in antsApplyTransforms."""


_Step = Annotated[
    Annotated[FileName, Tag("<one>")] | Annotated[TransformStep, Tag("<many>")],
    Discriminator(lambda value: "<many>" if isinstance(value, dict | TransformStep) else "<one>"),
]
_Steps = Annotated[
    Annotated[_Step, Tag("<one>")]
    | Annotated[list[_Step], Field(min_length=1, max_length=256), Tag("<many>")],
    Discriminator(lambda value: "<many>" if isinstance(value, list) else "<one>"),
]


class AnatomySettings(Settings):
    """The `[anatomy]` table."""

    image: FileName
    """The subject's own image, from any session."""
    template: FileName | None = None
    """The image of the template. Without a transform, the subject's is registered to it."""
    from_template: _Steps | None = None
    """The transforms that bring an image of the template's onto the subject's."""
    to_template: _Steps | None = None
    """Or those that bring the subject's onto the template."""
    min_match: float = Field(default=0.05, ge=0, le=1)
    """An alignment that matches less is refused."""

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if self.from_template and self.to_template:
            raise ValueError("takes from_template or to_template, not both")
        return self
