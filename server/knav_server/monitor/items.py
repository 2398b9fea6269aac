"""What a scan tells its monitor, besides its results."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path, PurePath
from typing import NamedTuple

from knav import flags
from knav.clean import Event
from knav.roi.view import View
from knav.roi.volumes import RegionsOnVolume
from knav.stream import (
    AnatomyResult,
    CleanResult,
    DiffusionResult,
    Header,
    Notice,
    PoseResult,
    Readout,
    Record,
    Result,
    RoiResult,
    Role,
    ScoutResult,
    Stimulus,
)
from knav.volumes.series import ScannerVolume
from knav_server.config.tables import Config
from knav_server.stages.images.files import Overview
from knav_server.stages.images.process import Finishing

FIRST_VOLUME = "first volume"
"""The name of the picture of the scanner's images, until `[images]` gives their mean."""
_MOST_SLICES, _MOST_READOUTS = 12, 256
_FOLLOWED_MM = 0.01
"""A navigator this far from where the first was played has been moved by the scanner. This is heuristic."""
_BEAT_S, LONGEST_BEAT_S = 0.5, 2.0
"""Readouts are reported this often. A longer step between them than the second is a pause of the scanner."""
_PREPARING = flags.DUMMY_SCAN | flags.NOISE_MEASUREMENT | flags.PHASE_CORRECTION


class Serving(NamedTuple):
    """A server has started."""

    out: Path
    facts: dict[str, str]
    """What an operator needs to send it a scan, by title."""


@dataclass(frozen=True)
class Opening:
    """A scan begins."""

    title: str
    folder: str | None
    live: bool
    config: Config = field(default_factory=Config)
    """The configuration without its `gadgets`, whose code must not be loaded into the monitor's process."""
    tasks: list[Event] = field(default_factory=list)
    plugins: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, config: Config, title: str, folder: str | None, *, live: bool) -> "Opening":
        tasks = config.clean.task_blocks() if config.clean else []
        plugins = [PurePath(each.factory).name for each in config.gadgets]
        return cls(title, folder, live, config.model_copy(update={"gadgets": []}), tasks, plugins)


class Lap(NamedTuple):
    """An answer's latency: the time from the first byte of its readout until it had been written."""

    kind: str
    time_s: float
    seconds: float


class Status(NamedTuple):
    """Something has happened to the scan. The event is `backlog`, `error` or `ended`."""

    event: str
    text: str

    @property
    def is_end(self) -> bool:
        return self.event in ("error", "ended")


class Beat(NamedTuple):
    """Readouts are coming, whether or not they are answered."""

    role: Role
    time_s: float
    seconds: float
    """The time that they have taken since the last beat; 0 for a scout and others that get no answer."""


class Reached(NamedTuple):
    """The highest `idx.repetition` of a scan that has ended."""

    repetition: int


class Seen(Enum):
    """Something that a scan has turned out to have."""

    SCOUT = "scout"
    """A usable scout."""
    IMAGES = "images"
    """The scanner's own images."""
    FOLLOWING = "following"
    """Navigators that the scanner has moved."""
    CLOSE = "close"
    """The proper close of its stream."""


Item = Result | Header | Readout | Lap | Status | Seen | Beat | Reached | Opening
_AS_IT_IS = (
    *(PoseResult, AnatomyResult, RoiResult, CleanResult, Stimulus, Notice),
    *(Lap, Overview, Finishing, Header, Seen, Opening),
)


class Thinned:
    """Passes on only what is shown. It runs on the scan's threads, so it copies no array."""

    def __init__(self, tell: Callable[[Item], None], every_s: float = math.inf) -> None:
        self._tell, self._every_s = tell, every_s
        self._due_s: dict[int, float] = {}
        self._played: set[tuple[str, int, int]] = set()
        self._navigator_mm: list[float] | None = None
        self._is_followed = False
        self._beats_s: dict[bool, tuple[float, float]] = {}
        self._repetition: int | None = None

    def __call__(self, item: Item) -> None:
        if isinstance(item, Readout):
            self._beat(item)
            self._readout(item)
        elif isinstance(item, Status):
            if item.is_end and self._repetition is not None:
                self._tell(Reached(self._repetition))
            self._tell(item)
        elif isinstance(item, _AS_IT_IS) or (
            isinstance(item, Record) and item.topic in ("diffusion", "neurofeedback")
        ):
            self._tell(item)
        elif isinstance(item, View):
            self._view(item)
        elif isinstance(item, RegionsOnVolume):
            self._tell(Overview(FIRST_VOLUME, item.volume, item.regions, 1))
        elif isinstance(item, ScannerVolume):
            if not item.counters["repetition"]:
                self._tell(Seen.IMAGES)
        elif isinstance(item, DiffusionResult):
            self._tell(replace(item, whole=None))
        elif isinstance(item, ScoutResult):
            self._tell(Seen.SCOUT)

    def _beat(self, readout: Readout) -> None:
        """A flagged navigator that knav cannot use was meant to be answered too."""
        wants_answer = readout.role in ("navigator", "imaging") or bool(
            readout.flags & flags.NAVIGATOR and not readout.flags & _PREPARING
        )
        if readout.role in ("navigator", "imaging"):
            self._repetition = max(self._repetition or 0, readout.repetition)
        # Only navigators and imaging readouts have a time of their own, and stamps may stand still.
        now_s = readout.time_s, readout.stamp_s
        time_s, stamp_s = self._beats_s.setdefault(wants_answer, now_s)
        step_s = max(readout.time_s - time_s, abs(readout.stamp_s - stamp_s))
        if step_s >= _BEAT_S:
            self._beats_s[wants_answer] = now_s
            self._tell(Beat(readout.role, readout.time_s, wants_answer * min(step_s, LONGEST_BEAT_S)))

    def _readout(self, readout: Readout) -> None:
        """The first of each role and slice, without its samples."""
        key = readout.role, readout.encoding, readout.slice
        if key not in self._played and len(self._played) < _MOST_READOUTS:
            self._played.add(key)
            self._tell(replace(readout, data=readout.data[:, :0]))
        if readout.role == "navigator" and not (readout.segment or self._is_followed):
            here_mm = readout.frame.translation_mm.tolist()
            self._navigator_mm = self._navigator_mm or here_mm
            if math.dist(here_mm, self._navigator_mm) > _FOLLOWED_MM:
                self._is_followed = True
                self._tell(Seen.FOLLOWING)

    def _view(self, view: View) -> None:
        """Pass on each slice's first view, and then one every so often."""
        first, room = view.readouts[0], len(self._due_s) < _MOST_SLICES
        if first.time_s >= self._due_s.get(first.slice, -math.inf if room else math.inf):
            self._due_s[first.slice] = first.time_s + self._every_s * max(1, len(self._due_s))
            self._tell(view)
