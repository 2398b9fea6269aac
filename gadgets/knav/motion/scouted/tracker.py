"""The tracker with a scout: cached GLS weights, then a local fit, then a global search."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from knav.geometry import Pose, turn
from knav.motion.navigator import Navigator, join, right_handed, same_acquisition
from knav.motion.rejection import UnusableShot
from knav.motion.renewal import Renewal
from knav.motion.scouted.gls import Fit, GlsEstimator, Solution
from knav.motion.scouted.gradients import GradientResponse, Trajectory, calibrate_gradients
from knav.motion.scouted.linearisation import Linearisation, Shot, fixed_effects_step
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.models import HOPELESS_MISFIT, Models, has_converged
from knav.motion.scouted.places import Place, Places
from knav.motion.scouted.reference import Measurement, ReferencePose
from knav.motion.scouted.rejection import (
    check_coverage,
    check_for_plain_noise,
    check_for_plain_spike,
    check_times,
    checked_solution,
    passes_as_sketch,
    passes_fast_path,
)
from knav.motion.scouted.search import LOST_MISFIT
from knav.motion.tracker import Estimate, distance_about_mm, distance_mm
from knav.scout.head import ScoutedHead
from knav.stream import Readout


@dataclass(frozen=True)
class TrackingLimits:
    """When the model's signal and the weights are made anew. Chosen on simulated heads."""

    anchor_mm: float = 0.3
    linear_mm: float = 0.7
    """From the anchor: beyond the first it is moved after the answer, and beyond the second before it.
    A linear step misses about 5% of its length, since the field and the coils change along it."""
    renew_mm: float = 0.75
    reach_mm: float = 4.0
    """From the linearisation: beyond the first the weights are made anew after the answer, and beyond the
    second before it."""
    sketch_mm: float = 1.5
    """On the full path, beyond it from the last pose the sketch takes the first steps."""
    first_misfit: float = 0.05
    misfit_per_mm2: float = 0.001
    """The misfit to expect before any fit, and its rise with the distance from the linearisation."""
    renew_misfit_ratio: float = 1.1
    """Over the expected misfit: the weights are made anew after the answer."""
    jump_mm: float = 16.0
    following_shots: int = 4
    """Beyond the first from the last pose, the sketch answers and the full model follows. It also answers
    the frame's jump, if a scanner follows within so many shots."""


LIMITS = TrackingLimits()


