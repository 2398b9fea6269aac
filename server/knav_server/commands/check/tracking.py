"""One pass over a phantom scan, which keeps what the checks need."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose
from knav.stream import GradientDelays, Notice, PoseResult, Readout, ScoutResult
from knav_server.commands.check.moves import MeasuredMove, measure_moves
from knav_server.commands.check.receivers import ReceiverLevels
from knav_server.config.tables import Config
from knav_server.formats.raw import open_raw
from knav_server.sources.playback import Playback
from knav_server.system.progress import progress_bar


@dataclass
class TrackedScan:
    """What a scan showed, with one choice of axes and sign."""

    poses: list[PoseResult] = field(default_factory=list)
    geometries: dict[int, Pose] = field(default_factory=dict)
    """Where each navigator readout was played, by its scan counter."""
    scout: ScoutResult | None = None
    had_scout: bool = False
    """Whether a scout's readouts came, usable or not."""
    delays_s: Array | None = None
    receivers: ReceiverLevels = field(default_factory=ReceiverLevels)
    notices: list[Notice] = field(default_factory=list)

    def take(self, item: object) -> None:
        if isinstance(item, PoseResult):
            self.poses.append(item)
        elif isinstance(item, Readout):
            self.receivers.add(item)
            self.had_scout |= item.role == "scout"
            if item.role == "navigator":
                self.geometries[item.scan_counter] = item.frame
        elif isinstance(item, GradientDelays):
            self.delays_s = item.seconds
        elif isinstance(item, ScoutResult):
            self.scout = item
        elif isinstance(item, Notice):
            self.notices.append(item)

    def has(self, kind: type[Notice]) -> bool:
        """Whether the scan gave a notice of this kind."""
        return any(isinstance(notice, kind) for notice in self.notices)

    @property
    def planned(self) -> Pose:
        """The first navigator's geometry."""
        return next(iter(self.geometries.values()), Pose())

    @cached_property
    def moves(self) -> list[MeasuredMove]:
        """Those of the field of view's centre, about which wrong axes mirror the phantom."""
        return measure_moves(self.poses, self.planned.translation_mm)

    @property
    def accepted(self) -> list[PoseResult]:
        """The poses that were measured."""
        return [each for each in self.poses if each.status == "ok"]

    @property
    def is_conjugate(self) -> bool | None:
        """Whether fat shows the signal to be the conjugate of what is configured. None without fat."""
        return self.scout.head.field_sign > 0 if self.scout and self.scout.head.has_fat else None

    @property
    def step_s(self) -> float:
        """The usual time between navigators, which is 0 without time stamps."""
        return float(np.median(np.diff([each.time_s for each in self.poses]))) if self.poses[1:] else 0.0


def track(path: Path, group: str | None, config: Config) -> TrackedScan:
    """Track the navigators of a raw file."""
    tracked = TrackedScan()
    with open_raw(path, group) as file, progress_bar("Tracking", file.count) as advance:
        Playback(file, config, [], monitor=tracked.take).run(advance)
    return tracked
