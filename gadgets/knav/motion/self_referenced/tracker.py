"""The tracker without a scout: a cached linear model, then a local fit, then a global search."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from knav.geometry import Pose, angle_between
from knav.lanes import WIDTH
from knav.motion.navigator import Navigator, join, right_handed, same_acquisition
from knav.motion.renewal import Renewal
from knav.motion.self_referenced.cached import CachedModel
from knav.motion.self_referenced.linear import Fit, LinearModel, State, length_mm
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.refine import COARSE_SAMPLES, coarse_fit, linearise, refine
from knav.motion.self_referenced.rejection import RejectionRules, check_parts
from knav.motion.self_referenced.search import MIN_COHERENCE, Search
from knav.motion.self_referenced.uncertainty import Diagnostics, ModelError
from knav.motion.tracker import FAR_TURN_RAD, HEAD_RADIUS_MM, Estimate, distance_mm
from knav.stream import Readout


class Misfits(NamedTuple):
    """Shares of the energy that a fit leaves unexplained."""

    total: float
    """Over all coils alike."""
    canonical: float
    """In the weighted channels of the fit."""


@dataclass(frozen=True)
class TrackingLimits:
    """When each path gives way to the next. Chosen on simulated heads."""

    renew_mm: float = 0.5
    reach_mm: float = 1.1
    """From the cached model: past the first it is renewed after the answer, and past the second unused."""
    misfit_ratio: float = 1.5
    misfit_floor: float = 2e-3
    """The fast path answers up to the first times the cached model's own misfit, plus the second."""
    jump_misfit: float = 0.05
    """A rise of the fast path's misfit that shows a jump, so that the global search goes first."""
    near_misfit: float = 0.1
    last_resort_misfit: float = 0.75
    """The last pose is tried first up to this rise of the total misfit, and last up to this misfit."""
    coherence_share: float = 0.7
    """Of the most coherent candidate so far, for another to be fitted."""
    array_allowance: tuple[float, float] = (0.05, 0.003)
    single_allowance: tuple[float, float] = (0.002, 0.002)
    """A fit ends the search up to twice the recent median of its `Misfits`, plus this. Under an array true
    motion raises the misfit too, as the coils do not move with the head."""
    max_total_misfit: float = 0.3
    max_canonical_misfit: float = 0.01
    """But never above these, with three times the noise on top of the second."""
    unturned_total_misfit: float = 0.4
    """The total misfit that a searched pose may have where it is too little turned to be a false match."""
    better_share: float = 0.8
    """Of the product of the best fit's two misfits, for a later fit to replace it."""
    off_resonant_models: int = 3
    """After so many in a row, off-resonance is assumed for the rest of the scan."""


LIMITS = TrackingLimits()
_Renewed = tuple[LinearModel, float, CachedModel | None]
"""A model, its misfit, and what the fast path keeps of it."""


