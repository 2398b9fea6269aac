"""The `[clean]` table."""

from typing import Self

from pydantic import Field, PositiveFloat, model_validator

from knav.settings import FileName, Settings


class Event(Settings):
    """A row of a BIDS events table. Times are in seconds."""

    onset: float = Field(ge=-1e6, le=1e6)
    duration: float = Field(default=0.0, ge=0, le=1e6)
    trial_type: str = "task"


class CleanSettings(Settings):
    events_file: FileName | None = None
    events: list[Event] | None = None
    rest: list[str] = Field(default=["rest", "baseline", "fixation"])
    start_s: float = 0.0
    discard: int = Field(default=0, ge=0)
    baseline_s: PositiveFloat = 10.0
    detrend: bool = True
    regress_motion: bool = True
    memory_s: PositiveFloat | None = None
    spike_sd: float = Field(default=5.0, ge=0)
    low_pass_hz: PositiveFloat | None = None
    frame_s: PositiveFloat | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.events and self.events_file:
            raise ValueError("takes events or events_file, not both")
        return self

    def tasks(self, events: list[Event]) -> list[Event]:
        """The events that are not rest, on the scan's clock."""
        rest = {name.casefold() for name in self.rest}
        return [
            event.model_copy(update={"onset": event.onset + self.start_s})
            for event in events
            if event.trial_type.casefold() not in rest
        ]
