"""The uncertainty from model error, when the signal is not that of a rigid, on-resonant head.

Fat, the field and the slice's dark band are tied to the readout or to the scanner. They pull on all channels
alike, so the channels agree on a wrong pose, and the fit's own covariance misses the error. But the fit
absorbs only part of such a signal: what it leaves, beyond noise and fixed coils, measures the rest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from knav.geometry import HEAD_RADIUS_MM
from knav.motion.self_referenced.reference import Reference

MISFIT = (
    "navigators fit the reference worse than noise and fixed coils explain, so poses may be degrees off and "
    "their uncertainty is widened; the likely cause is fat, the field or the slice's saturation, which a "
    "navigator without a scout cannot model (`knav sequence` writes one with a scout)"
)


@dataclass(frozen=True)
class ModelErrorLimits:
    """Misfits are shares of the energy; "per mm²" is of the distance from the reference.

    What an ideal head may show is just above the most that simulated ones did, under 1 to 64 coils. The
    sizes of the error were set on Bloch simulations of three heads with fat, field and slice.
    """

    over_rest: float = 1.25
    """A misfit may be this many times what it was at rest."""
    canonical_floor: float = 4e-4
    """What the expansion leaves even without noise."""
    canonical_per_mm2: float = 1.5e-5
    """What fixed coils leave with 16 channels or more. Fewer leave more, in proportion."""
    total_floor: float = 1e-3
    total_per_mm2: float = 8e-3
    """These two are over all coils. A still neck comes near them, and fixed coils alone leave a tenth."""
    motion_floor_mm: float = 0.04
    motion_over_noise: float = 12.0
    motion_per_mm: float = 0.03
    """These three bound apparent motion during a navigator, whose early and late samples disagree."""
    rest_mm: float = 0.15
    """Nearer than this to the reference, a navigator shows noise alone."""
    onset: tuple[float, float] = (0.9, 1.2)
    """Between these multiples of what an ideal head may show, the widening goes from none to all."""
    evidence_ratio: float = 1.15
    """Misfit above this multiple adds up as evidence; a sum of 1 gives the notice, and lasts."""
    max_evidence: float = 3.0
    forgetting: float = 0.02
    """The evidence that is lost at each navigator that fits well away from the reference."""
    arc_per_misfit: float = 2.0
    shift_per_misfit: float = 0.5
    """RMS errors, over the distance √misfit / 2πk whose phase would leave as much."""
    arc_per_motion: float = 0.7
    shift_per_motion: float = 0.25
    """RMS errors, over the apparent motion."""


LIMITS = ModelErrorLimits()


class Diagnostics(NamedTuple):
    """What a fit shows. Distances count a rotation as its arc at `HEAD_RADIUS_MM`."""

    canonical_misfit: float
    total_misfit: float
    motion_mm: float
    noise_mm: float
    away_mm: float
    off_resonant: bool


class ModelError:
    """Assesses each accepted fit. Evidence accumulates, since one pose may fit well in spite of fat."""

    def __init__(self, reference: Reference) -> None:
        channels = reference.channels.shape[1]
        self._mm_per_rad = 1 / (2 * math.pi * reference.navigator.sampling.radius_per_mm)
        self._canonical_per_mm2 = LIMITS.canonical_per_mm2 * max(1.0, 16 / channels)
        # Until a navigator at rest shows it: both navigators hold noise, of which an array sheds some.
        self._canonical_at_rest = min(2.1, 1.3 + 6 / channels) * reference.noise_share
        self._total_at_rest = 2 * reference.noise_share
        self._evidence = 0.0

    def assess(self, fit: Diagnostics) -> tuple[float, float, str | None]:
        """Return the variances to add to each axis of the rotation vector and of the shift, and a notice."""
        misfit = max(self._misfit_ratio(fit), LIMITS.onset[1] * fit.off_resonant)
        self._learn(fit, misfit)
        # A head may really move during a navigator, so that widens its uncertainty but is no evidence.
        motion = fit.motion_mm / (
            LIMITS.motion_floor_mm
            + LIMITS.motion_over_noise * fit.noise_mm
            + LIMITS.motion_per_mm * fit.away_mm
        )
        low, high = LIMITS.onset
        weight = min(max((max(misfit, motion) - low) / (high - low), self._evidence), 1.0)
        return *self._variances(fit, weight), MISFIT if self._evidence >= 1 else None

    def _learn(self, fit: Diagnostics, misfit_ratio: float) -> None:
        """Update the misfits at rest, and the evidence of model error."""
        if fit.away_mm < LIMITS.rest_mm:
            self._canonical_at_rest = min(self._canonical_at_rest, LIMITS.over_rest * fit.canonical_misfit)
            self._total_at_rest = min(self._total_at_rest, fit.total_misfit)
        if misfit_ratio > LIMITS.evidence_ratio:
            gained = min(misfit_ratio - LIMITS.evidence_ratio, 1.0)
            self._evidence = min(self._evidence + gained, LIMITS.max_evidence)
        elif fit.away_mm > LIMITS.rest_mm and misfit_ratio < LIMITS.onset[0]:
            self._evidence = max(self._evidence - LIMITS.forgetting, 0.0)

    def _variances(self, fit: Diagnostics, weight: float) -> tuple[float, float]:
        misfit_mm = self._mm_per_rad * math.sqrt(max(fit.total_misfit - self._total_at_rest, 0.0))
        motion_mm = max(fit.motion_mm - LIMITS.motion_floor_mm, 0.0)
        arc_mm = math.hypot(LIMITS.arc_per_misfit * misfit_mm, LIMITS.arc_per_motion * motion_mm)
        shift_mm = math.hypot(LIMITS.shift_per_misfit * misfit_mm, LIMITS.shift_per_motion * motion_mm)
        return (weight * arc_mm / HEAD_RADIUS_MM) ** 2 / 3, (weight * shift_mm) ** 2 / 3

    def _misfit_ratio(self, fit: Diagnostics) -> float:
        """Return the misfit over what noise and fixed coils explain, in the best channels or in all."""
        squared = fit.away_mm**2
        canonical = self._canonical_at_rest + LIMITS.canonical_floor + self._canonical_per_mm2 * squared
        total = LIMITS.over_rest * self._total_at_rest + LIMITS.total_floor
        return max(
            fit.canonical_misfit / canonical, fit.total_misfit / (total + LIMITS.total_per_mm2 * squared)
        )
