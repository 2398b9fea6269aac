"""The fast path with a scout: a fit with cached GLS weights, and the renewal of those weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from knav.geometry import Pose, distance_mm
from knav.motion.navigator import is_reusable, join, right_handed, same_acquisition
from knav.motion.scouted.cache import CacheEntry, WeightsCache
from knav.motion.scouted.estimator import GlsEstimator
from knav.motion.scouted.gls import GlsFit
from knav.motion.scouted.gradients import PlayedTrajectory
from knav.motion.scouted.limits import LIMITS
from knav.motion.scouted.reference import HeadMeasurement
from knav.motion.scouted.rejection import check_for_obvious_noise, check_for_obvious_spike, passes_fast_path
from knav.motion.scouted.solver import HOPELESS_MISFIT, GlsSolver, has_converged
from knav.motion.scouted.state import HeadState
from knav.motion.tracker import TrackingState
from knav.stream import Readout


class CacheHit(NamedTuple):
    """A fit that may be answered, and the entry whose weights gave it."""

    fit: GlsFit
    number: int
    entry: CacheEntry


class NextNavigator(NamedTuple):
    """The state and the frame that the next navigator is expected to have."""

    state: HeadState
    frame: Pose


class FastPath:
    """Holds the cached weights for one trajectory.

    The methods that take a cache and return another run beside the scan, and change nothing.
    """

    def __init__(self, trajectory: PlayedTrajectory, solver: GlsSolver) -> None:
        self.trajectory, self._solver = trajectory, solver
        is_hosted = solver.model.grid.head.has_second_pass
        self._renew_mm = LIMITS.hosted_renew_mm if is_hosted else LIMITS.renew_mm
        self.cache = WeightsCache()
        self._last_good: Sequence[Readout] = ()
        """The latest navigator that was answered, if the weights can serve others like it."""

    def fit(self, parts: Sequence[Readout], last: HeadState, *, may_anchor: bool) -> CacheHit | TrackingState:
        """Fit with the expected entry, and with the others if that fits poorly. Raises UnusableNavigator.

        With `may_anchor`, an anchor that is too far from the head is moved and the fit repeated.
        """
        entries, expected = self.cache.entries, self.cache.expected
        if expected is None or not self._serves(parts):
            return TrackingState.MISSED
        if fit := self._fit_with(entries[expected].estimator, parts, last):
            check_for_obvious_spike(fit)
        candidates = [CacheHit(fit, expected, entries[expected])] if fit else []
        if not fit or _fits_worse(entries[expected], fit):
            for number, entry in entries.items():
                if number != expected and (other := self._fit_with(entry.estimator, parts, last)):
                    candidates.append(CacheHit(other, number, entry))
            candidates.sort(key=lambda candidate: candidate.fit.misfit)
        for candidate in candidates[:2]:
            if hit := self._confirmed(candidate, parts, may_anchor):
                return hit
        if fit and fit.misfit <= HOPELESS_MISFIT:
            return TrackingState.MISSED
        check_for_obvious_noise(parts[0].data, self._last_good[0].data)
        # A frame that has changed explains a failed fit as well as a jump of the head does.
        is_same_frame = parts[0].frame.equals(self._last_good[0].frame)
        return TrackingState.JUMPED if is_same_frame else TrackingState.MISSED

    def remember(self, parts: Sequence[Readout]) -> None:
        """Take the navigator that has just been answered, by either path, as the pattern for the next."""
        self._last_good = parts if is_reusable(parts, self.trajectory.navigator) else ()

    def is_stale(self, hit: CacheHit) -> bool:
        """Return whether an entry's weights should be made anew, once the cache has advanced to it."""
        limit_mm = self._renew_mm if self.cache.expected == hit.number else LIMITS.reach_mm
        entry, fit = hit.entry, hit.fit
        return not entry.is_converged or _fits_worse(entry, fit) or _travelled_mm(entry, fit) > limit_mm

    def with_located(self, cache: WeightsCache, located: HeadMeasurement) -> WeightsCache:
        """Add the full path's solution. If the sketch answered, the full model takes its step first."""
        solution = located.solution
        if located.sketched:
            solution = self._solver.solve(located.sketched, located.fit.state)
        is_converged = has_converged(solution) and not solution.holds_contrast
        return cache.advanced(None).with_solution(solution, is_converged=is_converged)

    def relinearised(self, cache: WeightsCache, parts: Sequence[Readout], hit: CacheHit) -> WeightsCache:
        """Make the weights anew from a navigator that they have fitted, unless it lacks some samples."""
        if not self.trajectory.is_that_of(navigator := join(parts)):
            return cache
        observation = self.trajectory.observe(navigator, hit.fit.state.pose)
        solution = self._solver.solve(observation, hit.fit.state, hit.entry.solution)
        return cache.with_solution(solution, is_converged=True)

    def readied(self, cache: WeightsCache, prediction: NextNavigator) -> WeightsCache:
        """Bring the expected entry's anchor, and if need be its weights, to the predicted state."""
        (state, frame), number = prediction, cache.expected
        assert number
        entry = cache.entries[number]
        self._solver.expect(entry.solution.fit.state.contrast)
        if not is_off_anchor(cache, prediction):
            return cache
        # Another contrast's weights may be a whole TR old.
        if (
            number != cache.latest
            and entry.estimator.linearisation.distance_mm(state, frame) > self._renew_mm
        ):
            data = entry.solution.design.linearisation.observation.data
            observation = self.trajectory.observation(data, frame, state.pose)
            estimator = GlsEstimator(self._solver.extrapolate(entry.solution, observation, state))
        else:
            estimator = entry.estimator.anchored_at(state, frame, *self.trajectory.played(frame))
        return cache.with_estimator(number, estimator)

    def _serves(self, parts: Sequence[Readout]) -> bool:
        known = self._last_good
        return same_acquisition(parts, known) and parts[0].since_pulse_s == known[0].since_pulse_s

    def _fit_with(self, estimator: GlsEstimator, parts: Sequence[Readout], start: HeadState) -> GlsFit | None:
        samples = parts[0].data if len(parts) == 1 else np.hstack([part.data for part in parts])
        samples, frame = np.ascontiguousarray(samples, np.complex64), right_handed(parts[0].frame)
        return estimator.fit(samples, self.trajectory.kept, self.trajectory.combination, frame, start)

    def _confirmed(self, hit: CacheHit, parts: Sequence[Readout], may_anchor: bool) -> CacheHit | None:
        """Return the hit, refitted from a nearer anchor if need be, or None if it may not be answered."""
        fit, number, entry = hit
        if fit.misfit > HOPELESS_MISFIT or fit.away_mm > LIMITS.reach_mm:
            return None
        if fit.from_anchor_mm > LIMITS.linear_mm:
            if not may_anchor:
                return None
            frame = right_handed(parts[0].frame)
            estimator = entry.estimator.anchored_at(fit.state, frame, *self.trajectory.played(frame))
            self.cache = self.cache.with_estimator(number, estimator)
            if not (again := self._fit_with(estimator, parts, fit.state)):
                return None
            hit = CacheHit(again, number, entry)
        return hit if passes_fast_path(hit.fit, _expected_misfit(entry, hit.fit)) else None


def is_off_anchor(cache: WeightsCache, prediction: NextNavigator) -> bool:
    """Return whether the next navigator is expected too far from its entry's anchor."""
    assert cache.expected
    return cache.entries[cache.expected].estimator.from_anchor_mm(*prediction) > LIMITS.anchor_mm


def _travelled_mm(entry: CacheEntry, fit: GlsFit) -> float:
    """Return how far the head has gone since the navigator of an entry's solution."""
    if entry.estimator.solution is entry.solution:
        return fit.away_mm
    centre = entry.estimator.linearisation.model.grid.centre
    return distance_mm(fit.state.pose, entry.solution.fit.state.pose, centre)


def _expected_misfit(entry: CacheEntry, fit: GlsFit) -> float:
    return entry.solution.fit.misfit + LIMITS.misfit_per_mm2 * _travelled_mm(entry, fit) ** 2


def _fits_worse(entry: CacheEntry, fit: GlsFit) -> bool:
    return fit.misfit > LIMITS.renew_misfit_ratio * _expected_misfit(entry, fit)
