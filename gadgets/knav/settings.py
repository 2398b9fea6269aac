"""The base of every configuration table."""

from pydantic import BaseModel, ConfigDict


class Settings(BaseModel):
    """Unknown keys, values of another type, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)
