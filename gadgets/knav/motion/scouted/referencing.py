"""From a scan's first navigators to its reference pose in the scout's model."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.navigator import Navigator
from knav.motion.referencing import Referencing, as_navigator, as_saved
from knav.motion.refine import distance_mm
from knav.motion.scouted.baseline import Baseline, Located
from knav.motion.scouted.tracker import ScoutedTracker
from knav.motion.tracker import UnusableShot
from knav.scout.head import ScoutedHead
from knav.stream import Notice, Result, SavedReference, ScoutResult
from knav.volume import Volume

_STILL_MM, _MOVED_MM = 0.2, 1.0


class ScoutedReferencing(Referencing):
    def __init__(self, count: int, head: ScoutedHead) -> None:
        super().__init__(count, np.inf)
        self._head = head

    def add(self, navigator: Navigator, whitening: Array) -> Generator[Result, None, ScoutedTracker | None]:
        self.navigators.append(navigator)
        if len(self.navigators) < self._count:
            return None
        try:
            tracker, first = yield from self._calibrated(self.navigators[0])
        except UnusableShot as reason:
            yield self.retry(f"is unusable, as {reason}")
            return None
        found = {0: first}
        for index, each in enumerate(self.navigators[1:], 1):
            try:
                found[index] = tracker.find(each)
            except UnusableShot:
                continue
        poses = {index: located.fit.state.pose for index, located in found.items()}
        still = max(
            ([i for i in poses if distance_mm(poses[i], at) < _STILL_MM] for at in poses.values()), key=len
        )
        yield from self._remarks(still)
        yield as_saved(self.navigators[still[0]], whitening)
        yield from self._start(tracker, Baseline([found[index] for index in still]))
        self.navigators = []
        return tracker

    def resume(self, saved: SavedReference, navigator: Navigator) -> Generator[Result, None, ScoutedTracker]:
        """The earlier scan's navigator is found in this scan's scout, like any other."""
        tracker, first = yield from self._calibrated(navigator)
        try:
            then = tracker.find(replace(as_navigator(saved), since_pulse_s=navigator.since_pulse_s))
        except UnusableShot as reason:
            raise InputError(f"motion.reference_file cannot be used with this scout: {reason}") from None
        # Each scan has its own shim and frequency, so the field's change counts from this one's start.
        yield from self._start(tracker, Baseline([first], then.fit.state.pose))
        return tracker

    def _calibrated(self, navigator: Navigator) -> Generator[Result, None, tuple[ScoutedTracker, Located]]:
        coils = navigator.data.shape[1], self._head.combination.shape[1]
        if coils[0] != coils[1]:
            raise InputError(
                f"the navigators and the scout differ in their coils ({coils[0]} and {coils[1]})"
            )
        tracker = ScoutedTracker(self._head)
        first = tracker.find(navigator, calibrate=True)
        delays, gains = (
            ", ".join(f"{v:z.1f}" for v in values)
            for values in (1e6 * tracker.response.delays_s, 100 * (tracker.response.gains - 1))
        )
        yield Notice(
            f"gradients along x, y and z, as measured: delays of {delays} µs, and gains off by {gains}%"
        )
        return tracker, first

    def _start(self, tracker: ScoutedTracker, baseline: Baseline) -> Generator[Result, None, None]:
        tracker.baseline, pose, head = baseline, baseline.pose, self._head
        if distance_mm(pose, Pose()) > _MOVED_MM:
            density, frequency = (
                Volume(v.data, pose.matrix @ v.affine) for v in (head.density, head.frequency_hz)
            )
            yield ScoutResult(density=density, frequency_hz=frequency, head=head)
