"""The pose model with a scout: what it remembers from one navigator to the next, and what it predicts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from knav.geometry import Pose, distance_mm, turn
from knav.motion.navigator import Navigator, right_handed
from knav.motion.scouted.cache import WeightsCache
from knav.motion.scouted.fast_path import CacheHit, FastPath, NextNavigator, is_off_anchor
from knav.motion.scouted.full_path import FitHistory, FullPath
from knav.motion.scouted.limits import LIMITS
from knav.motion.scouted.reference import HeadMeasurement, ReferencePose
from knav.motion.tracker import Estimate, TrackingState
from knav.stream import Readout


class ScoutedModel:
    """A `PoseModel` that fits navigators to the scout, and reports them relative to `reference`."""

    def __init__(self, full_path: FullPath, reference: ReferencePose, latest: HeadMeasurement) -> None:
        """`latest` is the last measurement that `full_path` made for the reference."""
        self._full_path, self._reference, self._latest = full_path, reference, latest
        self._fast_path = FastPath(full_path.trajectory, full_path.solver)
        self._centre = full_path.solver.model.grid.centre
        self._hit: CacheHit | None = None
        """The fast path's fit of the latest navigator, or None if that took the full path."""
        self._previous: NextNavigator | None = None
        """The state and the frame of the last navigator that has been finished with."""
        self._jump_number = -math.inf
        """The number of the navigator at which the head last jumped."""

    def follow(self, parts: Sequence[Readout], *, is_renewing: bool) -> Estimate | TrackingState:
        """Fit with the cached GLS weights."""
        hit = self._fast_path.fit(parts, self._latest.fit.state, may_anchor=not is_renewing)
        if isinstance(hit, TrackingState):
            return hit
        self._hit = hit
        self._latest = HeadMeasurement(hit.fit, hit.entry.estimator.solution, parts[0].shim_ut_per_m)
        return self._reference.estimate(self._latest)

    def locate(self, navigator: Navigator, number: int, *, has_jumped: bool) -> Estimate:
        """Fit in full, expecting the contrast that should come next."""
        self._full_path.adapt(navigator)
        if self._fast_path.trajectory is not self._full_path.trajectory:
            self._fast_path = FastPath(self._full_path.trajectory, self._full_path.solver)
        last, cache = self._latest.fit.state, self._fast_path.cache
        if cache.expected:
            last = replace(last, contrast=cache.entries[cache.expected].solution.fit.state.contrast)
        history = FitHistory(
            state=last,
            misfit=(self._hit.entry.solution if self._hit else self._latest).fit.misfit,
            reference_misfit=self._reference.misfit,
            frame=self._previous.frame if self._previous else None,
            has_jumped=has_jumped,
            is_after_jump=number - self._jump_number <= LIMITS.following_navigators,
        )
        self._latest, self._hit = self._full_path.locate(navigator, history), None
        moved_mm = distance_mm(self._latest.fit.state.pose, last.pose, self._centre)
        if self._latest.sketched and moved_mm > LIMITS.jump_mm:
            self._jump_number = number
        return self._reference.estimate(self._latest)

    def after_following(self, parts: Sequence[Readout]) -> Callable[[], WeightsCache] | None:
        """Renew the weights if they are stale, and the anchor if the head is heading away from it."""
        path, hit, prediction = self._fast_path, self._hit, self._finish(parts)
        assert hit
        path.cache = cache = path.cache.advanced(hit.number)
        if path.is_stale(hit):
            return lambda: path.readied(path.relinearised(cache, parts, hit), prediction)
        return (lambda: path.readied(cache, prediction)) if is_off_anchor(cache, prediction) else None

    def after_locating(self, parts: Sequence[Readout]) -> Callable[[], WeightsCache]:
        """Make weights from the full path's solution."""
        path, cache, located = self._fast_path, self._fast_path.cache, self._latest
        prediction = self._finish(parts)
        return lambda: path.readied(path.with_located(cache, located), prediction)

    def adopt(self, cache: WeightsCache) -> None:
        """Use the renewed weights."""
        self._fast_path.cache = cache

    def _finish(self, parts: Sequence[Readout]) -> NextNavigator:
        """Do what has waited for the answer, and predict the next navigator at constant velocity."""
        self._reference.join(self._latest)
        self._fast_path.remember(parts)
        now = NextNavigator(self._latest.fit.state, right_handed(parts[0].frame))
        before, self._previous = self._previous or now, now
        step_mm = distance_mm(now.state.pose, before.state.pose, self._centre)
        if not LIMITS.anchor_mm / 2 < step_mm < LIMITS.reach_mm:
            return now
        step = now.state.pose @ before.state.pose.inverse()
        # In a closed loop the frame moves on with the head.
        frame = now.frame if now.frame.equals(before.frame) else _orthonormal(step @ now.frame)
        return NextNavigator(replace(now.state, pose=_orthonormal(step @ now.state.pose)), frame)


def _orthonormal(pose: Pose) -> Pose:
    """The next pose is made from an extrapolated one, in which rounding errors would more than double."""
    return Pose(turn(pose.rotation_vector), pose.translation_mm)
