"""The distance between two poses for compiled kernels, and the turn beyond which a match may be false."""

import math

from knav.arrays import jitable
from knav.geometry import HEAD_RADIUS_MM
from knav.motion import rigid
from knav.motion.rigid import Rigid, Vector

FAR_TURN_RAD = math.radians(45)
"""A head's false matches lie near half turns, so a pose that is turned by less than this is not one."""


@jitable
def rigid_distance_mm(first: Rigid, second: Rigid, centre_mm: Vector = rigid.ZERO) -> float:
    """Return `geometry.distance_mm` of two maps."""
    shift_mm = rigid.length(rigid.minus(rigid.applied(first, centre_mm), rigid.applied(second, centre_mm)))
    return math.hypot(shift_mm, HEAD_RADIUS_MM * rigid.angle_between(first, second))
