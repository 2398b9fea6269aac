"""From a scan's first navigators to a reference navigator that can be trusted."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from knav.arrays import Array
from knav.errors import InputError
from knav.geometry import HEAD_RADIUS_MM
from knav.motion.navigator import Navigator
from knav.motion.referencing import STILL_MM, Referencing, as_navigator, as_saved
from knav.motion.self_referenced.pose_model import Renewed, SelfReferencedModel
from knav.motion.self_referenced.reference import Reference, average, build_reference
from knav.motion.tracker import Tracker
from knav.stream import Notice, Result, SavedReference


@dataclass(frozen=True)
class ReferenceLimits:
    """What a reference must meet. The limits were chosen on simulated heads."""

    noise_share: float = 0.5
    gap_share: float = 0.15
    """The most of each that a `Reference` may have."""
    aliased_harmonics: float = 1.5
    aliased_strictness: float = 15.0
    """With more of a head's harmonics per sample than the first, aliasing hides most of the gaps, so their
    limit is divided by the second."""
    still_sigmas: float = 3.0
    max_still_mm: float = 1.0
    """Noisy navigators count as still within so many standard deviations, up to this distance."""


LIMITS = ReferenceLimits()


class SelfReferencing(Referencing):
    """Averages the reference navigators of a still head, and expands them in spherical harmonics."""

    def __init__(self, count: int, max_motion_mm: float) -> None:
        super().__init__(count)
        self._max_motion_mm = max_motion_mm

    def resume(
        self, saved: SavedReference, navigator: Navigator
    ) -> Generator[Result, None, Tracker[Renewed]]:
        """Raise InputError, since only a scout could fill the saved reference's gaps."""
        raise InputError("motion.reference_file is from a scan with a scout, and this scan has none")

    def _make_tracker(self, whitening: Array) -> Generator[Result, None, Tracker[Renewed] | None]:
        reference = build_reference(self.navigators[0], whitening)
        if reference.noise_share > LIMITS.noise_share:
            yield self.retry("is mostly noise, or far too sparse for a head without a scout")
            return None
        _check_density(reference)
        still = yield from self._still_ones(reference)
        if not still:
            yield self.retry("does not match those after it")
            return None
        mean = average([self.navigators[index] for index in still])
        if still != [0]:
            reference = build_reference(mean, whitening)
        if reference.spikes:
            yield Notice(f"the reference held spikes; samples left out: {reference.spikes}")
        if not mean.sampling.tells_frequency:
            yield Notice("this navigator cannot tell a frequency offset from a shift; 0 Hz is assumed")
        yield as_saved(mean.stepped(reference.phase_step_rad), whitening)
        return Tracker(SelfReferencedModel(reference, self._max_motion_mm))

    def _still_ones(self, first: Reference) -> Generator[Notice, None, list[int]]:
        """Return the largest group of navigators with one pose, or none if most do not match the first."""
        if self._count == 1:
            return [0]
        # A misfit is no reason to be lenient about what counts as still.
        model = SelfReferencedModel(first, self._max_motion_mm, with_model_error=False)
        poses, tolerance_mm = {0: first.navigator.frame}, STILL_MM
        for index, estimate in self._fit_later_ones(model.locate).items():
            poses[index] = estimate.pose @ first.navigator.frame
            sd_mm = np.hypot(estimate.uncertainty_mm, HEAD_RADIUS_MM * np.radians(estimate.uncertainty_deg))
            tolerance_mm = max(tolerance_mm, min(LIMITS.still_sigmas * sd_mm, LIMITS.max_still_mm))
        if 2 * len(poses) <= self._count:
            return []
        return (yield from self._choose_still(poses, tolerance_mm))


def restore(saved: SavedReference) -> Reference:
    """Return the reference of the scan that saved it."""
    return build_reference(as_navigator(saved), saved.whitening)


def is_too_sparse(reference: Reference) -> bool:
    """Return whether a reference's samples leave the signal between them undetermined."""
    sampling = reference.navigator.sampling
    harmonics = (2 * np.pi * sampling.radius_per_mm * HEAD_RADIUS_MM) ** 2
    is_aliased = harmonics > LIMITS.aliased_harmonics * len(sampling.time_s)
    return reference.gap_share > LIMITS.gap_share / (LIMITS.aliased_strictness if is_aliased else 1)


def _check_density(reference: Reference) -> None:
    sampling = reference.navigator.sampling
    if is_too_sparse(reference):
        raise InputError(
            f"the navigator is too sparse for this head: its {len(sampling.time_s)} samples at "
            f"{1000 * sampling.radius_per_mm:.0f} cycles/m leave the signal between them unknown; "
            "play a whole scout before it, or use more samples or turns, or a smaller radius"
        )
