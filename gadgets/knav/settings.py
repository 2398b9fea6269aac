"""The base of every configuration table."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo


class Settings(BaseModel):
    """Unknown keys, values of another type, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _located(name: str, info: ValidationInfo) -> str:
    return str(info.context.locate(name)) if info.context else name


FileName = Annotated[str, AfterValidator(_located)]
"""Every key that names a file has this type, so that whoever reads the settings can find or forbid it."""
