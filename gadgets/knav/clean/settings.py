"""The `[clean]` table."""

import math
from typing import Self

from pydantic import Field, PositiveFloat, model_validator

from knav.settings import FileNames, Settings
from knav.stream import Stimulus
from knav.text import folded, tidy

MAX_EVENTS = 250_000
_DEFAULT_MEMORY_S = 120.0
"""The time constant of forgetting, when there are events. This is heuristic."""


class Event(Settings):
    """A row of a BIDS events table."""

    onset: float = Field(ge=-1e6, le=1e6)
    """The onset in seconds, from the first navigator or imaging readout plus `start_s`."""
    duration: float = Field(default=0.0, ge=0, le=1e6)
    """The duration in seconds, which is 0 for an impulse."""
    trial_type: str = "task"
    """The condition. Each has one regressor."""
    modulation: float | None = Field(default=None, ge=-1e12, le=1e12)
    """The response's amplitude, relative to the others of its trial type; 1 if not set."""


class CleanSettings(Settings):
    """The `[clean]` table."""

    events_file: FileNames | None = None
    """A BIDS `events.tsv`, an FSL three-column file, or a list of them. `CleanGadget` takes only `events`."""
    events: list[Event] | None = Field(default=None, max_length=MAX_EVENTS)
    """The paradigm's events, in place of `events_file`."""
    rest: list[str] = Field(default=["rest", "baseline", "fixation"])
    """The trial types that are no task, in upper or lower case."""
    start_s: float = 0.0
    """The scan's `time_s` at onset 0, in s."""
    discard: int = Field(default=0, ge=0)
    """The number of each slice's first frames that are left out, and NaN, while the signal settles."""
    baseline_s: PositiveFloat = 10.0
    """The length of the baseline when there are no events, in s."""
    detrend: bool = True
    """Whether linear drift is removed."""
    regress_motion: bool = True
    """Whether the six motion parameters and the through-plane shift are regressed out."""
    physiology: bool = True
    """Whether pulse and breathing are removed, where they show in a region's signal."""
    physio_logs: FileNames | None = None
    """For a replay, the scan's logs of pulse and breathing: Siemens' `.puls` and `.resp`, or CMRR's
    `_PULS.log` and `_RESP.log`."""
    memory_s: PositiveFloat | None = None
    """The time constant with which the fit and baseline forget, in s: 120 with events, else unlimited."""
    spike_sd: float = Field(default=5.0, ge=0)
    """The threshold for spikes, in standard deviations of the step between frames; 0 is off."""
    low_pass_hz: PositiveFloat | None = None
    """The half-power frequency of an optional low-pass filter, which delays by 0.2 / `low_pass_hz`
    seconds."""
    frame_s: PositiveFloat | None = None
    """The time between a slice's frames, in s, for a stream without time stamps."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.events and self.events_file:
            raise ValueError("takes events or events_file, not both")
        if self.physio_logs and not self.physiology:
            raise ValueError("has physio_logs, which physiology = false would leave unused")
        return self

    def memory_in_force_s(self, *, has_events: bool) -> float:
        """`memory_s` or its default, which is infinite in a scan without events."""
        return self.memory_s or (_DEFAULT_MEMORY_S if has_events else math.inf)

    def task(self, stimulus: Stimulus) -> Event | None:
        """An event that was sent during the scan, unless it is rest or of amplitude 0."""
        if not stimulus.modulation or folded(stimulus.trial_type) in map(folded, self.rest):
            return None
        return Event(
            onset=stimulus.time_s,
            duration=stimulus.duration_s,
            trial_type=stimulus.trial_type,
            modulation=stimulus.modulation,
        )

    def tasks(self, events: list[Event]) -> list[Event]:
        """The events that are neither rest nor of amplitude 0, on the scan's clock.

        Trial types that differ only in case, spacing or Unicode form all get the first one's spelling.
        """
        first: dict[str, str | None] = dict.fromkeys(map(folded, self.rest))
        names = {
            name: first.setdefault(folded(name), tidy(name))
            for name in dict.fromkeys(event.trial_type for event in events)
        }
        return [
            event.model_copy(update={"onset": event.onset + self.start_s, "trial_type": name})
            if self.start_s or name != event.trial_type
            else event
            for event in events
            if (name := names[event.trial_type]) is not None and event.modulation != 0
        ]
