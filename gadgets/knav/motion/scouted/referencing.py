"""From a scan's first navigators to its reference pose in the scout's model."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import Pose, distance_mm
from knav.motion.navigator import Navigator, join
from knav.motion.referencing import STILL_MM, Referencing, as_navigator, as_saved
from knav.motion.rejection import UnusableNavigator
from knav.motion.scouted.cache import WeightsCache
from knav.motion.scouted.full_path import FitHistory, FullPath
from knav.motion.scouted.pose_model import ScoutedModel
from knav.motion.scouted.reference import HeadMeasurement, ReferencePose
from knav.motion.scouted.solver import ScoutTables
from knav.motion.tracker import Tracker, TrackingState
from knav.scout.head import ScoutedHead
from knav.stream import GradientDelays, Notice, Readout, Result, SavedReference, ScoutResult
from knav.volume import Volume

_USUAL_DELAY_S, _USUAL_GAIN_ERROR = 1e-6, 0.02
"""Larger errors of the gradients call for `knav check`. These are heuristic."""
_MOVED_MM = 1.0
"""If the reference pose is further than this from the scout's, the scout's volumes are given again, moved."""


class ScoutedReferencing(Referencing):
    """Finds the reference navigators in the scout. The first also calibrates the gradients."""

    def __init__(self, count: int, head: ScoutedHead) -> None:
        super().__init__(count)
        self._head, self._tables = head, ScoutTables(head)
        self._planned: FullPath | None = None

    def expect(self, planned: Sequence[Readout]) -> None:
        ones = [replace(part, data=np.ones((1, len(part.k_per_m)), np.complex64)) for part in planned]
        with suppress(UnusableNavigator):
            self._planned = FullPath(self._tables, navigator := join(ones))
            self._planned.simulate_ahead(navigator.frame)

    def resume(
        self, saved: SavedReference, navigator: Navigator
    ) -> Generator[Result, None, Tracker[WeightsCache]]:
        """The earlier scan's navigator is found in this scan's scout, like any other."""
        path, first = yield from self._calibrate(navigator)
        earlier = replace(as_navigator(saved), since_pulse_s=navigator.since_pulse_s)
        try:
            found = path.measure(earlier, FitHistory(first.fit.state, first.fit.misfit))
        except UnusableNavigator as reason:
            raise InputError(f"motion.reference_file cannot be used with this scout: {reason}") from None
        # Each scan has its own shim and frequency, so the field's change counts from this one's start.
        reference = ReferencePose([first], found.fit.state.pose)
        yield from self._moved_scout(reference.pose)
        return Tracker(ScoutedModel(path, reference, found))

    def _make_tracker(self, whitening: Array) -> Generator[Result, None, Tracker[WeightsCache] | None]:
        try:
            path, first = yield from self._calibrate(self.navigators[0])
        except UnusableNavigator as reason:
            yield self.retry(f"is unusable, as {reason}")
            return None
        latest = first

        def measure(navigator: Navigator) -> HeadMeasurement:
            nonlocal latest
            latest = path.measure(navigator, FitHistory(latest.fit.state, latest.fit.misfit))
            return latest

        found = {0: first} | self._fit_later_ones(measure)
        poses = {index: each.fit.state.pose for index, each in found.items()}
        still = yield from self._choose_still(poses, STILL_MM)
        yield as_saved(self.navigators[still[0]], whitening)
        reference = ReferencePose([found[index] for index in still])
        yield from self._moved_scout(reference.pose)
        # A single reference navigator is also the latest one, so its weights can serve the next.
        state = TrackingState.LOCATED if self._count == 1 else TrackingState.MISSED
        return Tracker(ScoutedModel(path, reference, latest), state)

    def _calibrate(self, navigator: Navigator) -> Generator[Result, None, tuple[FullPath, HeadMeasurement]]:
        coils = navigator.data.shape[1], self._head.combination.shape[1]
        if coils[0] != coils[1]:
            raise InputError(
                f"the navigators and the scout differ in their coils ({coils[0]} and {coils[1]})"
            )
        path, self._planned = self._planned or FullPath(self._tables, navigator), None
        first = path.measure(navigator, FitHistory(), calibrate=True)
        delays, gains = (
            ", ".join(f"{v:z.1f}" for v in values)
            for values in (1e6 * path.response.delays_s, 100 * (path.response.gains - 1))
        )
        yield Notice(
            f"gradients along x, y and z, as measured: delays of {delays} µs, and gains off by {gains}%",
            is_routine=bool(
                np.abs(path.response.delays_s).max() <= _USUAL_DELAY_S
                and np.abs(path.response.gains - 1).max() <= _USUAL_GAIN_ERROR
            ),
        )
        yield GradientDelays(path.response.delays_s)
        return path, first

    def _moved_scout(self, pose: Pose) -> Iterator[ScoutResult]:
        head = self._head
        if distance_mm(pose, Pose()) > _MOVED_MM:
            density, frequency = (
                Volume(v.data, pose.matrix @ v.affine) for v in (head.density, head.frequency_hz)
            )
            yield ScoutResult(density=density, frequency_hz=frequency, head=head)
