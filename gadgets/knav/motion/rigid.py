"""Rigid maps for compiled kernels, as the (3, 4) top of their homogeneous matrices. See `knav.geometry`."""

import math

import numpy as np

from knav.arrays import Array, kernel
from knav.geometry import Pose
from knav.motion.tracker import HEAD_RADIUS_MM


def rows(pose: Pose) -> Array:
    out = np.empty((3, 4))
    out[:, :3], out[:, 3] = pose.rotation, pose.translation_mm
    return out


@kernel
def turned(matrix: Array, vector: Array) -> Array:
    """By the map's rotation alone."""
    out = np.zeros(3)
    for i in range(3):
        out[i] = matrix[i, 0] * vector[0] + matrix[i, 1] * vector[1] + matrix[i, 2] * vector[2]
    return out


@kernel
def turned_back(matrix: Array, vector: Array) -> Array:
    out = np.zeros(3)
    for i in range(3):
        out[i] = matrix[0, i] * vector[0] + matrix[1, i] * vector[1] + matrix[2, i] * vector[2]
    return out


@kernel
def applied(matrix: Array, point_mm: Array) -> Array:
    out = turned(matrix, point_mm)
    for i in range(3):
        out[i] += matrix[i, 3]
    return out


@kernel
def composed(second: Array, first: Array) -> Array:
    out = np.zeros((3, 4))
    for i in range(3):
        out[i, 3] = second[i, 3]
        for j in range(4):
            for k in range(3):
                out[i, j] += second[i, k] * first[k, j]
    return out


@kernel
def from_vector(vector: Array) -> Array:
    """The rotation about the origin by a rotation vector."""
    x, y, z = vector[0], vector[1], vector[2]
    angle = math.sqrt(x * x + y * y + z * z) + 1e-30
    c, s, v = math.cos(angle), math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    out = np.zeros((3, 4))
    out[0, 0], out[0, 1], out[0, 2] = c + v * x * x, v * x * y - s * z, v * x * z + s * y
    out[1, 0], out[1, 1], out[1, 2] = v * x * y + s * z, c + v * y * y, v * y * z - s * x
    out[2, 0], out[2, 1], out[2, 2] = v * x * z - s * y, v * y * z + s * x, c + v * z * z
    return out


@kernel
def to_vector(matrix: Array) -> Array:
    """The rotation vector of a turn that is not near a half turn."""
    x, y, z = matrix[2, 1] - matrix[1, 2], matrix[0, 2] - matrix[2, 0], matrix[1, 0] - matrix[0, 1]
    sine = math.sqrt(x * x + y * y + z * z) + 1e-300
    scale = math.atan2(sine, matrix[0, 0] + matrix[1, 1] + matrix[2, 2] - 1) / sine
    out = np.zeros(3)
    out[0], out[1], out[2] = scale * x, scale * y, scale * z
    return out


@kernel
def apart_mm(first: Array, second: Array, centre_mm: Array) -> float:
    """As `distance_about_mm`."""
    chord = shift = 0.0
    for i in range(3):
        along = first[i, 3] - second[i, 3]
        for j in range(3):
            chord += (first[i, j] - second[i, j]) ** 2
            along += (first[i, j] - second[i, j]) * centre_mm[j]
        shift += along * along
    return math.sqrt(shift + (2 * HEAD_RADIUS_MM * math.asin(min(1.0, math.sqrt(chord / 8)))) ** 2)
