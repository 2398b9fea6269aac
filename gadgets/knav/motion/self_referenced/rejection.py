"""When a navigator is rejected without a scout.

A new rule on the fit goes into `RejectionRules.fault`, which the fast and the full path both apply, and its
threshold into `ReferenceRejectionLimits`. Rules for both trackers are in `knav.motion.rejection`.
"""

import math
from concurrent.futures import Future
from dataclasses import dataclass

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion import rigid
from knav.motion.distance import FAR_TURN_RAD, rigid_distance_mm
from knav.motion.navigator import RADIUS_TOLERANCE, Navigator
from knav.motion.rejection import NoMatch, Spike, UnusableNavigator
from knav.motion.rigid import Rigid
from knav.motion.self_referenced.linear import LinearFit, length_mm
from knav.motion.self_referenced.reference import Reference
from knav.motion.self_referenced.refine import Refined
from knav.motion.self_referenced.repairs import find_repair
from knav.motion.self_referenced.search import ReferenceSearch


@dataclass(frozen=True)
class ReferenceRejectionLimits:
    """These were chosen on simulated heads. A misfit is the share of the energy left unexplained."""

    radius_error: float = RADIUS_TOLERANCE / 2
    """How far a navigator's radius may be from the reference's, as a share of that."""
    peak_ratio: float = 40.0
    total_peak_ratio: float = 20.0
    """A spike's residual power over a usual sample's: in the fit's channels, and over all coils."""
    misfit: float = 0.3
    """The misfit that is allowed beyond the reference's noise."""
    stretch_misfit: float = 0.15
    stretch_per_misfit: float = 3.0
    """The worst 16th of the samples may have the first, plus the second times the whole misfit."""
    motion_per_noise: float = 12.0
    motion_per_mm: float = 0.04
    off_resonant_motion_per_mm: float = 0.15
    """Intra-shot motion allowed on top of `motion.max_shot_motion_mm`: per standard deviation of the pose,
    and per mm from the reference, since fixed coils and off-resonance both look like such motion."""
    apparent_motion_per_mm: float = 0.6
    """The most that model error can look like, if it repeats."""
    repair_misfit_ratio: float = 1.5
    """A repair wins over a far pose up to this multiple of its misfit; for equivalent ones it is 1."""
    repair_reach_rad: float = math.radians(30)
    repair_reach_after_turn_rad: float = math.radians(4)
    """How near the last pose a repaired navigator must fit. The second is for an object that has just made a
    far turn: one of its next may well land, by chance, a half turn from where a repair would put it."""


LIMITS = ReferenceRejectionLimits()


class RejectionRules:
    """Applies the rules to a scan's navigators in order. `max_motion_mm` is allowed during one."""

    def __init__(self, reference: Reference, max_motion_mm: float) -> None:
        self._reference, self._max_motion_mm = reference, max_motion_mm
        self._origin = rigid.from_pose(reference.navigator.frame)
        self._last_rejection: tuple[Array, Rigid] | None = None
        """The motion during a rejected navigator, and its pose, until one shows no such motion."""

    def check_trajectory(self, navigator: Navigator) -> None:
        """Raise UnusableNavigator if a navigator's shell is not the reference's."""
        ratio = navigator.sampling.radius_per_mm / self._reference.navigator.sampling.radius_per_mm
        if abs(ratio - 1) > LIMITS.radius_error:
            raise UnusableNavigator("its sphere has another radius than the reference's")

    def checked(self, refined: Refined | None, frame: Rigid) -> Refined:
        """Return the full path's fit if it passes every rule, or else raise UnusableNavigator."""
        if refined is None:
            raise NoMatch("reference")
        model, fit = refined
        if model.total_peak_ratio() > LIMITS.total_peak_ratio:
            raise Spike
        if fault := self.fault(fit, head := fit.head(frame)):
            self._last_rejection = fit.intra_shot_motion, head
            raise fault
        return refined

    def fault(self, fit: LinearFit, head: Rigid) -> UnusableNavigator | None:
        """Return the first rule that a fit breaks. The fast path leaves such a navigator to the full one."""
        if fit.peak_ratio > LIMITS.peak_ratio:
            return Spike()
        if fit.misfit > LIMITS.misfit + self._reference.noise_share:
            return NoMatch("reference")
        if fit.stretch_misfit > LIMITS.stretch_misfit + LIMITS.stretch_per_misfit * fit.misfit:
            return NoMatch("reference", is_stretch=True)
        if self._moved_during_shot(fit, head):
            return UnusableNavigator("the head moved during it (motion.max_shot_motion_mm)")
        return None

    def _moved_during_shot(self, fit: LinearFit, head: Rigid) -> bool:
        motion_mm = length_mm(fit.intra_shot_motion)
        away_mm = rigid_distance_mm(head, self._origin) if motion_mm > self._max_motion_mm else 0
        per_mm = LIMITS.off_resonant_motion_per_mm if fit.off_resonant else LIMITS.motion_per_mm
        if motion_mm <= self._max_motion_mm + LIMITS.motion_per_noise * fit.noise_mm + per_mm * away_mm:
            self._last_rejection = None
            return False
        if self._last_rejection is None or motion_mm > LIMITS.apparent_motion_per_mm * away_mm:
            return True
        # Intra-shot motion that repeats while the pose stays the same is model error, and passes.
        last_motion, last_head = self._last_rejection
        change_mm = length_mm(fit.intra_shot_motion - last_motion)
        return max(change_mm, rigid_distance_mm(head, last_head)) > motion_mm / 2


def check_parts(
    reference: Reference,
    search: Future[ReferenceSearch],
    navigator: Navigator,
    refined: Refined | None,
    *,
    last: Pose,
    last_misfit: float,
    after_far_turn: bool,
) -> None:
    """Raise UnusableNavigator if swapped or conjugated parts explain a far pose, a poor fit or none.

    `last` and `last_misfit` are the last placement, and the misfit over all coils of the last linearisation.
    """
    max_misfit = 2 * last_misfit + 0.05
    if refined:
        model, fit = refined
        if angle_between(fit.state.placement.rotation, last.rotation) > FAR_TURN_RAD:
            max_misfit = LIMITS.repair_misfit_ratio * model.total_misfit + 1e-3
        elif model.total_misfit < 2 * max_misfit:
            return
    reach_rad = LIMITS.repair_reach_after_turn_rad if after_far_turn else LIMITS.repair_reach_rad
    if repair := find_repair(reference, search.result(), navigator, last, reach_rad, max_misfit):
        raise UnusableNavigator(
            f"its parts seem swapped or complex-conjugated: it fits near the last pose with {repair}"
        )
