"""A stimulus program's events and triggers, as the JSON that it sends and that a recording keeps."""

import json
import re
from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from knav.errors import InputError
from knav.settings import Settings
from knav.stream import Stimulus, Trigger
from knav.text import tidy

_MOST_BYTES = 4096
MARK = "knav cue "
"""What an MRD text message begins with if the rest is a cue."""
_MOST_S = 1e6
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


class Cue(Settings):
    """An event or trigger from a stimulus program, or with the kind `clock` a request for the server's time.

    With neither of its times, it happens as it arrives.
    """

    kind: Literal["event", "trigger", "clock"]
    server_s: float | None = Field(default=None, ge=0, le=1e10)
    """When it happens, on the server's clock."""
    time_s: float | None = Field(default=None, ge=-_MOST_S, le=_MOST_S)
    """When it happens, on the scan's clock."""
    trial_type: str = Field(default="task", max_length=200)
    duration: float = Field(default=0.0, ge=0, le=_MOST_S)
    modulation: float = Field(default=1.0, ge=-1e12, le=1e12)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.server_s is not None and self.time_s is not None:
            raise ValueError("takes server_s or time_s, not both")
        if self.kind != "event" and self.model_fields_set & {"trial_type", "duration", "modulation"}:
            raise ValueError("only an event has a trial_type, duration or modulation")
        if _UNPRINTABLE.search(self.trial_type) or tidy(self.trial_type).lower() in ("", "n/a"):
            raise ValueError("trial_type is empty or holds a control character")
        return self

    def at(self, time_s: float) -> "Cue":
        """Return the cue at a time in the scan, rounded to 0.1 ms so that a table holds it exactly."""
        time_s = round(min(max(time_s, -_MOST_S), _MOST_S), 4)
        return self.model_copy(update={"server_s": None, "time_s": time_s})

    def text(self) -> str:
        return MARK + json.dumps(self.model_dump(exclude_unset=True, exclude_none=True))

    def result(self) -> Stimulus | Trigger:
        if self.time_s is None or self.kind == "clock":
            raise InputError("a cue in the MRD stream must be an event or a trigger, with a time_s")
        if self.kind == "trigger":
            return Trigger(time_s=self.time_s)
        return Stimulus(
            time_s=self.time_s,
            duration_s=self.duration,
            trial_type=tidy(self.trial_type),
            modulation=self.modulation,
        )


def parse_cue(text: str | bytes) -> Cue:
    """Parse a cue's JSON. Raises InputError."""
    if len(text) > _MOST_BYTES:
        raise InputError(f"a cue has {len(text):,} bytes, and the limit is {_MOST_BYTES:,}")
    try:
        return Cue.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        key = "".join(f"{part!r:.40}: " for part in first["loc"])
        raise InputError(f"in a cue, {key}{first['msg'].removeprefix('Value error, '):.200}") from None