class ScoutedTracker:
    """A `Tracker` against a scout. `measure` is relative to the scout, and estimates to `reference`."""

    def __init__(self, head: ScoutedHead) -> None:
        self._head, self.response = head, GradientResponse(head.delay_s)
        self._combination = np.ascontiguousarray(
            head.combination / np.abs(head.combination).max(), np.complex64
        )
        self.reference: ReferencePose | None = None
        self._state, self._misfit = State(), LIMITS.first_misfit
        self._trajectory: Trajectory | None = None
        self._models: Models | None = None
        self._located: tuple[Shot, Measurement] | None = None
        """The latest navigator, if it took the full path."""
        self._places = Places()
        self._parts: Sequence[Readout] = ()
        """Those that the places' weights serve."""
        self._latest: Measurement | None = None
        self._has_jumped = False
        """Whether the cached weights failed on the latest navigator, although its frame had stayed."""
        self._since_jump = math.inf
        """In shots."""
        self._stale, self._renewal = False, Renewal(self._adopt)
        self._previous: tuple[Pose, Pose] | None = None
        """The pose and the frame of the shot before."""

    def prepare(self, navigator: Navigator) -> None:
        """Make all that depends on a navigator's trajectory and not on its samples."""
        with suppress(UnusableShot):
            (trajectory, models), frame = self._prepared(navigator), navigator.frame
            models.full.expand_ahead(trajectory.k_per_mm(frame, self.response), frame, self._state)

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        self._has_jumped, self._since_jump = False, self._since_jump + 1
        return self._renewal.tried(lambda: self._follow(parts), parts[-1].time_s)

    def _fit(
        self, estimator: GlsEstimator, parts: Sequence[Readout], start: State | None = None
    ) -> Fit | None:
        assert self._trajectory
        samples = parts[0].data if len(parts) == 1 else np.hstack([part.data for part in parts])
        data = estimator.gathered(
            np.ascontiguousarray(samples, np.complex64), self._trajectory.kept, self._combination
        )
        return (
            None if data is None else estimator.fit(data, right_handed(parts[0].frame), start or self._state)
        )

    def _follow(self, parts: Sequence[Readout]) -> Estimate | None:
        places, expected = self._places, self._places.expected
        if expected is None or not self._serves(parts):
            return None
        fit = self._fit(places.next.estimator, parts)
        fits = {expected: fit} if fit else {}
        if fit:
            check_for_plain_spike(fit)
        if not fit or _has_changed(places.next, fit):
            others = (number for number in places.known if number != expected)
            fits |= {n: other for n in others if (other := self._fit(places.known[n].estimator, parts))}
        for number in sorted(fits, key=lambda number: fits[number].misfit)[:2]:
            if estimate := self._followed_at(number, fits[number], parts):
                return estimate
        if not fit or fit.misfit > HOPELESS_MISFIT:
            check_for_plain_noise(parts[0].data, self._parts[0].data)
            self._has_jumped = parts[0].frame.equals(self._parts[0].frame)
        return None

    def _followed_at(self, number: int, fit: Fit, parts: Sequence[Readout]) -> Estimate | None:
        """The answer of one place's weights, from their first fit; None if they do not serve."""
        place = self._places.known[number]
        if fit.misfit > HOPELESS_MISFIT or fit.away_mm > LIMITS.reach_mm:
            return None
        if fit.from_anchor_mm > LIMITS.linear_mm:
            if self._renewal:
                return None
            estimator = self._anchored(place.estimator, fit.state, right_handed(parts[0].frame))
            self._places = self._places.with_estimator(number, estimator)
            if not (again := self._fit(estimator, parts, fit.state)):
                return None
            fit = again
        if not passes_fast_path(fit, _expected_misfit(place, fit)):
            return None
        self._state, self._misfit = fit.state, place.solution.fit.misfit
        self._places = self._places.visited(number)
        limit_mm = LIMITS.renew_mm if self._places.expected == number else LIMITS.reach_mm
        self._stale |= not place.is_settled or _has_changed(place, fit) or _since_mm(place, fit) > limit_mm
        self._latest = Measurement(fit, place.estimator.solution, parts[0].shim_ut_per_m)
        return self._estimate(self._latest)

    def _anchored(self, estimator: GlsEstimator, state: State, frame: Pose) -> GlsEstimator:
        trajectory, response = self._trajectory, self.response
        assert trajectory
        return estimator.anchored_at(
            state, frame, trajectory.k_per_mm(frame, response), trajectory.receiver(frame, response)
        )

    def locate(self, navigator: Navigator) -> Estimate:
        self._latest = self.measure(navigator, in_haste=True)
        return self._estimate(self._latest)

    def renew(self, parts: Sequence[Readout]) -> None:
        trajectory, models = self._trajectory, self._models
        assert trajectory
        assert models
        if self._latest and self.reference:
            self.reference.join(self._latest)
        is_whole = len(trajectory.navigator.data) == sum(len(part.k_per_m) for part in parts)
        is_stale, located, last = self._stale, self._located, self._state
        self._stale, self._located, self._parts = False, None, parts if is_whole else ()
        state, next_frame = self._extrapolate(models.full, right_handed(parts[0].frame))
        placement, places = next_frame.inverse() @ state.pose, self._places

        def is_off_anchor(estimator: GlsEstimator) -> bool:
            return estimator.from_anchor_mm(state, placement) > LIMITS.anchor_mm

        if self._renewal or not (located or is_stale or is_off_anchor(places.next.estimator)):
            return
        shot = self._shot(join(parts))[1] if is_stale else None

        def filed() -> Places:
            if located:
                located_shot, found = located
                solution = models.solve(located_shot, last) if found.is_sketched else found.solution
                is_settled = has_converged(solution) and not solution.holds_contrast
                return places.visited(None).filed(solution, is_settled=is_settled)
            if shot and places.latest:
                solution = models.solve(shot, last, places.known[places.latest].solution)
                return places.filed(solution, is_settled=True)
            return places

        def make() -> Places:
            renewed = filed()
            number, place = renewed.expected, renewed.next
            models.expect(place.solution.fit.state.contrast)
            if not (number and is_off_anchor(place.estimator)):
                return renewed
            # Another place's weights may be a whole TR old.
            if (
                number != renewed.latest
                and place.estimator.linearisation.distance_mm(state, placement) > LIMITS.renew_mm
            ):
                data = place.solution.design.linearisation.shot.data
                ahead = trajectory.shot(data, next_frame, self.response, state.pose)
                return renewed.with_estimator(
                    number, GlsEstimator(models.foreseen(place.solution, ahead, state))
                )
            return renewed.with_estimator(number, self._anchored(place.estimator, state, next_frame))

        self._renewal.start(make, parts[-1].time_s)

    def _adopt(self, places: Places) -> None:
        self._places = places

    def measure(
        self, navigator: Navigator, *, calibrate: bool = False, in_haste: bool = False
    ) -> Measurement:
        """The full path. Raises UnusableShot.

        `calibrate`: fit the gradients' response too. `in_haste`: leave the last refinements to `renew`.
        """
        (models, shot), solution = self._shot(navigator), None
        reference_misfit = self.reference.misfit if self.reference else LIMITS.first_misfit
        last, has_jumped = self._expected_state(), self._has_jumped
        # Only a host's navigators change their contrast so much that the answer must wait for it.
        is_hosted = bool(models.full.contrasts.layers)
        if is_hosted and (own := models.sketch.with_own_contrast(shot, last)):
            last, has_jumped = own, False
        state, sketched = self._start(models, shot, last, has_jumped=has_jumped)
        if (
            sketched
            and in_haste
            and self._is_jump(sketched)
            and passes_as_sketch(sketched.fit, reference_misfit)
        ):
            if self._changes_mm(sketched.fit.state, shot.frame)[0] > LIMITS.jump_mm:
                self._since_jump = 0
            return self._keep(shot, Measurement(sketched.fit, sketched, navigator.shim_ut_per_m, True))
        if state:
            if calibrate:
                assert self._trajectory
                state, shot = calibrate_gradients(self.response, self._trajectory, models.full, shot, state)
            solution = models.solve(shot, state, hold=in_haste and bool(sketched) and not is_hosted)
            if not (in_haste and solution.fit.away_mm < LIMITS.linear_mm):
                solution = models.refine(solution)
        solution = checked_solution(solution, models.sketch, shot, last, reference_misfit)
        return self._keep(shot, Measurement(solution.fit, solution, navigator.shim_ut_per_m))

    def _expected_state(self) -> State:
        """The last, with the contrast of the place that should come next."""
        if not self._places.expected:
            return self._state
        return replace(self._state, contrast=self._places.next.solution.fit.state.contrast)

    def _start(
        self, models: Models, shot: Shot, last: State, *, has_jumped: bool
    ) -> tuple[State | None, Solution | None]:
        """Where the full model begins, if anywhere; and the sketch's fit, if head or frame has moved."""
        state, misfit = models.sketch.coarse_fit(shot, last, self._misfit, has_jumped=has_jumped)
        if misfit >= LOST_MISFIT:  # the sketch leaves out the neck, which may be most of what the coils see
            is_lost = fixed_effects_step(Linearisation(models.full, shot, last))[1] >= LOST_MISFIT
            return None if is_lost else last, None
        if max(self._changes_mm(state, shot.frame)) < LIMITS.sketch_mm:
            return replace(last, offset_hz=state.offset_hz, decay_per_s=state.decay_per_s), None
        solution = models.sketch.solve(shot, state)
        return solution.fit.state, solution

    def _is_jump(self, found: Solution) -> bool:
        moved_mm, followed_mm = self._changes_mm(found.fit.state, found.design.linearisation.shot.frame)
        return max(moved_mm, followed_mm * (self._since_jump <= LIMITS.following_shots)) > LIMITS.jump_mm

    def _changes_mm(self, state: State, frame: Pose) -> tuple[float, float]:
        """Of the pose and of the frame, since the shot before."""
        assert self._models
        followed_mm = distance_mm(frame, self._previous[1]) if self._previous else 0.0
        return distance_about_mm(state.pose, self._state.pose, self._models.full.centre_mm), followed_mm

    def _keep(self, shot: Shot, found: Measurement) -> Measurement:
        self._located, self._stale = (shot, found), False
        self._state, self._misfit = found.fit.state, found.fit.misfit
        return found

    def _serves(self, parts: Sequence[Readout]) -> bool:
        return same_acquisition(parts, self._parts) and all(
            part.since_pulse_s == known.since_pulse_s for part, known in zip(parts, self._parts, strict=True)
        )

    def _prepared(self, navigator: Navigator) -> tuple[Trajectory, Models]:
        if not (self._trajectory and self._trajectory.is_that_of(navigator)):
            self._trajectory, self._parts, self._places = Trajectory(self._head, navigator), (), Places()
        check_times(self._trajectory)
        if not (self._models and np.array_equal(self._models.full.times_s, self._trajectory.times_s)):
            self._models = Models(self._head, self._trajectory)
        return self._trajectory, self._models

    def _shot(self, navigator: Navigator) -> tuple[Models, Shot]:
        trajectory, models = self._prepared(navigator)
        data = navigator.data[trajectory.kept] @ self._combination.T
        shot = trajectory.shot(data, navigator.frame, self.response, self._state.pose)
        check_coverage(shot)
        return models, shot

    def _extrapolate(self, model: SignalModel, frame: Pose) -> tuple[State, Pose]:
        """The state and the frame to expect of the next shot, at constant velocity."""
        state = self._state
        last_pose, last_frame = self._previous or (state.pose, frame)
        self._previous = state.pose, frame
        if (
            not LIMITS.anchor_mm / 2
            < distance_about_mm(state.pose, last_pose, model.centre_mm)
            < LIMITS.reach_mm
        ):
            return state, frame
        step = state.pose @ last_pose.inverse()
        # In a closed loop the frame moves on with the head.
        next_frame = frame if frame.equals(last_frame) else _rigid(step @ frame)
        return replace(state, pose=_rigid(step @ state.pose)), next_frame

    def _estimate(self, measurement: Measurement) -> Estimate:
        assert self.reference
        return self.reference.estimate(measurement)


def _since_mm(place: Place, fit: Fit) -> float:
    """How far the head has gone since a place's own navigator."""
    if place.estimator.solution is place.solution:
        return fit.away_mm
    centre_mm = place.estimator.linearisation.model.centre_mm
    return distance_about_mm(fit.state.pose, place.solution.fit.state.pose, centre_mm)


def _expected_misfit(place: Place, fit: Fit) -> float:
    return place.solution.fit.misfit + LIMITS.misfit_per_mm2 * _since_mm(place, fit) ** 2


def _has_changed(place: Place, fit: Fit) -> bool:
    return fit.misfit > LIMITS.renew_misfit_ratio * _expected_misfit(place, fit)


def _rigid(pose: Pose) -> Pose:
    """Exactly so: the next pose is made from an extrapolated one, in which rounding more than doubles."""
    return Pose(turn(pose.rotation_vector), pose.translation_mm)
