"""From a scan's first navigators to its reference pose in the scout's model."""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose
from knav.motion.navigator import Navigator, join
from knav.motion.referencing import STILL_MM, Referencing, as_navigator, as_saved, largest_still_group
from knav.motion.rejection import UnusableShot
from knav.motion.scouted.reference import Measurement, ReferencePose
from knav.motion.scouted.tracker import ScoutedTracker
from knav.motion.tracker import distance_mm
from knav.scout.head import ScoutedHead
from knav.stream import GradientDelays, Notice, Readout, Result, SavedReference, ScoutResult
from knav.volume import Volume

_MOVED_MM = 1.0  # from the scout to the reference: beyond it the scout's volumes are given again, moved


class ScoutedReferencing(Referencing):
    def __init__(self, count: int, head: ScoutedHead) -> None:
        super().__init__(count)
        self._head = head
        self._prepared: ScoutedTracker | None = None

    def expect(self, planned: Sequence[Readout]) -> None:
        self._prepared = ScoutedTracker(self._head)
        ones = [part.but(data=np.ones((1, len(part.k_per_m)), np.complex64)) for part in planned]
        self._prepared.prepare(join(ones))

    def _make_tracker(self, whitening: Array) -> Generator[Result, None, ScoutedTracker | None]:
        try:
            tracker, first = yield from self._calibrated(self.navigators[0])
        except UnusableShot as reason:
            yield self.retry(f"is unusable, as {reason}")
            return None
        found = {0: first}
        for index, each in enumerate(self.navigators[1:], 1):
            try:
                found[index] = tracker.measure(each)
            except UnusableShot:
                continue
        still = largest_still_group({index: each.fit.state.pose for index, each in found.items()}, STILL_MM)
        yield from self._report_left_out(still)
        yield as_saved(self.navigators[still[0]], whitening)
        yield from self._start(tracker, ReferencePose([found[index] for index in still]))
        return tracker

    def resume(self, saved: SavedReference, navigator: Navigator) -> Generator[Result, None, ScoutedTracker]:
        """The earlier scan's navigator is found in this scan's scout, like any other."""
        tracker, first = yield from self._calibrated(navigator)
        try:
            earlier = tracker.measure(replace(as_navigator(saved), since_pulse_s=navigator.since_pulse_s))
        except UnusableShot as reason:
            raise InputError(f"motion.reference_file cannot be used with this scout: {reason}") from None
        # Each scan has its own shim and frequency, so the field's change counts from this one's start.
        yield from self._start(tracker, ReferencePose([first], earlier.fit.state.pose))
        return tracker

    def _calibrated(
        self, navigator: Navigator
    ) -> Generator[Result, None, tuple[ScoutedTracker, Measurement]]:
        coils = navigator.data.shape[1], self._head.combination.shape[1]
        if coils[0] != coils[1]:
            raise InputError(
                f"the navigators and the scout differ in their coils ({coils[0]} and {coils[1]})"
            )
        tracker, self._prepared = self._prepared or ScoutedTracker(self._head), None
        first = tracker.measure(navigator, calibrate=True)
        delays, gains = (
            ", ".join(f"{v:z.1f}" for v in values)
            for values in (1e6 * tracker.response.delays_s, 100 * (tracker.response.gains - 1))
        )
        yield Notice(
            f"gradients along x, y and z, as measured: delays of {delays} µs, and gains off by {gains}%"
        )
        yield GradientDelays(tracker.response.delays_s)
        return tracker, first

    def _start(self, tracker: ScoutedTracker, reference: ReferencePose) -> Generator[Result, None, None]:
        tracker.reference, pose, head = reference, reference.pose, self._head
        if distance_mm(pose, Pose()) > _MOVED_MM:
            density, frequency = (
                Volume(v.data, pose.matrix @ v.affine) for v in (head.density, head.frequency_hz)
            )
            yield ScoutResult(density=density, frequency_hz=frequency, head=head)
