"""The tracker with a scout: cached GLS weights, then a local fit, then a global search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from knav.geometry import Pose, turn
from knav.motion.navigator import Navigator, join, right_handed, same_acquisition
from knav.motion.renewal import Renewal
from knav.motion.scouted.gls import Fit, GlsEstimator
from knav.motion.scouted.gradients import GradientResponse, Trajectory, calibrate_gradients
from knav.motion.scouted.linearisation import Linearisation, Shot
from knav.motion.scouted.model import SignalModel, State
from knav.motion.scouted.random_effects import Patches
from knav.motion.scouted.reference import Measurement, ReferencePose
from knav.motion.scouted.rejection import check_coverage, checked_fit, checked_model, passes_fast_path
from knav.motion.scouted.search import LOST_MISFIT, Search
from knav.motion.tracker import Estimate, distance_about_mm
from knav.scout.head import ScoutedHead
from knav.stream import Readout


@dataclass(frozen=True)
class TrackingLimits:
    """When the model's signal and the weights are made anew. Chosen on simulated heads."""

    anchor_mm: float = 0.3
    linear_mm: float = 0.7
    """From the anchor: beyond the first it is moved after the answer, and beyond the second before it.
    A linear step misses about 5% of its length, since the field and the coils change along it."""
    renew_mm: float = 1.5
    reach_mm: float = 4.0
    """From the linearisation: beyond the first the weights are made anew after the answer, and beyond the
    second before it."""
    first_misfit: float = 0.05
    misfit_per_mm2: float = 0.001
    """The misfit to expect before any fit, and its rise with the distance from the linearisation."""
    renew_misfit_ratio: float = 1.3
    """Over the expected misfit: the weights are made anew after the answer."""
    residual_ratios: tuple[float, float] = (0.8, 1.25)
    """The residual power that whitened a fit, over its own: between these the whitening has converged."""
    hopeless_misfit: float = 0.6
    """Above it, the local fit stops without converging."""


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
        self._search = Search()
        self._trajectory: Trajectory | None = None
        self._patches: Patches | None = None
        self._estimator: GlsEstimator | None = None
        self._parts: Sequence[Readout] = ()
        """Those that the estimator serves."""
        self._stale, self._renewal = False, Renewal(self._adopt)
        self._previous: tuple[Pose, Pose] | None = None
        """The pose and the frame of the shot before."""

    def prepare(self, navigator: Navigator) -> None:
        """Make all that depends on a navigator's trajectory and not on its samples."""
        self._trajectory = Trajectory(self._head, navigator)
        if model := self._trajectory.model:
            self._patches = Patches(model)
            self._search.prepare(model, navigator.sampling.radius_per_mm)

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        return self._renewal.tried(lambda: self._follow(parts), parts[-1].time_s)

    def _follow(self, parts: Sequence[Readout]) -> Estimate | None:
        estimator, trajectory = self._estimator, self._trajectory
        if not (estimator and trajectory and self._serves(parts)):
            return None
        frame = right_handed(parts[0].frame)
        samples = parts[0].data if len(parts) == 1 else np.hstack([part.data for part in parts])
        data = estimator.gathered(
            np.ascontiguousarray(samples, np.complex64), trajectory.kept, self._combination
        )
        if data is None or (fit := estimator.fit(data, frame, self._state)) is None:
            return None
        if (away_mm := fit.away_mm) > LIMITS.reach_mm:
            return None
        if fit.from_anchor_mm > LIMITS.linear_mm:
            if self._renewal:
                return None
            estimator = self._estimator = estimator.anchored_at(
                fit.state, frame, trajectory.k_per_mm(frame, self.response)
            )
            fit = estimator.fit(data, frame, fit.state)
        expected_misfit = self._misfit + LIMITS.misfit_per_mm2 * away_mm**2
        if fit is None or not passes_fast_path(fit, expected_misfit):
            return None
        self._state = fit.state
        self._stale = away_mm > LIMITS.renew_mm or fit.misfit > LIMITS.renew_misfit_ratio * expected_misfit
        return self._estimate(Measurement(fit, estimator, parts[0].shim_ut_per_m))

    def locate(self, navigator: Navigator) -> Estimate:
        return self._estimate(self.measure(navigator))

    def renew(self, parts: Sequence[Readout]) -> None:
        estimator, trajectory, frame = self._estimator, self._trajectory, right_handed(parts[0].frame)
        assert estimator
        assert trajectory
        is_whole = len(trajectory.navigator.data) == sum(len(part.k_per_m) for part in parts)
        is_stale, self._parts, self._stale = self._stale, parts if is_whole else (), False
        state, next_frame = self._extrapolate(estimator.linearisation.model, frame)
        placement, last = next_frame.inverse() @ state.pose, self._state
        if self._renewal or not (is_stale or estimator.from_anchor_mm(state, placement) > LIMITS.anchor_mm):
            return
        model, shot = self._shot(join(parts)) if is_stale else (None, None)

        def make() -> tuple[GlsEstimator, float | None]:
            refined = self._refine(model, shot, last, max_steps=1) if model and shot else None
            renewed, misfit = (refined[0], refined[1].misfit) if refined else (estimator, None)
            if renewed.from_anchor_mm(state, placement) > LIMITS.anchor_mm:
                renewed = renewed.anchored_at(
                    state, next_frame, trajectory.k_per_mm(next_frame, self.response)
                )
            return renewed, misfit

        self._renewal.start(make, parts[-1].time_s)

    def _adopt(self, renewed: tuple[GlsEstimator, float | None]) -> None:
        self._estimator, misfit = renewed
        self._misfit = misfit or self._misfit

    def measure(self, navigator: Navigator, *, calibrate: bool = False) -> Measurement:
        """The full path; with `calibrate`, the gradients' response is fitted too. Raises UnusableShot."""
        model, shot = self._shot(navigator)
        state, misfit = self._search.coarse_fit(model, shot, self._state, self._misfit)
        refined = None
        if misfit < LOST_MISFIT:
            if calibrate:
                assert self._trajectory
                state, shot = calibrate_gradients(self.response, self._trajectory, model, shot, state)
            refined = self._refine(model, shot, state, max_steps=5)
        reference_misfit = self.reference.misfit if self.reference else LIMITS.first_misfit
        estimator, fit = checked_fit(refined, model, shot, self._state, reference_misfit)
        self._cache(estimator, fit)
        return Measurement(fit, estimator, navigator.shim_ut_per_m)

    def _serves(self, parts: Sequence[Readout]) -> bool:
        return same_acquisition(parts, self._parts) and all(
            part.since_pulse_s == known.since_pulse_s for part, known in zip(parts, self._parts, strict=True)
        )

    def _shot(self, navigator: Navigator) -> tuple[SignalModel, Shot]:
        if not (self._trajectory and self._trajectory.is_that_of(navigator)):
            self._trajectory, self._parts = Trajectory(self._head, navigator), ()
        model = checked_model(self._trajectory)
        data = navigator.data[self._trajectory.kept] @ self._combination.T
        shot = self._trajectory.shot(data, navigator.frame, self.response, self._state.pose)
        check_coverage(shot)
        return model, shot

    def _refine(
        self, model: SignalModel, shot: Shot, state: State, max_steps: int
    ) -> tuple[GlsEstimator, Fit] | None:
        """Feasible GLS: each step linearises anew, and whitens by the residual of the step before."""
        self._patches = self._patches or Patches(model)
        estimator, (low, high) = self._estimator, LIMITS.residual_ratios
        for _ in range(max_steps):
            covariance = estimator.residual_covariance if estimator else None
            estimator = GlsEstimator(Linearisation(model, shot, state), self._patches, covariance)
            data = estimator.gathered(
                np.ascontiguousarray(shot.data.T),
                np.arange(len(shot.data)),
                np.eye(shot.data.shape[1], dtype=np.complex64),
            )
            if data is None or (fit := estimator.fit(data, shot.frame, state)) is None:
                return None
            state, power = fit.state, np.trace(estimator.residual_covariance).real
            is_whitened = covariance is not None and low < np.trace(covariance).real / power < high
            is_near = fit.away_mm < LIMITS.anchor_mm / 2
            if is_whitened and (is_near or fit.misfit > LIMITS.hopeless_misfit):
                break
        return (estimator, fit) if estimator and fit else None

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

    def _cache(self, estimator: GlsEstimator, fit: Fit) -> None:
        self._estimator, self._state, self._misfit, self._stale = estimator, fit.state, fit.misfit, False

    def _estimate(self, measurement: Measurement) -> Estimate:
        assert self.reference
        return self.reference.estimate(measurement)


def _rigid(pose: Pose) -> Pose:
    """Exactly so: the next pose is made from an extrapolated one, in which rounding more than doubles."""
    return Pose(turn(pose.rotation_vector), pose.translation_mm)
