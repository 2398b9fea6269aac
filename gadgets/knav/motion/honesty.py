"""How far to trust a pose when the signal is not that of a rigid, on-resonant head.

Fat, the field and the slice's dark band are tied to the readout or to the scanner. They pull on all channels
alike, so the channels agree on a wrong pose, and the fit's own covariance misses the error. But the fit
absorbs only part of such a signal: what it leaves, beyond noise and fixed coils, measures the rest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knav.arrays import Array
from knav.motion.reference import Reference
from knav.motion.refine import EDGE_MM

MISFIT = (
    "navigators fit the reference worse than noise and fixed coils explain, so poses may be degrees off and "
    "their uncertainty is widened; the likely cause is fat, the field or the slice's saturation, which a "
    "navigator without a scout cannot model (`knav sequence` writes one with a scout)"
)


@dataclass(frozen=True)
class HonestyLimits:
    """Misfits are shares of the energy; "per mm²" is of the distance from the reference.

    What an ideal head may show is just above the most that simulated ones did, under 1 to 64 coils. The
    sizes of the error were set on Bloch simulations of three heads with fat, field and slice.
    """

    over_rest: float = 1.25
    """A misfit, over what it was at rest."""
    best_floor: float = 4e-4
    """What the expansion leaves even without noise."""
    best_per_mm2: float = 1.5e-5
    """From fixed coils, with 16 channels or more; fewer leave more, in proportion."""
    total_floor: float = 1e-3
    total_per_mm2: float = 8e-3
    """Over all coils. A still neck comes near it; fixed coils alone leave a tenth."""
    movement_floor_mm: float = 0.04
    movement_over_noise: float = 12.0
    movement_per_mm: float = 0.03
    """Apparent movement within the shot: its early and late samples disagree on the pose."""
    rest_mm: float = 0.15
    """Nearer to the reference, a shot shows noise alone."""
    onset: tuple[float, float] = (0.9, 1.2)
    """Between these multiples of what an ideal head may show, the widening goes from none to all."""
    proof: float = 1.15
    """Misfit above this multiple adds up as evidence; a sum of 1 gives the notice, and lasts."""
    most_evidence: float = 3.0
    forgetting: float = 0.02
    """Evidence lost by each shot that fits well away from the reference."""
    arc_per_misfit: float = 2.0
    shift_per_misfit: float = 0.5
    """RMS errors, over the distance √misfit / 2πk whose phase would leave as much."""
    arc_per_movement: float = 0.7
    shift_per_movement: float = 0.25
    """RMS errors, over the apparent movement."""


_LIMITS = HonestyLimits()


class Symptoms(NamedTuple):
    """What a fit shows. Distances count a rotation as its arc at `EDGE_MM`."""

    best_misfit: float
    total_misfit: float
    movement_mm: float
    noise_mm: float
    away_mm: float
    off_resonant: bool


class Honesty:
    """Judges each accepted fit, and remembers: a head does not lose its fat when one pose happens to fit."""

    def __init__(self, reference: Reference) -> None:
        channels = reference.channels.shape[1]
        self._wave_mm = 1 / (2 * math.pi * reference.navigator.sampling.radius_per_mm)
        self._best_per_mm2 = _LIMITS.best_per_mm2 * max(1.0, 16 / channels)
        # Until a shot at rest tells better: reference and shot each hold noise, of which an array sheds some.
        self._best_at_rest = min(2.1, 1.3 + 6 / channels) * reference.noise_share
        self._total_at_rest = 2 * reference.noise_share
        self._evidence = 0.0

    def judge(self, seen: Symptoms) -> tuple[Array, str | None]:
        """The covariance to add to that of the rotation vector and the shift, (6, 6), and a notice."""
        limits = _LIMITS
        misfit = max(self._misfit_ratio(seen), limits.onset[1] * seen.off_resonant)
        if seen.away_mm < limits.rest_mm:
            self._best_at_rest = min(self._best_at_rest, limits.over_rest * seen.best_misfit)
            self._total_at_rest = min(self._total_at_rest, seen.total_misfit)
        if misfit > limits.proof:
            self._evidence = min(self._evidence + min(misfit - limits.proof, 1.0), limits.most_evidence)
        elif seen.away_mm > limits.rest_mm and misfit < limits.onset[0]:
            self._evidence = max(self._evidence - limits.forgetting, 0.0)

        # A head may really move within a shot, so that widens this shot's uncertainty but proves nothing.
        movement = seen.movement_mm / (
            limits.movement_floor_mm
            + limits.movement_over_noise * seen.noise_mm
            + limits.movement_per_mm * seen.away_mm
        )
        low, high = limits.onset
        weight = min(max((max(misfit, movement) - low) / (high - low), self._evidence), 1.0)
        left_mm = self._wave_mm * math.sqrt(max(seen.total_misfit - self._total_at_rest, 0.0))
        moved_mm = max(seen.movement_mm - limits.movement_floor_mm, 0.0)
        arc_mm = math.hypot(limits.arc_per_misfit * left_mm, limits.arc_per_movement * moved_mm)
        shift_mm = math.hypot(limits.shift_per_misfit * left_mm, limits.shift_per_movement * moved_mm)
        turn, shift = (weight * arc_mm / EDGE_MM) ** 2 / 3, (weight * shift_mm) ** 2 / 3
        return np.diag([turn] * 3 + [shift] * 3), MISFIT if self._evidence >= 1 else None

    def _misfit_ratio(self, seen: Symptoms) -> float:
        """The misfit over what noise and fixed coils explain: in the best channels, or over all coils."""
        squared = seen.away_mm**2
        best = self._best_at_rest + _LIMITS.best_floor + self._best_per_mm2 * squared
        total = _LIMITS.over_rest * self._total_at_rest + _LIMITS.total_floor
        return max(seen.best_misfit / best, seen.total_misfit / (total + _LIMITS.total_per_mm2 * squared))
