"""Following the head from one navigator to the next."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from knav.geometry import Pose, angle_between
from knav.motion.navigator import RADIUS_TOLERANCE, Navigator
from knav.motion.reference import Reference
from knav.motion.refine import Fit, refine
from knav.motion.search import Search


class UnusableShot(Exception):
    """No pose can be had from a navigator; the message says why."""


@dataclass(frozen=True, eq=False)
class Estimate:
    pose: Pose
    offset_hz: float


class Tracker:
    """Fits locally from the last pose, and searches all poses when that fits worse than it has of late."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._search = Search(reference)
        self._pose = Pose()
        self._misfits = deque([2 * reference.noise_share], maxlen=9)

    def locate(self, navigator: Navigator) -> Estimate:
        """The head's pose in patient coordinates. Raises UnusableShot, and then keeps its state."""
        known = self._reference.navigator
        if abs(navigator.radius_per_mm / known.radius_per_mm - 1) > RADIUS_TOLERANCE / 2:
            raise UnusableShot("its sphere has another radius than the reference's")

        expected = navigator.frame.inverse() @ self._pose @ known.frame
        fit = refine(self._reference, navigator, expected, give_up=0.6)
        # Under an array, honest motion raises the misfit too: the coils do not move with the head.
        allowance = 0.03 if navigator.data.shape[1] > 1 else 1e-4
        if fit.misfit > min(0.3, 2 * float(np.median(self._misfits)) + allowance):
            starts = self._search.candidates(navigator, expected.translation_mm)
            fit = _best([fit, *(refine(self._reference, navigator, start) for start in starts)], expected)
        if not fit.misfit < 0.5 + self._reference.noise_share / 2:
            raise UnusableShot("it matches the reference in no pose")
        self._misfits.append(fit.misfit)
        self._pose = navigator.frame @ fit.placement @ known.frame.inverse()
        return Estimate(self._pose, fit.offset_hz)


def _best(fits: list[Fit], expected: Pose) -> Fit:
    """The best fit; of those that tie, as on a symmetric phantom, the one nearest to the last pose."""
    least = min(fit.misfit for fit in fits)
    tied = [fit for fit in fits if fit.misfit <= 1.1 * least + 1e-5] or fits
    turns = [angle_between(fit.placement.rotation, expected.rotation) for fit in tied]
    near = [fit for fit, angle in zip(tied, turns, strict=True) if angle < min(turns) + 0.2]
    return min(near, key=lambda fit: fit.misfit)
