"""All that a monitor remembers of one scan."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.clean.gadget import Removal
from knav.clean.repeats import ConfiguredEvents
from knav.clean.series import Predictor
from knav.images.results import Method
from knav.roi.view import View
from knav.stream import (
    AnatomyResult,
    CleanResult,
    DiffusionResult,
    EndedEarly,
    Header,
    Notice,
    PoseResult,
    Readout,
    Record,
    RoiResult,
    Role,
    Stimulus,
)
from knav_server.formats.mrd.header import SIMULATOR, planned_repetitions
from knav_server.monitor.items import (
    FIRST_VOLUME,
    LONGEST_BEAT_S,
    Beat,
    Item,
    Lap,
    Opening,
    Reached,
    Seen,
    Status,
)
from knav_server.monitor.usable import Intervals, as_volumes
from knav_server.stages.images.files import Overview, Structural
from knav_server.stages.images.process import Finishing
from knav_server.stages.motion import motion_parameters

MOST_TRACES = 12
TraceKey = tuple[str, int, int]
"""A region's name, a slice and a contrast."""


def clock(seconds: float) -> str:
    return f"{seconds // 60:.0f}:{int(seconds % 60):02d}"


@dataclass
class RaisedAlarm:
    """When an alarm was first and last up, how often it went up, and its latest cause."""

    first_s: float
    last_s: float = 0.0
    count: int = 0
    cause: str = ""
    is_up: bool = False

    def __str__(self) -> str:
        first, last = clock(self.first_s), clock(self.last_s)
        when = f"at {first}" if first == last else f"from {first} to {last}"
        return f"{self.count} times " * (self.count > 1) + f"{when} (last: {self.cause})"


class TimedRows:
    """Rows of numbers; the first column is the time."""

    def __init__(self, columns: int = 2) -> None:
        self._rows, self._count = np.empty((64, columns)), 0

    def add(self, row: Sequence[float]) -> None:
        if self._count == len(self._rows):
            self._rows = np.vstack([self._rows, np.empty_like(self._rows)])
        self._rows[self._count] = row
        self._count += 1

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]


