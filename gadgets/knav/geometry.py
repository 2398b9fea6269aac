"""Rigid maps in patient coordinates (LPS, mm, origin at the isocentre)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from knav.arrays import Array

HEAD_RADIUS_MM = 80.0
"""In a distance, a rotation counts as its arc at this radius."""


@dataclass(frozen=True, eq=False)
class Pose:
    """The map `x -> rotation @ x + translation_mm`; the identity by default.

    As a head pose it takes a point of the reference to where that point is now.
    """

    rotation: Array = field(default_factory=lambda: np.eye(3))
    """An orthogonal matrix, (3, 3)."""
    translation_mm: Array = field(default_factory=lambda: np.zeros(3))
    """The translation in mm, (3,), which is applied after the rotation."""

    def apply(self, points_mm: Array) -> Array:
        """Map points, shape (..., 3)."""
        return np.asarray(points_mm @ self.rotation.T + self.translation_mm)

    def inverse(self) -> "Pose":
        """Return the map that undoes this one."""
        return Pose(self.rotation.T, -(self.translation_mm @ self.rotation))

    def __matmul__(self, first: "Pose") -> "Pose":
        """Return the composition: `first`, then this map."""
        # `np.dot` would release the GIL however small its arrays are, and `@` does not.
        return Pose(
            self.rotation @ first.rotation, self.rotation @ first.translation_mm + self.translation_mm
        )

    def equals(self, other: "Pose") -> bool:
        """Return whether the two hold exactly the same numbers."""
        return self is other or (
            self.translation_mm.tolist() == other.translation_mm.tolist()
            and self.rotation.tolist() == other.rotation.tolist()
        )

    @property
    def is_mirrored(self) -> bool:
        """Whether `rotation` includes a reflection."""
        (a, b, c), (d, e, f), (g, h, i) = self.rotation.tolist()
        return bool(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) < 0)

    @property
    def matrix(self) -> Array:
        """The homogeneous 4 × 4 matrix."""
        matrix = np.eye(4)
        matrix[:3, :3] = self.rotation
        matrix[:3, 3] = self.translation_mm
        return matrix

    @property
    def rotation_vector(self) -> Array:
        """The rotation's axis times its angle in radians, (3,)."""
        return np.array(rotation_vector(self.rotation))


def mean_pose(poses: Sequence[Pose]) -> Pose:
    """Return the mean of poses. Its rotation is the nearest to the mean of their matrices."""
    left, _, right = np.linalg.svd(np.mean([pose.rotation for pose in poses], axis=0))
    return Pose(left @ right, np.mean([pose.translation_mm for pose in poses], axis=0))


def along_slice(geometry: Pose, offset_mm: float) -> Pose:
    """Return the geometry of a parallel slice, which lies this far along the third axis."""
    return geometry @ Pose(np.eye(3), np.array([0, 0, offset_mm])) if offset_mm else geometry


def rotation_vector(rotation: Array) -> tuple[float, float, float]:
    """Return a matrix's rotation vector in radians, by way of its quaternion, which is exact at any angle."""
    (a, b, c), (d, e, f), (g, h, i) = rotation.tolist()
    if (trace := a + e + i) >= max(a, e, i):
        w, x, y, z = 1 + trace, h - f, c - g, d - b
    elif a >= max(e, i):
        w, x, y, z = h - f, 1 - trace + 2 * a, b + d, c + g
    elif e >= i:
        w, x, y, z = c - g, b + d, 1 - trace + 2 * e, f + h
    else:
        w, x, y, z = d - b, c + g, f + h, 1 - trace + 2 * i
    sine = math.hypot(x, y, z)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
    return scale * x, scale * y, scale * z


def turn(rotation_vector: Array) -> Array:
    """Return the matrix of a rotation vector (radians)."""
    # Rodrigues' formula on plain floats: this runs before every answer, where SciPy's checks cost too much.
    x, y, z = rotation_vector.tolist()
    angle = math.hypot(x, y, z) or 1e-30
    c, s, v = math.cos(angle), math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    return np.array(
        [
            [c + v * x * x, v * x * y - s * z, v * x * z + s * y],
            [v * x * y + s * z, c + v * y * y, v * y * z - s * x],
            [v * x * z - s * y, v * y * z + s * x, c + v * z * z],
        ]
    )


def angle_between(first: Array, second: Array) -> float:
    """Return the angle (radians) of the rotation between two rotation matrices."""
    return 2 * math.asin(min(1.0, math.dist(first.ravel().tolist(), second.ravel().tolist()) / math.sqrt(8)))


def distance_mm(first: Pose, second: Pose, centre_mm: Sequence[float] = (0.0, 0.0, 0.0)) -> float:
    """Return how far apart two poses put the surface of a head with this centre, by default their origin."""
    # Plain floats, as this runs before a pose is sent.
    x, y, z = centre_mm
    centres_mm = []
    for pose in first, second:
        (a, b, c), (d, e, f), (g, h, i) = pose.rotation.tolist()
        u, v, w = pose.translation_mm.tolist()
        centres_mm.append((a * x + b * y + c * z + u, d * x + e * y + f * z + v, g * x + h * y + i * z + w))
    return math.hypot(math.dist(*centres_mm), HEAD_RADIUS_MM * angle_between(first.rotation, second.rotation))


def surface_change_mm(first: Array, second: Array) -> float:
    """Return the most by which one element of two 4 × 4 affine maps sets a head's surface apart."""
    return float(np.abs((first - second) * [HEAD_RADIUS_MM, HEAD_RADIUS_MM, HEAD_RADIUS_MM, 1]).max())
