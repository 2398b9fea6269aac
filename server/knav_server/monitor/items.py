"""What a scan tells its monitor, besides its results."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import Field, PositiveFloat

from knav.clean import Event
from knav.roi.view import View
from knav.settings import Settings
from knav.stream import DiffusionResult, Result, SavedReference, ScoutResult

_MOST_SLICES = 12


class MonitorSettings(Settings):
    """The `[monitor]` table."""

    alarm_mm: PositiveFloat = 1.0
    displacement_over_s: float = Field(default=0.0, ge=0)
    regions: list[str] | None = None


@dataclass(frozen=True)
class Opening:
    """A scan begins."""

    title: str
    folder: str | None
    live: bool
    settings: MonitorSettings = field(default_factory=MonitorSettings)
    tasks: list[Event] = field(default_factory=list)


class Lap(NamedTuple):
    """From the first byte of a readout until its answer had been written."""

    kind: str
    time_s: float
    seconds: float


class Status(NamedTuple):
    """`backlog`, `warning`, `error` or `ended`."""

    event: str
    text: str


Item = Result | View | Lap | Status | Opening


class Thinned:
    """Passes on what is small, each slice's first view, and then a view every so often."""

    def __init__(self, tell: Callable[[Item], None], every_s: float = math.inf) -> None:
        self._tell, self._every_s = tell, every_s
        self._due_s: dict[int, float] = {}

    def __call__(self, item: Item) -> None:
        if isinstance(item, DiffusionResult | SavedReference | ScoutResult):
            return
        if isinstance(item, View):
            first = item.readouts[0]
            room = len(self._due_s) < _MOST_SLICES
            if first.time_s < self._due_s.get(first.slice, -math.inf if room else math.inf):
                return
            self._due_s[first.slice] = first.time_s + self._every_s * max(1, len(self._due_s))
        self._tell(item)