class SelfReferencedTracker:
    """A `Tracker` against a reference navigator."""

    def __init__(self, reference: Reference, max_motion_mm: float, *, with_model_error: bool = True) -> None:
        """`max_motion_mm`: during one shot. `with_model_error`: whether the uncertainty includes that."""
        self._reference = reference
        self._model_error = ModelError(reference) if with_model_error else None
        self._rules = RejectionRules(reference, max_motion_mm)
        self._search = Search(reference)
        self._to_reference = reference.navigator.frame.inverse()
        self._lever_mm2 = 2 * float(np.sum(self._to_reference.translation_mm**2))
        self._head = reference.navigator.frame
        """Where the reference's frame has moved to, in the scanner."""
        self._state = State(Pose())
        self._misfits = deque([Misfits(2 * reference.noise_share, 2 * reference.noise_share)], maxlen=9)
        self._cached: CachedModel | None = None
        self._located: tuple[LinearModel, float, Navigator] | None = None
        self._renewal = Renewal(self._adopt)
        self._stale = self._jumped = self._turned_far = False
        self._off_resonant_models = 0

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        return self._renewal.tried(lambda: self._follow(parts), parts[-1].time_s)

    def _follow(self, parts: Sequence[Readout]) -> Estimate | None:
        cached, self._jumped = self._cached, False
        if cached is None or not same_acquisition(parts, cached.parts):
            return None
        frame = right_handed(parts[0].frame)
        fit, may_hold_spike = cached.fit(parts, self._expected(frame))
        self._jumped = fit is None or fit.misfit > cached.misfit + LIMITS.jump_misfit
        if fit is None or not fit.misfit < LIMITS.misfit_ratio * cached.misfit + LIMITS.misfit_floor:
            return None
        if self._rules.fault(fit, head := frame @ fit.state.placement):
            return None
        away_mm = max(HEAD_RADIUS_MM * fit.turned_rad, distance_mm(head, cached.head))
        if away_mm > LIMITS.reach_mm or may_hold_spike:
            return None
        self._stale = away_mm > LIMITS.renew_mm
        return self._accept(head, fit, cached.model)

    def locate(self, navigator: Navigator) -> Estimate:
        self._rules.check_trajectory(navigator)
        combined = navigator.combined(self._reference.channels)
        refined = self._best_fit(combined)
        check_parts(
            self._reference,
            self._search,
            navigator,
            refined,
            last=self._expected(navigator.frame).placement,
            last_misfit=self._misfits[-1].total,
            after_far_turn=self._turned_far,
        )
        model, fit = self._rules.checked(refined, navigator.frame)
        estimate = self._accept(navigator.frame @ fit.state.placement, fit, model)
        self._cached, self._located = None, (model, fit.misfit, combined)
        return estimate

    def renew(self, parts: Sequence[Readout]) -> None:
        located, is_stale, self._located, self._stale = self._located, self._stale, None, False
        if self._renewal or not (located or is_stale):
            return
        reference, state, head = self._reference, self._state, self._head

        def make() -> _Renewed:
            navigator = located[2] if located else join(parts).combined(reference.channels)
            model = located[0] if located else linearise(reference, navigator, state)
            misfit = located[1] if located else model.misfit
            is_whole = len(navigator.data) == sum(len(part.k_per_m) for part in parts)
            is_reusable = (
                is_whole and same_acquisition(parts, parts) and min(len(p.k_per_m) for p in parts) >= WIDTH
            )
            return (
                model,
                misfit,
                CachedModel(model, parts, head, misfit, distance_mm(head, reference.navigator.frame))
                if is_reusable
                else None,
            )

        self._renewal.start(make, parts[-1].time_s)

    def _best_fit(self, navigator: Navigator) -> tuple[LinearModel, Fit] | None:
        """The first fit that is as good as recent ones or, failing that, the best."""
        accepted = self._accepted_misfits(navigator)
        best, best_product = None, np.inf
        coarse = navigator.thinned(COARSE_SAMPLES)
        unturned = self._reference.navigator.frame.rotation
        for searched, start in enumerate(self._starts(navigator, coarse)):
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
        return Misfits(*np.minimum(2 * np.median(self._misfits, axis=0) + allowance, cap))

    def _starts(self, navigator: Navigator, coarse: Navigator) -> Iterator[State | None]:
        """From the last pose if the head is near it; from the global search; from the last pose after all."""
        expected, max_misfit = self._expected(navigator.frame), self._misfits[-1].total + LIMITS.near_misfit
        near = None if self._jumped else coarse_fit(self._reference, coarse, expected, max_misfit)
        yield near
        best_coherence = 0.0
        for placement, coherence in self._search.candidates(navigator, coarse, expected.placement):
            best_coherence = max(best_coherence, coherence)
            if coherence >= max(LIMITS.coherence_share * best_coherence, MIN_COHERENCE):
                yield State(placement)
        if near is None:
            yield coarse_fit(self._reference, coarse, expected, LIMITS.last_resort_misfit)

    def _expected(self, frame: Pose) -> State:
        """The last state, as a navigator in this frame would see it."""
        return State(frame.inverse() @ self._head, self._state.decay_per_s, self._state.offset_hz)

    def _adopt(self, renewed: _Renewed) -> None:
        model, misfit, self._cached = renewed
        self._misfits.append(Misfits(model.total_misfit, misfit))
        # Far from the reference the coils' own misfit would hide off-resonance again, so it is remembered.
        self._off_resonant_models = self._off_resonant_models + 1 if model.off_resonant else 0
        if self._off_resonant_models == LIMITS.off_resonant_models:
            self._reference = replace(self._reference, off_resonant=True)

    def _accept(self, head: Pose, fit: Fit, model: LinearModel) -> Estimate:
        self._turned_far = angle_between(head.rotation, self._head.rotation) > FAR_TURN_RAD
        self._state, self._head = fit.state, head
        added = self._model_error.assess(self._diagnostics(fit, model)) if self._model_error else (0, 0, None)
        rotation, shift, warning = added
        rotation_variance, shift_variance = fit.variances
        return Estimate(
            pose=self._head @ self._to_reference,
            offset_hz=fit.state.offset_hz,
            quality=1 - fit.misfit,
            uncertainty_deg=math.degrees(math.sqrt(abs(rotation_variance) + 3 * rotation)),
            uncertainty_mm=math.sqrt(abs(shift_variance) + self._lever_mm2 * rotation + 3 * shift),
            warning=warning,
        )

    def _diagnostics(self, fit: Fit, model: LinearModel) -> Diagnostics:
        origin = self._reference.navigator.frame
        away_mm = distance_mm(self._head, origin)
        if self._cached and model is self._cached.model:
            away_mm = max(away_mm, self._cached.away_mm)
        return Diagnostics(
            canonical_misfit=fit.misfit,
            # A cached model sees only its few channels, and knows the rest from the shot it was made of.
            total_misfit=model.total_misfit + max(fit.misfit - model.misfit, 0.0),
            motion_mm=length_mm(fit.intra_shot_motion),
            noise_mm=fit.noise_mm,
            away_mm=away_mm,
            off_resonant=fit.off_resonant,
        )
