"""The state of the head that a navigator is fitted for, and the distance between two states."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from knav.arrays import Array, jitable
from knav.geometry import Pose
from knav.motion import rigid
from knav.motion.distance import rigid_distance_mm
from knav.motion.rigid import Rigid, Vector
from knav.motion.scouted.contrast import Contrast

_MM_PER_SLOPE = 4.0  # the shift that gives as much phase as 1 Hz/mm: 80 mm × 2 ms, at 40 cycles/m


class OperatingPoint(NamedTuple):
    """What the model's signal depends on nonlinearly, in the form that kernels take."""

    pose: Rigid
    """The head's pose among the coils."""
    placement: Rigid
    """The head's pose in the navigator's frame."""
    slope_hz_per_mm: Vector


@dataclass(frozen=True, eq=False)
class HeadState:
    """The head, its field and its contrast, relative to the scout."""

    pose: Pose = field(default_factory=Pose)
    slope_hz_per_mm: Array = field(default_factory=lambda: np.zeros(3))
    """The gradient of the frequency along the patient's axes, on top of what the pose predicts."""
    offset_hz: float = 0.0
    decay_per_s: float = 0.0
    contrast: Contrast = ()

    def seen_from(self, frame: Pose) -> OperatingPoint:
        """Return the operating point of a navigator that is played in this frame."""
        pose = rigid.from_pose(self.pose)
        placement = rigid.composed(rigid.inverse(rigid.from_pose(frame)), pose)
        return OperatingPoint(pose, placement, rigid.vector(self.slope_hz_per_mm))


@jitable
def largest_change_mm(first: OperatingPoint, second: OperatingPoint, centre_mm: Vector) -> float:
    """Return the largest of the changes in pose, placement and slope, for a head with this centre."""
    return max(
        rigid_distance_mm(first.pose, second.pose, centre_mm),
        rigid_distance_mm(first.placement, second.placement, centre_mm),
        _MM_PER_SLOPE * rigid.length(rigid.minus(first.slope_hz_per_mm, second.slope_hz_per_mm)),
    )
