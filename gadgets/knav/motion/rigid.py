"""Rigid maps as tuples of floats, for the work between a navigator and its answer.

The functions run both in Python and inside compiled kernels. On cold caches a NumPy call on a 3 × 3 matrix
takes tens of microseconds, several times as long as its arithmetic on floats. All other code uses `Pose`.
"""

import math

import numpy as np

from knav.arrays import Array, jitable
from knav.geometry import Pose

Vector = tuple[float, float, float]
Rigid = tuple[Vector, Vector, Vector, Vector]
"""The three rows of a rotation matrix, and then the translation in mm."""
ZERO: Vector = (0.0, 0.0, 0.0)


def vector(values: Array) -> Vector:
    """Convert an array of three numbers."""
    x, y, z = np.asarray(values, float).tolist()
    return x, y, z


def from_pose(pose: Pose) -> Rigid:
    """Convert a `Pose`."""
    (a, b, c), (d, e, f), (g, h, i) = np.asarray(pose.rotation, float).tolist()
    return (a, b, c), (d, e, f), (g, h, i), vector(pose.translation_mm)


def to_pose(rigid: Rigid) -> Pose:
    """Convert to a `Pose`."""
    rows = np.array(rigid)
    return Pose(rows[:3], rows[3])


@jitable
def plus(first: Vector, second: Vector) -> Vector:
    return first[0] + second[0], first[1] + second[1], first[2] + second[2]


@jitable
def minus(first: Vector, second: Vector) -> Vector:
    return first[0] - second[0], first[1] - second[1], first[2] - second[2]


@jitable
def length(of: Vector) -> float:
    x, y, z = of
    return math.sqrt(x * x + y * y + z * z)


@jitable
def rotated(rigid: Rigid, direction: Vector) -> Vector:
    """Apply the map's rotation alone."""
    ((a, b, c), (d, e, f), (g, h, i), _), (x, y, z) = rigid, direction
    return a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z


@jitable
def rotated_back(rigid: Rigid, direction: Vector) -> Vector:
    """Apply the inverse of the map's rotation."""
    ((a, b, c), (d, e, f), (g, h, i), _), (x, y, z) = rigid, direction
    return a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z


@jitable
def applied(rigid: Rigid, point_mm: Vector) -> Vector:
    """Map a point."""
    return plus(rotated(rigid, point_mm), rigid[3])


@jitable
def inverse(rigid: Rigid) -> Rigid:
    """Return the map that undoes this one."""
    (a, b, c), (d, e, f), (g, h, i), (x, y, z) = rigid
    return (a, d, g), (b, e, h), (c, f, i), rotated_back(rigid, (-x, -y, -z))


@jitable
def composed(second: Rigid, first: Rigid) -> Rigid:
    """Return the map that applies `first` and then `second`."""
    top, middle, bottom, _ = second
    return (
        rotated_back(first, top),
        rotated_back(first, middle),
        rotated_back(first, bottom),
        applied(second, first[3]),
    )


@jitable
def from_rotation_vector(radians: Vector) -> Rigid:
    """Return the rotation about the origin, by Rodrigues' formula."""
    (x, y, z), angle = radians, length(radians) + 1e-30
    c, s, v = math.cos(angle), math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    return (
        (c + v * x * x, v * x * y - s * z, v * x * z + s * y),
        (v * x * y + s * z, c + v * y * y, v * y * z - s * x),
        (v * x * z - s * y, v * y * z + s * x, c + v * z * z),
        ZERO,
    )


@jitable
def rotation_step(start: Rigid, end: Rigid) -> Vector:
    """Return the rotation vector (radians) from one map's rotation to another's, short of a half turn."""
    (a, b, c), (d, e, f), (g, h, i) = rotated(start, end[0]), rotated(start, end[1]), rotated(start, end[2])
    x, y, z = h - f, c - g, d - b
    sine = length((x, y, z)) + 1e-300
    scale = math.atan2(sine, a + e + i - 1) / sine
    return scale * x, scale * y, scale * z


@jitable
def angle_between(first: Rigid, second: Rigid) -> float:
    """Return the angle (radians) between two maps' rotations."""
    rows = minus(first[0], second[0]), minus(first[1], second[1]), minus(first[2], second[2])
    chord = length((length(rows[0]), length(rows[1]), length(rows[2])))
    return 2 * math.asin(min(1.0, chord / math.sqrt(8)))
