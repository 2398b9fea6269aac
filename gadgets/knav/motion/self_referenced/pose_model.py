"""The pose model without a scout: a cached linear model, then a local fit, then a global search."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from knav.geometry import HEAD_RADIUS_MM, Pose, angle_between
from knav.motion import rigid
from knav.motion.distance import FAR_TURN_RAD, rigid_distance_mm
from knav.motion.navigator import Navigator, is_reusable, join, right_handed, same_acquisition
from knav.motion.rigid import Rigid
from knav.motion.self_referenced.cached import CachedModel
from knav.motion.self_referenced.linear import LinearFit, LinearModel, length_mm
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.refine import COARSE_SAMPLES, Refined, coarse_fit, linearise, refine
from knav.motion.self_referenced.rejection import RejectionRules, check_parts
from knav.motion.self_referenced.search import MIN_COHERENCE, ReferenceSearch
from knav.motion.self_referenced.state import RegistrationState
from knav.motion.self_referenced.uncertainty import Diagnostics, ModelError
from knav.motion.tracker import Estimate, TrackingState
from knav.parallel import beside
from knav.simd import WIDTH
from knav.stream import Readout


class Misfits(NamedTuple):
    """The shares of the energy that a fit leaves unexplained."""

    total: float
    """The share over all coils alike."""
    canonical: float
    """The share in the weighted channels of the fit."""


@dataclass(frozen=True)
class RegistrationLimits:
    """The thresholds at which each path gives way to the next, chosen on simulated heads."""

    renew_mm: float = 0.5
    reach_mm: float = 1.1
    """Beyond the first from the cached model, that is renewed after the answer. Beyond the second it is not
    used."""
    misfit_ratio: float = 1.5
    misfit_floor: float = 2e-3
    """The fast path answers up to the first times the cached model's own misfit, plus the second."""
    jump_misfit: float = 0.05
    """A rise of the fast path's misfit that shows a jump, so that the global search goes first."""
    near_misfit: float = 0.1
    last_resort_misfit: float = 0.75
    """The last pose is tried first up to this rise of the total misfit, and last up to this misfit."""
    coherence_share: float = 0.7
    """A candidate is fitted if it has this share of the best coherence so far."""
    array_allowance: tuple[float, float] = (0.05, 0.003)
    single_allowance: tuple[float, float] = (0.002, 0.002)
    """A fit ends the search up to twice the recent median of its `Misfits`, plus this. Under an array true
    motion raises the misfit too, as the coils do not move with the head."""
    max_total_misfit: float = 0.3
    max_canonical_misfit: float = 0.01
    """Those limits are capped at these, with three times the noise on top of the second."""
    unturned_total_misfit: float = 0.4
    """The total misfit that a searched pose may have where it is too little turned to be a false match."""
    better_share: float = 0.8
    """A later fit replaces the best if the product of its two misfits is below this share of the best's."""
    off_resonant_models: int = 3
    """After so many in a row, off-resonance is assumed for the rest of the scan."""


LIMITS = RegistrationLimits()


class Renewed(NamedTuple):
    """What a renewal makes of one navigator."""

    model: LinearModel
    misfit: float
    cached: CachedModel | None
    """The model for the fast path, if that can use it."""