class History:
    """All that a scan has told its monitor so far, from which the dashboard and the report are drawn."""

    def __init__(self, opening: Opening) -> None:
        self.opening, self.header, self.tasks = opening, Header(), list(opening.tasks)
        self._configured = ConfiguredEvents(opening.tasks)
        self.readouts: list[Readout] = []
        """The first of each role and slice, without samples."""
        self.seen: set[Seen] = set()
        self.removed: set[Predictor] = set()
        """The predictors by which pulse or breathing was removed."""
        self.poses = TimedRows(8)
        """Time, the six columns of motion.tsv, and 1 if rejected."""
        self.raw: dict[TraceKey, TimedRows] = {}
        self.cleaned: dict[TraceKey, TimedRows] = {}
        self.feedback: defaultdict[str, TimedRows] = defaultdict(TimedRows)
        self.flags: defaultdict[tuple[TraceKey, str], TimedRows] = defaultdict(lambda: TimedRows(1))
        """The times of the flagged frames, by trace and cause."""
        self.causes: Counter[str] = Counter()
        """The number of frames with each flag, in any region."""
        self.laps: defaultdict[str, TimedRows] = defaultdict(TimedRows)
        self.frames = self.flagged = 0
        self.region_names: list[str] = []
        self.numbered: list[str] = (opening.config.monitor.regions or [])[:MOST_TRACES]
        """The regions that have a number and a colour, which they keep in every plot and picture."""
        self.has_more_traces = self.is_summed = False
        self.last_s: dict[str, float] = {}
        """When each cause of an alarm, such as `rejected`, `through_plane` or `backlog`, last happened."""
        self.notices: deque[str] = deque(maxlen=200)
        self._ended_early: EndedEarly | None = None
        self.alarms: dict[str, RaisedAlarm] = {}
        self.answered_s: dict[str, float] = {}
        """The time of the latest `pose` and `roi` answer."""
        wanted = {"pose": opening.config.motion, "roi": opening.config.roi}
        self.unanswered_s = {kind: 0.0 for kind, table in wanted.items() if table}
        """For each kind of answer that the configuration asks for, the time that readouts have come since."""
        self.is_scouting = False
        self.repetition: int | None = None
        """The highest, once the scan has ended."""
        self.end: Status | None = None
        self.report_fault: str | None = None
        self.now_s = 0.0
        self.finishing: str | None = None
        """What is still being worked on, once the stream has closed."""
        self.views: dict[int, View] = {}
        self.overviews: dict[str, Overview] = {}
        self.anatomy: AnatomyResult | None = None
        self.diffusion: DiffusionResult | None = None
        self.b_values: list[float] = []

    def take(self, item: Item) -> None:
        match item:
            case PoseResult():
                self.poses.add([item.time_s, *motion_parameters(item), item.status == "rejected"])
                self._note(item.time_s, rejected=item.status == "rejected", limited=item.limited)
                self._answer("pose", item.time_s)
            case RoiResult():
                self._take_frame(item)
                self._answer("roi", item.time_s)
            case Beat():
                self._take_beat(item)
            case CleanResult():
                self._extend(self.cleaned, item.frame, item.percent)
                self._flag(item.frame, "spike", item.spikes)
            case Lap():
                self.laps[item.kind].add([item.time_s, 1000 * item.seconds])
            case Record(topic="diffusion"):
                self.b_values.append(item.values["bval"])
                # Diffusion images give no poses, and no readouts come with them to show the lack.
                step_s = 0 if self.played("imaging") else np.clip(item.time_s - self.now_s, 0, LONGEST_BEAT_S)
                self._take_beat(Beat("imaging", item.time_s, float(step_s)))
            case Record(topic="neurofeedback") if self.opening.config.neurofeedback:
                for name, value in list(item.values.items())[:MOST_TRACES]:
                    if math.isfinite(value):
                        self.feedback[name].add([item.time_s, value])
            case Notice():
                self._take_notice(item)
            case Status():
                self._take_status(item)
            case _:
                self._keep(item)

    @property
    def posed(self) -> str:
        """What each pose is measured from."""
        return "volume" if Seen.IMAGES in self.seen and not self.played("navigator") else "navigator"

    @property
    def is_simulated(self) -> bool:
        return self.header.vendor == SIMULATOR

    def cut_short(self) -> str | None:
        """How it shows that a scan which is over did not run to its end, if it does."""
        if Seen.CLOSE not in self.seen:
            return "its stream did not come to a close"
        if self._ended_early:
            return self._ended_early.text
        # Some converters give the count in place of the highest index.
        if self.repetition is not None and self.repetition + 2 < (
            planned := planned_repetitions(self.header)
        ):
            return f"it had {self.repetition + 1} of the {planned} repetitions that its header states"
        return None

    def record_alarms(self, raised: Mapping[str, str]) -> None:
        """Note the alarms that are up now, given as their causes by word."""
        for word, cause in raised.items():
            alarm = self.alarms.setdefault(word, RaisedAlarm(self.now_s))
            alarm.count += not alarm.is_up
            alarm.last_s, alarm.cause = self.now_s, cause
        for word, alarm in self.alarms.items():
            alarm.is_up = word in raised

    def all_notices(self) -> list[str]:
        """The notices, and then one line for each kind of alarm, so that alarms cannot crowd them out."""
        return [*self.notices, *(f"alarm: {word} {alarm}" for word, alarm in self.alarms.items())]

    def played(self, role: Role) -> list[Readout]:
        return [readout for readout in self.readouts if readout.role == role]

    @property
    def structural(self) -> Structural | None:
        """That of the first series, once the scan has turned out to be a structural one."""
        return next((overview.structural for overview in self.overviews.values()), None)

    @property
    def image_methods(self) -> frozenset[Method]:
        """What has gone into any of the scan's images."""
        return frozenset().union(*(overview.methods for overview in self.overviews.values()))

    def volumes(self) -> Intervals | None:
        """The intervals of fMRI's usable minutes, which a structural scan has none of."""
        if self.structural:
            return None
        return as_volumes(self.poses.rows, self.opening.config.monitor.displacement_over_s)

    def _keep(self, item: Item) -> None:
        match item:
            case View():
                self.views[item.readouts[0].slice] = item
                self._number(footprint.name for footprint in item.footprints)
            case Overview():
                self.overviews.pop(FIRST_VOLUME, None)
                self.overviews[item.name] = item
                self._number(item.regions)
                self._note(item.structural.end_s if item.structural else 0.0)
            case AnatomyResult():
                self.anatomy = item
                self._number(item.regions)
            case Stimulus():
                is_new = self._configured.lag_s(item.trial_type, item.time_s) is None
                if is_new and (clean := self.opening.config.clean) and (event := clean.task(item)):
                    self.tasks.append(event)
            case DiffusionResult():
                self.diffusion = item
            case Finishing():
                self.finishing = item.text
            case Header():
                self.header = item
            case Readout():
                self.readouts.append(item)
                self.is_scouting = item.role == "scout"
            case Reached():
                self.repetition = item.repetition
            case Seen():
                self.seen.add(item)
                if item is Seen.CLOSE:
                    self.finishing = "the last results"

    def _take_notice(self, notice: Notice) -> None:
        self.notices.append(notice.text)
        self._note(self.now_s, warning=notice.is_warning)
        if isinstance(notice, Removal):
            self.removed.add(notice.source)
        elif isinstance(notice, EndedEarly):
            self._ended_early = self._ended_early or notice

    def _take_status(self, status: Status) -> None:
        if status.is_end:
            self.end = status
        else:
            self._note(self.now_s, **{status.event: True})

    def _take_beat(self, beat: Beat) -> None:
        self.is_scouting = beat.role == "scout"
        self._note(beat.time_s)
        for kind in self.unanswered_s:
            # Readouts are reported by a thread that may lag behind the poses.
            if beat.time_s >= self.answered_s.get(kind, -math.inf):
                self.unanswered_s[kind] += beat.seconds

    def _answer(self, kind: str, time_s: float) -> None:
        self.answered_s[kind] = time_s
        if kind in self.unanswered_s:
            self.unanswered_s[kind] = 0.0

    def _number(self, names: Iterable[str]) -> None:
        self.numbered = list(dict.fromkeys([*self.numbered, *names]))[:MOST_TRACES]

    def _take_frame(self, frame: RoiResult) -> None:
        self.frames += 1
        self.flagged += bool(frame.through_plane or frame.near_rejected or frame.receiver_fault)
        if not self.region_names:
            self.region_names = list(frame.values)
            self._number(frame.values)
        self.is_summed = frame.is_summed
        self._note(frame.time_s, through_plane=bool(frame.through_plane), receiver_fault=frame.receiver_fault)
        self._extend(self.raw, frame, frame.values)
        self._flag(frame, "out of slice", frame.through_plane)
        self._flag(frame, "near a rejection", frame.values if frame.near_rejected else ())
        self._flag(frame, "receiver fault", frame.values if frame.receiver_fault else ())

    def _note(self, time_s: float, **happened: bool) -> None:
        self.now_s = max(self.now_s, time_s)
        self.last_s.update({name: time_s for name, did in happened.items() if did})

    def _flag(self, frame: RoiResult, cause: str, names: Collection[str]) -> None:
        self.causes[cause] += bool(names)
        for name in names:
            if (key := _key(name, frame)) in self.raw:
                self.flags[key, cause].add([frame.time_s])

    def _extend(
        self, traces: dict[TraceKey, TimedRows], frame: RoiResult, values: Mapping[str, float]
    ) -> None:
        for name in self.opening.config.monitor.regions or values:
            key, value = _key(name, frame), values.get(name, math.nan)
            if key not in traces and math.isfinite(value):
                if len(traces) < MOST_TRACES:
                    traces[key] = TimedRows()
                else:
                    self.has_more_traces = True
            if key in traces and (math.isfinite(value) or not frame.is_summed):
                traces[key].add([frame.time_s, value])


def _key(name: str, frame: RoiResult) -> TraceKey:
    return name, 0 if frame.is_summed else frame.slice, frame.contrast
