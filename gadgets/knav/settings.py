"""The base of every configuration table."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationInfo


class Settings(BaseModel):
    """Unknown keys, values of another type, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _located(name: str, info: ValidationInfo) -> str:
    return str(info.context.locate(name)) if info.context else name


FileName = Annotated[str, AfterValidator(_located)]
"""Every key that names a file has this type, so that whoever reads the settings can find or forbid it."""
FileNames = Annotated[
    Annotated[FileName, Tag("<one>")]
    | Annotated[list[FileName], Field(min_length=1, max_length=256), Tag("<many>")],
    Discriminator(lambda value: "<many>" if isinstance(value, list) else "<one>"),
]
"""One, or a list."""


def listed(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []
