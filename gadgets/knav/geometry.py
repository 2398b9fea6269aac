"""Rigid maps in patient coordinates (LPS, mm, origin at the isocentre)."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from knav.arrays import Array


@dataclass(frozen=True, eq=False)
class Pose:
    """The map `x -> rotation @ x + translation_mm`; the identity by default.

    As a head pose it takes a point of the reference to where that point is now.
    """

    rotation: Array = field(default_factory=lambda: np.eye(3))
    translation_mm: Array = field(default_factory=lambda: np.zeros(3))

    def apply(self, points_mm: Array) -> Array:
        """Map points, shape (..., 3)."""
        return np.asarray(points_mm @ self.rotation.T + self.translation_mm)

    def inverse(self) -> "Pose":
        return Pose(self.rotation.T, -self.rotation.T @ self.translation_mm)

    def __matmul__(self, first: "Pose") -> "Pose":
        return Pose(self.rotation @ first.rotation, self.apply(first.translation_mm))

    @property
    def matrix(self) -> Array:
        """The homogeneous 4 × 4 matrix."""
        matrix = np.eye(4)
        matrix[:3, :3] = self.rotation
        matrix[:3, 3] = self.translation_mm
        return matrix

    @property
    def rotation_vector(self) -> Array:
        """Axis times angle, radians."""
        return np.asarray(Rotation.from_matrix(self.rotation).as_rotvec())


def turn(rotation_vector: Array) -> Array:
    """The matrix of a rotation vector (radians)."""
    return np.asarray(Rotation.from_rotvec(rotation_vector).as_matrix())


def angle_between(first: Array, second: Array) -> float:
    """The angle (radians) of the rotation between two rotation matrices."""
    return 2 * float(np.arcsin(min(1.0, float(np.linalg.norm(first - second)) / np.sqrt(8))))
