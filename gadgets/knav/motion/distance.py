"""One distance between two poses, which counts a rotation as its arc on the head's surface."""

import math

from knav.arrays import jitable
from knav.geometry import Pose
from knav.motion import rigid
from knav.motion.rigid import Rigid, Vector

HEAD_RADIUS_MM = 80.0
"""In a distance, a rotation counts as its arc at this radius."""
FAR_TURN_RAD = math.radians(45)
"""A head's false matches lie near half turns, so a pose that is turned by less than this is not one."""


@jitable
def rigid_distance_mm(first: Rigid, second: Rigid, centre_mm: Vector = rigid.ZERO) -> float:
    """Return how far apart two maps put the surface of a head with this centre, by default their origin."""
    shift_mm = rigid.length(rigid.minus(rigid.applied(first, centre_mm), rigid.applied(second, centre_mm)))
    return math.hypot(shift_mm, HEAD_RADIUS_MM * rigid.angle_between(first, second))


def distance_mm(first: Pose, second: Pose, centre_mm: Vector = rigid.ZERO) -> float:
    """Return `rigid_distance_mm` of two poses."""
    return rigid_distance_mm(rigid.from_pose(first), rigid.from_pose(second), centre_mm)
