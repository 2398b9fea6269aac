"""What the two trackers share: their interface, their answer, and the distance between two poses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from knav.arrays import Array
from knav.geometry import Pose, angle_between
from knav.motion.navigator import Navigator
from knav.stream import Readout

HEAD_RADIUS_MM = 80.0
"""In a distance, a rotation counts as its arc at this radius."""
FAR_TURN_RAD = math.radians(45)
"""A head's false matches lie near half turns, so a pose that is turned by less than this is not one."""


@dataclass(frozen=True, eq=False)
class Estimate:
    pose: Pose
    offset_hz: float
    quality: float
    uncertainty_deg: float
    uncertainty_mm: float
    warning: str | None = None
    """Why the model does not fit, for a notice. Its text is constant, since notices are told apart by it."""
    shim_ut_per_m: tuple[float, float, float] | None = None
    """The measured change of the linear field terms."""


class Tracker(Protocol):
    """Which path a navigator takes depends on the data alone, never on timing, so a replay is exact."""

    def follow(self, parts: Sequence[Readout]) -> Estimate | None:
        """The fast path: one pass with a cached linearisation. None means that `locate` must decide.

        Raises UnusableShot where the fault is plain.
        """

    def locate(self, navigator: Navigator) -> Estimate:
        """The full path: a local fit from the last pose, then a global search. Raises UnusableShot."""

    def renew(self, parts: Sequence[Readout]) -> None:
        """Begin a `Renewal` of the cached linearisation if it is due. Called once the answer has gone."""


def distance_mm(first: Pose, second: Pose) -> float:
    """How far apart two poses put the surface of a head that is centred on their origin."""
    shift_mm = math.dist(first.translation_mm.tolist(), second.translation_mm.tolist())
    return math.hypot(shift_mm, HEAD_RADIUS_MM * angle_between(first.rotation, second.rotation))


def distance_about_mm(first: Pose, second: Pose, centre_mm: Array) -> float:
    """The same for a head with this centre."""
    change = first.rotation - second.rotation
    shift_mm = np.dot(change, centre_mm) + first.translation_mm - second.translation_mm
    angle = 2 * math.asin(min(1.0, math.hypot(*change.ravel().tolist()) / math.sqrt(8)))
    return math.hypot(*shift_mm.tolist(), HEAD_RADIUS_MM * angle)
