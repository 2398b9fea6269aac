"""The `[anatomy]` table."""

import re
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, TypeAdapter, ValidationInfo, model_validator

from knav.settings import FileName, Settings

_FILE_NAME = TypeAdapter[str](FileName)


class TransformStep(NamedTuple):
    """A transform as antsApplyTransforms takes it: `file`, or `[file,1]` for its inverse."""

    file: str
    invert: bool | None
    """None if the step does not say."""

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"\[\s*(.*\S)\s*,\s*([01])\s*\]", text)
        return cls(found[1], found[2] == "1") if found else cls(text, None)


def _located(text: str, info: ValidationInfo) -> str:
    file, invert = TransformStep.parse(text)
    file = _FILE_NAME.validate_python(file, context=info.context)
    return file if invert is None else f"[{file},{invert:d}]"


_Step = Annotated[str, AfterValidator(_located)]
_Steps = Annotated[
    Annotated[_Step, Tag("<one>")]
    | Annotated[list[_Step], Field(min_length=1, max_length=256), Tag("<many>")],
    Discriminator(lambda value: "<many>" if isinstance(value, list) else "<one>"),
]


class AnatomySettings(Settings):
    """The `[anatomy]` table."""

    image: FileName
    """The subject's own image from any session, as NIfTI or MGZ."""
    template: FileName | None = None
    """The template's image. FSL's transforms need it, and any transform is checked against it. Without a
    transform, `image` is registered to it."""
    from_template: _Steps | None = None
    """The transform that resamples the template onto `image`. A list is in the order of
    `antsApplyTransforms`, and `[file,1]` inverts a step."""
    to_template: _Steps | None = None
    """The transform that resamples `image` onto the template, in place of `from_template`."""
    min_match: float = Field(default=0.05, ge=0, le=1)
    """An alignment that matches less is refused."""

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if self.from_template and self.to_template:
            raise ValueError("takes from_template or to_template, not both")
        return self