class SelfReferencedModel:
    """A `PoseModel` that registers each navigator to a reference navigator."""

    def __init__(self, reference: Reference, max_motion_mm: float, *, with_model_error: bool = True) -> None:
        """`max_motion_mm` is allowed during a navigator. `with_model_error` adds that to the uncertainty."""
        self._reference = reference
        self._model_error = ModelError(reference) if with_model_error else None
        self._rules = RejectionRules(reference, max_motion_mm)
        # Only a jump needs it, so the next navigator does not wait for it.
        self._search = beside(partial(ReferenceSearch, reference))
        for sampling in (
            reference.navigator.sampling,
            reference.navigator.sampling.thinned(COARSE_SAMPLES)[1],
        ):
            sampling.make_tables()
        self._origin = rigid.from_pose(reference.navigator.frame)
        self._to_reference = rigid.inverse(self._origin)
        self._lever_mm2 = 2 * rigid.length(self._to_reference[3]) ** 2
        self._head = self._origin
        """Where the reference's frame has moved to, in the scanner."""
        self._state = RegistrationState(Pose())
        self._misfits = deque([Misfits(2 * reference.noise_share, 2 * reference.noise_share)], maxlen=9)
        self._cached: CachedModel | None = None
        self._drift_mm = 0.0
        """How far the fast path last found the head from the cached model."""
        self._located: tuple[Navigator, Refined] | None = None
        """The latest navigator that took the full path, in the reference's channels, and its fit."""
        self._turned_far = False
        self._off_resonant_models = 0

    def follow(self, parts: Sequence[Readout], *, is_renewing: bool) -> Estimate | TrackingState:
        """Fit with the cached linear model, if the head is within its reach."""
        cached = self._cached
        if cached is None or not same_acquisition(parts, cached.parts):
            return TrackingState.MISSED
        frame = rigid.from_pose(right_handed(parts[0].frame))
        fit, may_hold_spike = cached.fit(parts, self._expected(frame))
        if fit is None:
            return TrackingState.JUMPED
        has_jumped = fit.misfit > cached.misfit + LIMITS.jump_misfit
        miss = TrackingState.JUMPED if has_jumped else TrackingState.MISSED
        if not fit.misfit < LIMITS.misfit_ratio * cached.misfit + LIMITS.misfit_floor:
            return miss
        if self._rules.fault(fit, head := fit.head(frame)):
            return miss
        self._drift_mm = max(HEAD_RADIUS_MM * fit.turned_rad, rigid_distance_mm(head, cached.head))
        if self._drift_mm > LIMITS.reach_mm or may_hold_spike:
            return miss
        return self._accept(head, fit, cached.model)

    def locate(self, navigator: Navigator, number: int = 0, *, has_jumped: bool = False) -> Estimate:
        """Fit in full, and apply every rule of rejection."""
        self._rules.check_trajectory(navigator)
        combined, frame = navigator.combined(self._reference.channels), rigid.from_pose(navigator.frame)
        refined = self._best_fit(combined, has_jumped)
        check_parts(
            self._reference,
            self._search,
            navigator,
            refined,
            last=self._expected(frame).placement,
            last_misfit=self._misfits[-1].total,
            after_far_turn=self._turned_far,
        )
        model, fit = refined = self._rules.checked(refined, frame)
        estimate = self._accept(fit.head(frame), fit, model)
        self._cached, self._located = None, (combined, refined)
        return estimate

    def after_following(self, parts: Sequence[Readout]) -> Callable[[], Renewed] | None:
        """Linearise about the latest navigator if the head has drifted from the cached model."""
        if self._drift_mm <= LIMITS.renew_mm:
            return None
        reference, state, head = self._reference, self._state, self._head

        def relinearise() -> Renewed:
            navigator = join(parts).combined(reference.channels)
            model = linearise(reference, navigator, state)
            return _renewed(reference, parts, navigator, head, model, model.misfit)

        return relinearise

    def after_locating(self, parts: Sequence[Readout]) -> Callable[[], Renewed]:
        """Prepare the full path's last linearisation for the fast path."""
        assert self._located
        navigator, (model, fit) = self._located
        return partial(_renewed, self._reference, parts, navigator, self._head, model, fit.misfit)

    def adopt(self, cache: Renewed) -> None:
        """Use the renewed model, and learn from it what misfit is usual."""
        model, misfit, self._cached = cache
        self._misfits.append(Misfits(model.total_misfit, misfit))
        # Far from the reference the coils' own misfit would hide off-resonance again, so it is remembered.
        self._off_resonant_models = self._off_resonant_models + 1 if model.off_resonant else 0
        if self._off_resonant_models == LIMITS.off_resonant_models:
            self._reference = replace(self._reference, off_resonant=True)

    def _best_fit(self, navigator: Navigator, has_jumped: bool) -> Refined | None:
        """Return the first fit that is as good as recent ones or, failing that, the best."""
        accepted = self._accepted_misfits(navigator)
        best, best_product = None, np.inf
        coarse = navigator.thinned(COARSE_SAMPLES)
        unturned = self._reference.navigator.frame.rotation
        for searched, start in enumerate(self._starts(navigator, coarse, has_jumped)):
            if not (start and (refined := refine(self._reference, navigator, coarse, start))):
                continue
            model, fit = refined
            turned_rad = angle_between(navigator.frame.rotation @ fit.state.placement.rotation, unturned)
            total = LIMITS.unturned_total_misfit if searched and turned_rad < FAR_TURN_RAD else accepted.total
            if fit.misfit <= accepted.canonical and model.total_misfit <= total:
                return refined
            # Of poses that fit alike, the earlier is the nearer to the last pose.
            if (product := model.total_misfit * fit.misfit) < LIMITS.better_share * best_product:
                best, best_product = refined, product
        return best

    def _accepted_misfits(self, navigator: Navigator) -> Misfits:
        allowance = LIMITS.array_allowance if navigator.data.shape[1] > 1 else LIMITS.single_allowance
        cap = LIMITS.max_total_misfit, LIMITS.max_canonical_misfit + 3 * self._reference.noise_share
        medians = map(statistics.median, zip(*self._misfits, strict=True))
        return Misfits(
            *(min(2 * usual + more, most) for usual, more, most in zip(medians, allowance, cap, strict=True))
        )

    def _starts(
        self, navigator: Navigator, coarse: Navigator, has_jumped: bool
    ) -> Iterator[RegistrationState | None]:
        """Yield the last pose if the head is near it, then the search's, then the last after all."""
        expected, max_misfit = (
            self._expected(rigid.from_pose(navigator.frame)),
            self._misfits[-1].total + LIMITS.near_misfit,
        )
        near = None if has_jumped else coarse_fit(self._reference, coarse, expected, max_misfit)
        yield near
        best_coherence = 0.0
        for placement, coherence in self._search.result().candidates(navigator, coarse, expected.placement):
            best_coherence = max(best_coherence, coherence)
            if coherence >= max(LIMITS.coherence_share * best_coherence, MIN_COHERENCE):
                yield RegistrationState(placement)
        if near is None:
            yield coarse_fit(self._reference, coarse, expected, LIMITS.last_resort_misfit)

    def _expected(self, frame: Rigid) -> RegistrationState:
        """Return the last state, as a navigator in this frame would see it."""
        return RegistrationState(
            rigid.to_pose(rigid.composed(rigid.inverse(frame), self._head)),
            self._state.decay_per_s,
            self._state.offset_hz,
        )

    def _accept(self, head: Rigid, fit: LinearFit, model: LinearModel) -> Estimate:
        self._turned_far = rigid.angle_between(head, self._head) > FAR_TURN_RAD
        self._state, self._head = fit.state, head
        added = self._model_error.assess(self._diagnostics(fit, model)) if self._model_error else (0, 0, None)
        rotation, shift, warning = added
        rotation_variance, shift_variance = fit.variances
        return Estimate(
            pose=rigid.to_pose(rigid.composed(head, self._to_reference)),
            offset_hz=fit.state.offset_hz,
            quality=1 - fit.misfit,
            uncertainty_deg=math.degrees(math.sqrt(abs(rotation_variance) + 3 * rotation)),
            uncertainty_mm=math.sqrt(abs(shift_variance) + self._lever_mm2 * rotation + 3 * shift),
            warning=warning,
        )

    def _diagnostics(self, fit: LinearFit, model: LinearModel) -> Diagnostics:
        away_mm = rigid_distance_mm(self._head, self._origin)
        if self._cached and model is self._cached.model:
            away_mm = max(away_mm, self._cached.away_mm)
        return Diagnostics(
            canonical_misfit=fit.misfit,
            # A cached model sees only its few channels, and knows the rest from its own navigator.
            total_misfit=model.total_misfit + max(fit.misfit - model.misfit, 0.0),
            motion_mm=length_mm(fit.intra_shot_motion),
            noise_mm=fit.noise_mm,
            away_mm=away_mm,
            off_resonant=fit.off_resonant,
        )


def _renewed(
    reference: Reference,
    parts: Sequence[Readout],
    navigator: Navigator,
    head: Rigid,
    model: LinearModel,
    misfit: float,
) -> Renewed:
    if not is_reusable(parts, navigator) or min(len(part.k_per_m) for part in parts) < WIDTH:
        return Renewed(model, misfit, None)
    away_mm = rigid_distance_mm(head, rigid.from_pose(reference.navigator.frame))
    return Renewed(model, misfit, CachedModel(model, parts, head, misfit, away_mm))
